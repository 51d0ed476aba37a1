"""Muscle: a focal source whose spectrum is broad, and does not fall."""

import numpy as np

from mne_smica._core.filters.canvas import smoothed
from mne_smica._core.linalg import Array
from mne_smica._find.evidence import Evidence, Finding
from mne_smica._kinds.kind import Found, Kind, Measure
from mne_smica._remove.targeted import Remover

_SLOPE = -0.3  # of log power on log frequency, at least. The brain's is -1 to -3
_FOCAL = 0.15  # of the sensors, at most, share its map: no skull blurs a muscle
_BURSTS = 3  # times its mean power that a source has in its loudest 2 % of the time
_LOUD = 10  # times the power of the median sensor, which no sensor's own noise has


def find(evidence: Evidence) -> Found:
    """Find the components of muscles."""
    findings, excerpt = [], evidence.excerpt
    for k in evidence.outside_the_head():
        fact, square = evidence.traits[k], evidence.maps[:, k] ** 2
        sharing = square.sum() ** 2 / (square @ square)
        focal = sharing <= max(2.5, _FOCAL * len(square))
        if fact.slope < _SLOPE or fact.is_line or not fact.is_broad or not focal:
            continue
        fast = excerpt.band(evidence.sources[k], 20, np.inf)
        power = smoothed(fast**2, excerpt.spans, excerpt.sfreq / 8)
        bursts = np.quantile(power, 0.98) / power.mean()
        loudest = evidence.over_the_others(k, 20, 100) * bursts
        if loudest > (_BURSTS if bursts > _BURSTS else _LOUD):
            words = (
                f"{fact.fast_share:.0%} of its power is above 13 Hz; its spectrum is "
                f"broad, with a slope of {fact.slope:.1f}; focal, {evidence.where(k)}"
            )
            findings.append(Finding(k, KIND.label, "muscle", fact.fast_share, words))
    return Found(findings, _remove, _measure)


def _remove(remover: Remover, rows: list[int], kept: list[int]) -> None:
    remover.muscles += rows


def _measure(evidence: Evidence, data: Array) -> list[Measure]:
    """Measure 25-42 Hz in the half seconds in which a channel is loud there."""
    excerpt, types = evidence.excerpt, evidence.types
    cuts = np.arange(0, data.shape[1], round(excerpt.sfreq / 2))

    def cells(data: Array, low: float = 25, high: float = 42) -> Array:
        return np.add.reduceat(excerpt.band(data, low, high) ** 2, cuts, axis=1)

    def is_loud(power: Array) -> Array:
        levels = {kind: np.median(power[types == kind]) for kind in set(types)}
        return power > _LOUD * np.array([levels[kind] for kind in types])[:, None]

    loud = is_loud(cells(data)) & evidence.outside[:, None]
    if excerpt.sfreq >= 160:  # a beta rhythm does not reach so high
        loud &= is_loud(cells(data, 72, 95))
    if excerpt.sfreq < 90 or loud.mean() < 0.002:
        return []
    return [
        Measure(
            KIND.label,
            "muscle",
            f"fast activity in {loud.mean():.1%} of the channel-seconds",
            lambda data: float(np.sqrt(cells(data)[loud].sum())),
        )
    ]


KIND = Kind("muscle", "muscular", "muscle artifact", find)
