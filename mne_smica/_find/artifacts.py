"""All kinds of artifact components, each given to the rule that explains it best."""

from collections.abc import Sequence
from typing import Any

from mne.utils import logger

from mne_smica._core.traits import LOWEST_RATE
from mne_smica._find.evidence import Evidence, Finding
from mne_smica._find.eyes import find_eyes
from mne_smica._find.heart import find_heart
from mne_smica._find.noise import find_line_sources, find_muscle, find_sensors
from mne_smica._recording.reading import check_continuous

LABELS = ("eog", "ecg", "muscle", "line", "ch_noise")


def find_all(evidence: Evidence) -> list[Finding]:
    """Return the findings in the order of the components."""
    found = find_line_sources(evidence)
    # A source that is only partly a line may be something else as well.
    taken = {finding.component for finding in found if finding.score > 0.8}
    for rule in (find_heart, find_eyes, find_muscle, find_sensors):
        new = [finding for finding in rule(evidence) if finding.component not in taken]
        found += new
        # A slow or loosely locked source has more in it than the heart's trace.
        taken |= {
            f.component
            for f in new
            if rule is not find_heart
            or (f.score > 0.5 and evidence.traits[f.component].slow_share <= 0.85)
        }
    for finding in sorted(found):
        logger.info(
            f"    Component {finding.component}, {finding.kind}: {finding.reason}"
        )
    return sorted(found)


def labels_of(findings: Sequence[Finding]) -> dict[str, list[int]]:
    """Return the components under each of `LABELS`."""
    return {
        label: [f.component for f in findings if f.label == label] for label in LABELS
    }


def check_rate(inst: Any) -> None:
    """Refuse signals that are too slow to hold the artifacts that are looked for."""
    check_continuous(inst)
    if inst.info["sfreq"] < LOWEST_RATE:
        raise ValueError(
            f"Artifacts are told apart at rates of {LOWEST_RATE} Hz or more, got "
            f"{inst.info['sfreq']:g} Hz. Set exclude by hand, and use plain apply."
        )
