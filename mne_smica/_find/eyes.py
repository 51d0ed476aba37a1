"""Blinks and eye movements."""

import numpy as np

from mne_smica._core.filters.steps import lasting_steps
from mne_smica._core.linalg import Array
from mne_smica._core.pulses import excess_kurtosis, find_pulses, locked, skewness
from mne_smica._find.evidence import Evidence, Finding, behind_the_front, sensor_places

FRONT = 0.045  # metres behind the sensor nearest to the eyes: as far as F7 and F8
LEAST_BLINK = 40e-6  # volts


def _matches(evidence: Evidence) -> tuple[Array, list[str]]:
    """Return each source's best correlation with an EOG channel, and that channel."""
    q = len(evidence.sources)
    live = {name: x for name, x in evidence.eog.items() if np.ptp(x) > 0}
    if not live:
        return np.zeros(q), [""] * q
    slow = evidence.excerpt.band(np.array(list(live.values())), 1, 10)
    match = np.abs(np.corrcoef(evidence.slow, slow)[:q, q:])
    return match.max(axis=1), [list(live)[column] for column in match.argmax(axis=1)]


def _is_sideways(evidence: Evidence, index: int, front: Array) -> bool:
    """Tell whether a map has opposite signs at the left and the right eye."""
    side, values = sensor_places(evidence.info)[:, 0], evidence.maps[:, index]
    front = front & np.isin(evidence.types, ("eeg", "csd"))
    halves = [values[front & (sign * side > 0.025)] for sign in (-1, 1)]
    if not all(half.size for half in halves):
        return False
    left, right = (half[np.abs(half).argmax()] for half in halves)
    return bool(left * right < -0.2 * max(left**2, right**2))


def _fades(evidence: Evidence, index: int, behind: Array) -> bool:
    """Tell whether a map is small over most of the scalp, as that of the eyes is."""
    sizes = np.abs(evidence.maps[:, index])
    back = sizes[(behind > 0.07) & (evidence.types == "eeg")]
    return bool(not back.size or np.sqrt(np.mean(back**2)) < sizes.max() / 3)


def _stepwise(evidence: Evidence, index: int) -> float:
    """Return the excess kurtosis of a source's velocity."""
    return float(excess_kurtosis(np.diff(evidence.slow[index])))


def _is_movement(
    evidence: Evidence, index: int, behind: float, sideways: bool, matches: bool
) -> bool:
    """Tell the eyes' steps from frontal bursts, which are smaller or faster."""
    fact, peak = evidence.traits[index], evidence.peaks[index]
    sudden = max(_stepwise(evidence, index), fact.sparseness)
    size = np.quantile(np.abs(evidence.slow[index]), 0.998) * abs(
        evidence.maps[peak, index]
    )
    is_eeg = evidence.types[peak] == "eeg"
    if evidence.slow.shape[1] < 10 * evidence.excerpt.sfreq:  # too short to judge
        return False
    if size < (LEAST_BLINK / 2 / evidence.fit.model.scale[peak] if is_eeg else 1):
        return False
    if matches or (sideways and behind < FRONT):
        return sudden > 0.7
    return bool(behind < 0.035 and fact.slow_share > 0.55 and sudden > 2)


def _stepping(evidence: Evidence, others: list[int], behind: Array) -> list[Finding]:
    """Return sources that only their steps tell: small, under muscle or unplaced."""
    excerpt, front, found = evidence.excerpt, behind < FRONT, []
    for k in others:
        peak, course = evidence.peaks[k], evidence.sources[k]
        sideways = front[peak] and _is_sideways(evidence, k, front)
        unplaced = np.isnan(behind[peak]) and evidence.on_one_sensor[k] < 0.9
        if evidence.types[peak] != "eeg" or not (sideways or unplaced):
            continue
        steps = lasting_steps(course, excerpt.spans, excerpt.sfreq)
        if steps is None or not steps.beyond_chance(len(course) / excerpt.sfreq):
            continue
        height = steps.heights(course[None], excerpt.spans, excerpt.sfreq)[0]
        height *= abs(evidence.maps[peak, k]) * evidence.fit.model.scale[peak]
        if sideways:
            sure = height > LEAST_BLINK / 3 and _fades(evidence, k, behind)
        else:  # without a place, the steps alone have to tell
            many = len(steps.samples) >= 20 and _stepwise(evidence, k) > 2
            sure = many and height > LEAST_BLINK / 2
        if sure:
            share = evidence.traits[k].slow_share
            words = f"{share:.0%} of its power is under 5 Hz; {evidence.where(k)}"
            words += "; opposite signs left and right" * bool(sideways)
            words += f"; {len(steps.samples)} sudden steps"
            found.append(Finding(k, "eog", "eye movement", share, words))
    return found


