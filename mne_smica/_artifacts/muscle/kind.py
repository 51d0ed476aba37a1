"""Muscle: a focal source whose spectrum is broad, and does not fall."""

import numpy as np

from mne_smica._artifacts.evidence import Evidence, Finding
from mne_smica._artifacts.kind import Detection, Kind, Measure
from mne_smica._artifacts.muscle.broadband import FEWEST_SENSORS
from mne_smica._core.linalg import Array
from mne_smica._signal.filters import smoothed

# The slope of log power on log frequency is at least this. The brain's is -1 to -3.
LEAST_SLOPE = -0.3
# No skull blurs a muscle, so at most this share of the sensors show its map.
_FOCAL = 0.15
# A source bursts if its loudest 2 % of the time has this many times its mean power.
_BURSTS = 3
# No sensor's own noise has this many times the power of the median sensor.
_LOUD = 10


def is_focal(field: Array) -> bool:
    """Tell whether only a few sensors share a map."""
    square = field**2
    return bool(square.sum() ** 2 / (square @ square) <= max(2.5, _FOCAL * len(field)))


def find(evidence: Evidence) -> Detection:
    """Find the components of muscles."""
    findings, excerpt = [], evidence.excerpt
    for k in evidence.outside_the_head():
        feature = evidence.features[k]
        if (
            feature.slope < LEAST_SLOPE
            or feature.is_line
            or not feature.is_broad
            or not is_focal(evidence.maps[:, k])
        ):
            continue
        fast = excerpt.band(evidence.sources[k], 20, np.inf)
        power = smoothed(fast**2, excerpt.spans, excerpt.sfreq / 8)
        bursts = np.quantile(power, 0.98) / power.mean()
        loudest = evidence.over_the_others(k, 20, 100) * bursts
        if loudest > (_BURSTS if bursts > _BURSTS else _LOUD):
            words = (
                f"{feature.fast_share:.0%} of its power is above 13 Hz; its spectrum "
                f"is broad, with a slope of {feature.slope:.1f}; "
                f"focal, {evidence.where(k)}"
            )
            findings.append(Finding(k, KIND.label, "muscle", feature.fast_share, words))
    if findings and len(evidence.types) < FEWEST_SENSORS:
        names = sorted({evidence.info.ch_names[evidence.peaks[f[0]]] for f in findings})
        text = (
            f"The muscle at {', '.join(names)} was left: with under {FEWEST_SENSORS} "
            "sensors, the brain's signal there would go with it."
        )
        return Detection([], _measure, [text])
    return Detection(findings, _measure)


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
