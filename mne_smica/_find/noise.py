"""Muscle, narrow lines, and components of a single sensor."""

import numpy as np

from mne_smica._core.filters.canvas import smoothed
from mne_smica._core.filters.local import smoothness
from mne_smica._core.linalg import diagonal
from mne_smica._find.evidence import Evidence, Finding
from mne_smica._recording.electrodes import smooth_fields

STEADY_STATE = 45.0  # Hz: up to here the brain follows a flicker or a tone


def _over_the_others(evidence: Evidence, index: int, low: float, high: float) -> float:
    """Return a source's power on its best sensor, over the model's median sensor."""
    model, peak = evidence.fit.model, evidence.peaks[index]
    widths = np.diff(model.edges.clip(low, high))
    source = diagonal(model.source_cov)
    total = (
        np.einsum("bpi,pi->bp", model.patterns @ model.source_cov, model.patterns)
        + model.noise_power
    )
    usual = np.median(total[:, evidence.types == evidence.types[peak]], axis=1)
    ratio = source[:, index] * model.patterns[peak, index] ** 2 / usual
    return float(widths @ ratio / max(widths.sum(), 1e-9))


def find_muscle(evidence: Evidence) -> list[Finding]:
    """Return the focal components whose spectrum does not fall."""
    found, excerpt = [], evidence.excerpt
    for k in evidence.outside_the_head():
        fact, square = evidence.traits[k], evidence.maps[:, k] ** 2
        spread = square.sum() ** 2 / (square @ square)  # the sensors that share the map
        if (
            fact.slope < -0.3
            or fact.line_share > 0.5
            or not fact.is_broad
            or spread > max(2.5, 0.15 * len(square))
        ):
            continue
        power = smoothed(
            excerpt.band(evidence.sources[k], 20, np.inf) ** 2,
            excerpt.spans,
            excerpt.sfreq / 8,
        )
        bursts = np.quantile(power, 0.98) / power.mean()
        # Flat and steady at the level of the other sensors is only their noise.
        if _over_the_others(evidence, k, 20, 100) * bursts > (3 if bursts > 3 else 10):
            words = (
                f"{fact.fast_share:.0%} of its power is above 13 Hz; its "
                f"spectrum has a slope of {fact.slope:.1f}; focal, {evidence.where(k)}"
            )
            found.append(Finding(k, "muscle", "muscle", fact.fast_share, words))
    return found


def _is_rough(evidence: Evidence, index: int) -> bool:
    """Tell whether a map is known to be unlike any field of the brain."""
    fields = smooth_fields(evidence.info)
    rows = fields.any(axis=1)
    if rows.sum() < 16:
        return False
    return bool(smoothness(evidence.maps[rows][:, [index]], fields[rows])[0] < 0.75)


def find_line_sources(evidence: Evidence) -> list[Finding]:
    """Return the components of narrow lines that cannot be steady-state responses."""
    found = []
    for k, fact in enumerate(evidence.traits):
        if (
            fact.line_share > 0.2
            and fact.lines
            and (fact.lines[0] > STEADY_STATE or _is_rough(evidence, k))
        ):
            listed = ", ".join(f"{freq:.1f}" for freq in fact.lines[:4])
            words = f"{fact.line_share:.0%} of its power is in lines at {listed} Hz"
            found.append(Finding(k, "line", "line", fact.line_share, words))
    return found


def find_sensors(evidence: Evidence) -> list[Finding]:
    """Return the components that are one sensor's pops or noise."""
    found = []
    # Among few sensors, the brain too shows on one alone.
    for k in evidence.outside_the_head() if len(evidence.types) > 12 else ():
        share, fact = float(evidence.on_one_sensor[k]), evidence.traits[k]
        level = _over_the_others(evidence, k, 1, 45)
        if share > 0.9 and ((fact.sparseness > 10 and level > 0.1) or level > 5):
            why = (
                "rare, large events"
                if fact.sparseness > 10
                else f"{level:.0f} times the power of the other sensors"
            )
            words = (
                f"{share:.0%} of its map is on "
                f"{evidence.info.ch_names[evidence.peaks[k]]} alone; {why}"
            )
            found.append(Finding(k, "ch_noise", "sensor", share, words))
    return found