def find_eyes(evidence: Evidence) -> list[Finding]:
    """Return the components of the eyes."""
    behind, (match, channel) = behind_the_front(evidence.info), _matches(evidence)
    front, few = behind < FRONT, len(behind) <= 8
    found, blinks = [], []
    for k in evidence.outside_the_head():
        fact, peak, slow = evidence.traits[k], evidence.peaks[k], evidence.slow[k]
        is_eeg, placed = evidence.types[peak] == "eeg", np.isfinite(behind[peak])
        # A small headset may have its reference on the forehead, and blinks elsewhere.
        unplaced = few or (not placed and evidence.on_one_sensor[k] < 0.98)
        if (
            not (front[peak] or unplaced or match[k] > 0.6)
            or fact.slow_share < 0.3
            or not slow.any()
        ):
            continue
        size = np.abs(
            evidence.fit.patterns[evidence.types == evidence.types[peak], k]
        ).max()
        pulses = find_pulses(
            slow,
            evidence.excerpt.sfreq,
            is_eeg * LEAST_BLINK / size * (0.5 if front[peak] else 1),
        )
        sideways = _is_sideways(evidence, k, front)
        words = f"{fact.slow_share:.0%} of its power is under 5 Hz; {evidence.where(k)}"
        if match[k] > 0.4:
            words += f"; r = {match[k]:.2f} with {channel[k]}"
        if (
            pulses.are_blinks
            and not sideways
            and (abs(skewness(slow)) > 0.8 if front[peak] else fact.sparseness > 3)
        ):
            words += f"; {len(pulses.samples)} pulses of {1000 * pulses.width:.0f} ms"
            found.append(Finding(k, "eog", "blink", fact.slow_share, words))
            blinks.append(
                (
                    abs(pulses.height) * np.linalg.norm(evidence.maps[:, k]),
                    k,
                    pulses.samples,
                )
            )
        elif _is_movement(evidence, k, behind[peak], sideways, match[k] > 0.6):
            words += "; opposite signs left and right" * sideways + "; sudden steps"
            found.append(Finding(k, "eog", "eye movement", fact.slow_share, words))

    def others() -> list[int]:
        marked = {finding.component for finding in found}
        return [k for k in evidence.outside_the_head() if k not in marked]

    if blinks:
        found += _companions(evidence, others(), behind, *max(blinks)[1:])
    return found + _stepping(evidence, others(), behind)


def _companions(
    evidence: Evidence, others: list[int], behind: Array, main: int, blinks: Array
) -> list[Finding]:
    """Return the sources that move with the blinks, as the lids and the eyes do."""
    n = round(0.3 * evidence.excerpt.sfreq)
    means, errors = locked(evidence.slow, blinks, evidence.excerpt.spans, n, 2 * n)
    power = means.var(axis=1)
    shares = (power - errors) / (power + (len(blinks) - 1) * errors + 1e-300)
    sizes = np.sqrt(power) * np.linalg.norm(evidence.maps, axis=0)
    # The brain responds to blinks and their cause too, but less and further back.
    least = np.where(behind[evidence.peaks] < 0.07, 0.03, 0.12) * sizes[main]
    return [
        Finding(
            k,
            "eog",
            "blink",
            float(shares[k]),
            f"{shares[k]:.0%} of its power around the blinks is locked to them; "
            f"{evidence.where(k)}",
        )
        for k in others
        if shares[k] > 0.12 and power[k] > 5 * errors[k] and sizes[k] > least[k]
    ]
