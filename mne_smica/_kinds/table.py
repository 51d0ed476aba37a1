"""The table of the kinds of artifact, and the one classification of a recording."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from mne.utils import logger

from mne_smica._core.traits import LOWEST_RATE
from mne_smica._find.evidence import Evidence, Finding
from mne_smica._kinds import eyes, heart, lines, muscle, sensors
from mne_smica._kinds.kind import Found
from mne_smica._recording.reading import check_continuous
from mne_smica._remove.targeted import Step

KINDS = {
    kind.label: kind
    for kind in (eyes.KIND, heart.KIND, muscle.KIND, lines.KIND, sensors.KIND)
}
LABELS = tuple(KINDS)
Classification = dict[str, Found]  #: by label


def classify(evidence: Evidence, labels: Iterable[str] = LABELS) -> Classification:
    """Ask the model of each kind what it finds."""
    found = {label: KINDS[label].find(evidence) for label in labels}
    for finding in findings_of(found):
        logger.info(
            f"    Component {finding.component}, {finding.kind}: {finding.reason}"
        )
    for text in (text for one in found.values() for text in one.left):
        logger.info(f"    {text}")
    return found


def findings_of(found: Classification) -> list[Finding]:
    """Return the findings in the order of the components."""
    return sorted(finding for one in found.values() for finding in one.findings)


def labels_of(found: Classification) -> dict[str, list[int]]:
    """Return the components under each label."""
    return {
        label: sorted({finding.component for finding in one.findings})
        for label, one in found.items()
    }


def steps(
    found: Classification, marked: Mapping[str, list[int]], going: Collection[int]
) -> dict[str, tuple[Step, list[int], list[int]]]:
    """Return what removes each kind, with its marked components that go and that stay.

    A kind stays whole if all its components do. One that has none goes by itself.
    """
    planned = {}
    for label, one in found.items():
        rows = [k for k in marked[label] if k in going]
        if rows or not marked[label]:
            kept = [k for k in marked[label] if k not in going]
            planned[label] = one.remove, rows, kept
    return planned


def check_rate(inst: Any) -> None:
    """Refuse signals that are too slow to hold the artifacts that are looked for."""
    check_continuous(inst)
    if inst.info["sfreq"] < LOWEST_RATE:
        raise ValueError(
            f"Artifacts are told apart at rates of {LOWEST_RATE} Hz or more, got "
            f"{inst.info['sfreq']:g} Hz. Set exclude by hand, and use plain apply."
        )
