"""Choosing an estimator for each excluded source."""

from typing import Any

import numpy as np
from mne import BaseEpochs, Evoked
from mne.io import BaseRaw
from mne.utils import logger, warn

from mne_smica._core.checks import check_choice
from mne_smica._core.filters.beats import Beats
from mne_smica._core.traits import LOWEST_RATE, Traits

TARGETED = ("events", "beats", "muscle", "lines", "always")
# MNE's labels, and those of find_artifacts, say what a source was excluded for.
_BY_LABEL = {"line": "lines", "eog": "events", "ecg": "beats", "muscle": "muscle"}


def check_targeted(inst: Any, targeted: Any, repair: Any) -> None:
    """Refuse data and options for which there is no targeted removal."""
    if not isinstance(targeted, bool | np.bool_ | dict) or not isinstance(
        repair, bool | np.bool_
    ):
        raise TypeError(
            "targeted must be a bool or a dict such as {0: 'events'}, and repair a "
            f"bool, got {targeted!r} and {repair!r}."
        )
    for name in targeted.values() if isinstance(targeted, dict) else ():
        check_choice("Each value of targeted", name, TARGETED)
    if not (repair or targeted or targeted == {}):
        return
    if isinstance(inst, Evoked):
        raise ValueError(
            "targeted and repair need single trials, and an Evoked has none. Clean the "
            "Raw or the Epochs before averaging, or use plain apply."
        )
    if isinstance(inst, BaseRaw | BaseEpochs) and (
        inst.info["sfreq"] < LOWEST_RATE or len(inst.times) < 0.25 * inst.info["sfreq"]
    ):
        raise ValueError(
            f"targeted and repair need a rate of {LOWEST_RATE} Hz and stretches of "
            f"0.25 s, got {len(inst.times)} samples at {inst.info['sfreq']:g} "
            "Hz. Use plain apply."
        )


def _ways(
    index: int,
    fact: Traits,
    labels: dict[str, Any],
    chosen: dict[int, str],
    beats: Beats | None,
) -> list[str]:
    """Return the estimators for one source: the user's, its labels', or its own."""
    possible = {
        "lines": bool(fact.lines),
        "beats": beats is not None or (index in chosen and len(fact.beats.samples) > 0),
    }
    if index not in chosen:
        labelled = [
            way for label, way in _BY_LABEL.items() if index in labels.get(label, ())
        ]
        is_heart = "beats" in labelled or fact.estimator == "beats"
        own = (
            "always"
            if is_heart and (beats is None or "beats" in labelled)
            else fact.estimator
        )
        return [way for way in labelled if possible.get(way, True)] or [own]
    if possible.get(chosen[index], True):
        return [chosen[index]]
    warn(f"Component {index} has no {chosen[index]}, so it is removed as 'always'.")
    return ["always"]


def assign(
    facts: dict[int, Traits],
    labels: dict[str, Any],
    chosen: dict[int, str],
    beats: Beats | None,
) -> dict[str, list[int]]:
    """Return the sources that each estimator removes."""
    having: dict[str, list[int]] = {name: [] for name in TARGETED}
    for index, fact in facts.items():
        ways = _ways(index, fact, labels, chosen, beats)
        logger.info(f"    Component {index}: removed as {' and '.join(ways)}")
        for way in ways:
            having[way].append(index)
    return having
