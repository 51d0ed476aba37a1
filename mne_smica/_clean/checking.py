"""Measuring artifacts in the channels, whatever the components say."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mne_smica._core.blocks import Span
from mne_smica._core.filters.steps import Steps, lasting_steps
from mne_smica._core.linalg import Array
from mne_smica._core.pulses import find_pulses, locked, skewness
from mne_smica._core.spectra.lines import find_lines, window_spectra
from mne_smica._find.evidence import (
    INTRACRANIAL,
    Evidence,
    Finding,
    behind_the_front,
    sensor_places,
)
from mne_smica._find.eyes import FRONT, LEAST_BLINK
from mne_smica._find.heart import heartbeats
from mne_smica._find.noise import STEADY_STATE
from mne_smica._recording.pass_band import mains_frequencies


class Gauge(NamedTuple):
    """One artifact that the data show."""

    kind: str
    found: str  #: in words
    size: Callable[[Array], float]  #: its amplitude in an excerpt's scaled channels
    strong: bool  #: whether leaving it in deserves a warning
    events: Array | None = None
    window: Span = (0, 0)  #: the samples before and after each event
    signs: Array | None = None  #: of events that go either way
    lines: tuple[float, ...] = ()


def _locked_gauge(
    kind: str,
    found: str,
    evidence: Evidence,
    events: Array,
    seconds: tuple[float, float],
    band: tuple[float, float],
) -> Gauge:
    excerpt = evidence.excerpt
    before, after = (round(time * excerpt.sfreq) for time in seconds)

    def size(data: Array) -> float:
        means, errors = locked(
            excerpt.band(data, *band), events, excerpt.spans, before, after
        )
        return float(np.sqrt(max((means.var(axis=1) - errors).sum(), 0)))

    return Gauge(kind, found, size, True, events, (before, after))


def _blinks(
    evidence: Evidence, findings: Sequence[Finding], data: Array
) -> Gauge | None:
    """Take the blinks of a component, or else of the channels nearest to the eyes."""
    sfreq, scale = evidence.excerpt.sfreq, evidence.fit.model.scale
    marked = [f.component for f in findings if f.kind == "blink"]
    courses = [(evidence.slow[k], 0.0) for k in marked]
    front = np.flatnonzero(
        (behind_the_front(evidence.info) < 0.02) & (evidence.types == "eeg")
    )
    others = [*(data[front] * scale[front, None]), *evidence.eog.values()]
    courses += [
        (evidence.excerpt.band(course, 1, 10), 1.5 * LEAST_BLINK) for course in others
    ]
    for course, least in courses:
        pulses = find_pulses(course, sfreq, least)
        # A high-passed step has a crest too, but as deep a trough.
        if pulses.are_blinks and abs(skewness(course)) > 0.3:
            gauge = _locked_gauge(
                "blink",
                f"{len(pulses.samples)} blinks",
                evidence,
                pulses.samples,
                (0.3, 0.5),
                (1, 15),
            )
            if gauge.size(data) > 0:
                return gauge
    return None


def _gaze(evidence: Evidence, findings: Sequence[Finding], data: Array) -> list[Array]:
    """Return what may show the direction of gaze: the temples, components, the EOG."""
    eeg = (behind_the_front(evidence.info) < FRONT) & (evidence.types == "eeg")
    side, courses = sensor_places(evidence.info)[:, 0], []
    left, right = (eeg & (sign * side > 0.04) for sign in (-1, 1))
    if left.any() and right.any():
        courses.append(np.median(data[left], axis=0) - np.median(data[right], axis=0))
    marked = [f.component for f in findings if f.kind == "eye movement"]
    return [*courses, *evidence.sources[marked], *evidence.eog.values()]


def _eye_movements(
    evidence: Evidence, findings: Sequence[Finding], data: Array, blinks: Gauge | None
) -> Gauge | None:
    """Take sudden steps in both directions, away from the blinks."""
    excerpt, sfreq = evidence.excerpt, evidence.excerpt.sfreq
    blinking = np.zeros(data.shape[1], bool)
    if blinks is not None:
        blinking[blinks.events] = True
        blinking = ndimage.maximum_filter1d(blinking, round(0.7 * sfreq))
    for course in _gaze(evidence, findings, data):
        steps = lasting_steps(course, excerpt.spans, sfreq, blinking)
        if steps is not None and (gauge := _step_gauge(evidence, steps, data)):
            return gauge
    return None


def _step_gauge(evidence: Evidence, steps: Steps, data: Array) -> Gauge | None:
    """Measure how far the sensors move apart, if that is as far as eyes move them."""
    excerpt, eeg = evidence.excerpt, evidence.types == "eeg"

    def heights(data: Array) -> Array:
        found = steps.heights(data, excerpt.spans, excerpt.sfreq)
        found[eeg] -= found[eeg].sum() / max(eeg.sum(), 1)
        return found * ~np.isin(evidence.types, INTRACRANIAL)

    before = heights(data)
    in_eeg = (
        eeg.any() and np.ptp((before * evidence.fit.model.scale)[eeg]) > LEAST_BLINK
    )
    if not in_eeg and np.abs(before[~eeg]).max(initial=0) < 2:
        return None
    n = round(0.2 * excerpt.sfreq)
    return Gauge(
        "eye movement",
        f"{len(steps.samples)} eye movements",
        # Along the steps' own map, the brain's activity in a few of them counts less.
        lambda data: float(abs(heights(data) @ before) / np.linalg.norm(before)),
        True,
        steps.samples,
        (n, n),
        steps.signs,
    )


def _heart(evidence: Evidence, data: Array) -> Gauge | None:
    if (beats := heartbeats(evidence)[0]) is None:
        return None
    gauge = _locked_gauge(
        "heart",
        f"{len(beats.samples)} beats",
        evidence,
        beats.samples,
        (0.1, 0.1),
        (3, 40),
    )
    size = gauge.size(data) / np.sqrt(len(data))
    return gauge._replace(strong=size > 0.25) if size > 0.02 else None


def _lines(evidence: Evidence, data: Array) -> Gauge | None:
    excerpt = evidence.excerpt
    n = min(round(4 * excerpt.sfreq), int(np.median(np.diff(excerpt.spans))))
    onsets = [a for start, stop in excerpt.spans for a in range(start, stop - n + 1, n)]
    onsets = onsets[:: 1 + len(onsets) // 40]

    def spectra(data: Array) -> tuple[Array, Array, int]:
        return window_spectra((data[:, a : a + n] for a in onsets), excerpt.sfreq)

    freqs, psd, count = spectra(data)
    means = np.array(
        [psd[evidence.types == kind].mean(axis=0) for kind in set(evidence.types)]
    )
    # At the mains and its harmonics, a lower peak is no chance.
    lines, heights = find_lines(freqs, means, 4 * count)
    sure = np.isin(lines, find_lines(freqs, means, count)[0])
    for base in mains_frequencies(evidence.info):
        sure |= np.abs(lines - base * np.round(lines / base)) < 0.002 * lines
    lines, heights = lines[sure], heights[sure]
    lines = lines[(heights > 15) | (lines > STEADY_STATE)]
    if not lines.size:
        return None
    distance = np.abs(freqs[:, None] - lines) / freqs[1]

    def size(data: Array) -> float:
        mean = spectra(data)[1].mean(axis=0)
        excess = sum(
            max((mean[d <= 2.5] - np.median(mean[(d > 2.5) & (d < 7)])).sum(), 0)
            for d in distance.T
        )
        return float(np.sqrt(excess * freqs[1]))

    words = f"lines at {', '.join(f'{f:.1f}' for f in lines[:5])} Hz"
    if lines.min() < STEADY_STATE:
        words += (
            f" (under {STEADY_STATE:g} Hz a line may be the brain's "
            "steady-state response)"
        )
    return Gauge("line", words, size, bool(heights.max() > 10), lines=tuple(lines))


def _muscle(evidence: Evidence, data: Array) -> Gauge | None:
    excerpt = evidence.excerpt
    cuts = np.arange(0, data.shape[1], round(excerpt.sfreq / 2))

    def cells(data: Array, low: float = 25, high: float = 42) -> Array:
        return np.add.reduceat(excerpt.band(data, low, high) ** 2, cuts, axis=1)

    live = np.add.reduceat(np.diff(data[0], prepend=0) != 0, cuts) > 1
    live |= not live.any()

    def over(power: Array) -> Array:
        levels = {
            kind: np.median(power[evidence.types == kind][:, live])
            for kind in set(evidence.types)
        }
        return power / (
            np.array([levels[kind] for kind in evidence.types])[:, None] + 1e-300
        )

    loud = (over(cells(data)) > 10) & ~np.isin(evidence.types, INTRACRANIAL)[:, None]
    if excerpt.sfreq >= 160:  # a beta rhythm does not reach so high
        loud &= over(cells(data, 72, 95)) > 10
    if excerpt.sfreq < 90 or loud.mean() < 0.002:
        return None
    words = f"fast activity in {loud.mean():.1%} of the channel-seconds"
    return Gauge(
        "muscle",
        words,
        lambda data: float(np.sqrt(cells(data)[loud].sum())),
        bool(loud.mean() > 0.01),
    )


def gauges(evidence: Evidence, findings: Sequence[Finding], data: Array) -> list[Gauge]:
    """Return the artifacts that an excerpt's scaled channels show."""
    blinks = _blinks(evidence, findings, data)
    found = [blinks, _eye_movements(evidence, findings, data, blinks)]
    found += [rule(evidence, data) for rule in (_heart, _muscle, _lines)]
    return [gauge for gauge in found if gauge is not None]
