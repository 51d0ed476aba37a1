"""Removing sources that are sparse in time: blinks, eye movements, pops."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.signal.windows import tukey

from mne_smica._core.blocks import Span
from mne_smica._core.filters.beamformer import beamformer, excess, projection
from mne_smica._core.filters.canvas import Canvas, band_pass, by_span, smoothed
from mne_smica._core.filters.gaze import GAZE, bridged, estimate_gaze, gaze_range
from mne_smica._core.filters.kriging import RATE, krige
from mne_smica._core.filters.steps import (
    SUDDEN,
    find_steps,
    maps_at_steps,
    relative_speed,
    velocity,
)
from mne_smica._core.filters.subtraction import Estimate, subtract
from mne_smica._core.filters.trials import Trials, without_responses
from mne_smica._core.linalg import Array
from mne_smica._core.pulses import around, find_pulses, locked, skewness
from mne_smica._core.threads import each

_CROSSOVER = 7.0  # Hz: kriging below, where events leak beyond their masks
FEWEST_ALIKE = 8  #: events, whose mean has about a third of the noise of one


class Masked(NamedTuple):
    """Sources, and the times at which they are active."""

    maps: Array  #: (p, k)
    sources: Array  #: a first estimate: (k, n_times)
    masks: Array  #: from 0 to 1: (k, n_times)
    ranges: Array  #: the height of a gaze's steps, or 0 for another source: (k,)
    pulsed: Array  #: flags the maps that may hold a response, as those of steps do not
    recurs: Array  #: flags the sources whose mean event goes too
    foreign: (
        Array  #: flags the samples of other events, which the sources must not hold
    )


def envelope(courses: Array, spans: Sequence[Span], sfreq: float) -> Array:
    """Return the size of each course from moment to moment, without drift or muscle."""
    fast = band_pass(courses, spans, sfreq, 1.5, 20)
    return np.sqrt(smoothed(fast**2, spans, 0.04 * sfreq).clip(0))


def _masks(
    canvas: Canvas, sources: Array, slow: Array, strength: Array, speed: Array
) -> Array:
    """Return a weight from 0 to 1 for each source and sample, where it is active."""
    sfreq, usual = canvas.sfreq, canvas.mask(canvas.usual)
    size = envelope(sources, canvas.spans, sfreq)
    # The low quantile is still between the events when these are frequent.
    floor, top = np.quantile(
        size[:, usual][:, :: max(int(sfreq // 40), 1)], [0.2, 0.99], axis=1
    )
    limit = np.maximum(4 * floor, 0.2 * top)
    # Blinks that hardly pause leave no quiet level, but still make a course one-sided.
    lopsided = np.abs(skewness(slow)) > 0.8
    limit = np.where(lopsided, np.minimum(limit, 0.4 * top), limit)
    # Steps are found by their speed, so their size counts only if it is well above.
    limit[speed.any(axis=1)] *= 1.5
    active = (size > limit[:, None]) | (np.abs(speed) > SUDDEN)
    widen = partial(ndimage.maximum_filter1d, size=2 * round(0.05 * sfreq) + 1)
    active = by_span(widen, active, canvas.spans) > 0
    # The lid and each eye move together, so the weaker parts share the blink's mask.
    order = np.argsort(-strength * top)
    for place, main in enumerate(order):
        during, between = active[main] & usual, ~active[main] & usual
        for other in order[place + 1 :] if during.any() and between.any() else ():
            if np.median(size[other, during]) > 1.5 * np.median(size[other, between]):
                active[other] |= active[main]
    return smoothed(active.astype(float), canvas.spans, 0.03 * sfreq).clip(0, 1)


def _no_worse(canvas: Canvas, maps: Array, seen: Array, masks: Array) -> Array:
    """Mix a beamformer's courses with the plain ones, to be quietest beside the masks.

    A beamformer that has learned from a poor first estimate amplifies the noise.
    ``seen`` is overwritten.
    """
    spans, sfreq = canvas.spans, canvas.sfreq
    quiet = canvas.mask(canvas.usual) & (masks.max(axis=0) < 0.05)
    if quiet.sum() < sfreq:
        return seen

    def better(plain: Array, gained: Array, band: tuple[float, float]) -> Array:
        change = band_pass(gained, spans, sfreq, *band)
        beside = change * quiet
        product = band_pass(plain, spans, sfreq, *band) @ beside
        change *= np.clip(-product / (change @ beside + 1e-300), 0, 1)
        return change

    bands = list(pairwise([0, 0.5, 1, 2, 4, 8, 16, np.inf]))
    for plain, own in zip(projection(canvas, maps), seen, strict=True):
        changes = each(partial(better, plain, own - plain), bands)
        own[:] = plain
        for change in changes:
            own += change
    return seen


def _resampled(course: Array, n: int) -> Array:
    coefs = fft.dct(course, norm="forward")
    return np.asarray(fft.idct(coefs[:, :n], n=n, norm="forward"))


def _slow_part(canvas: Canvas, seen: Array, masks: Array, high_pass: float) -> Array:
    """Krige at a low rate, and return to the data's."""
    spans = [(a, b) for a, b in canvas.spans if (b - a) * RATE >= 4 * canvas.sfreq]
    out, lengths = (
        np.zeros_like(seen),
        [round((b - a) * RATE / canvas.sfreq) for a, b in spans],
    )
    if not spans:
        return out
    short = list(pairwise(np.cumsum([0, *lengths]).tolist()))
    pairs = list(zip(spans, lengths, strict=True))
    at = np.hstack(
        [a + (np.arange(n) + 0.5) * (b - a) / n for (a, b), n in pairs]
    ).astype(int)
    usual = [(int(a), int(b)) for a, b in at.searchsorted(canvas.usual) if b - a >= 4]
    low = np.hstack([_resampled(seen[:, a:b], n) for (a, b), n in pairs])
    sources = krige(low, masks[:, at], short, usual or short, high_pass)
    for (a, b), (first, last) in zip(spans, short, strict=True):
        out[:, a:b] = _resampled(sources[:, first:last], b - a)
    return band_pass(out, spans, canvas.sfreq, 0, _CROSSOVER)


def _recurring(canvas: Canvas, course: Array, rest: Array) -> Array:
    """Return what all events of a course leave alike in the rest, at each event.

    That is the part of a tail which no H describes. Being a mean, it holds no brain
    activity but what is locked to the events. ``rest`` is overwritten.
    """
    sfreq, spans, out = canvas.sfreq, canvas.spans, np.zeros_like(rest)
    slow = band_pass(course, spans, sfreq, 1, 10)
    usable = np.flatnonzero(canvas.mask(spans))
    pulses = find_pulses(slow[usable], sfreq)
    samples, signs = usable[pulses.samples], np.ones(len(pulses.samples))
    if pulses.one_sided < 0.7:
        speed = velocity(slow, spans, sfreq)
        least = 4.5 * np.median(np.abs(speed[canvas.mask(spans)]))
        samples, signs, _ = find_steps(speed, least, sfreq)
    inside = canvas.mask(spans)[samples]
    samples, signs = samples[inside], signs[inside]
    if len(samples) < FEWEST_ALIKE:
        return out
    before, after = round(0.7 * sfreq), round(1.2 * sfreq)
    for row in rest:
        row[:] = band_pass(row, spans, sfreq, 0.4, 20)
    means, errors = locked(rest, samples, spans, before, after, signs)
    # Only what stands clear of the mean's own noise is an artifact.
    means *= (1 - 2 * errors / ((means**2).mean(axis=1) + 1e-300)).clip(0)[:, None]
    means *= tukey(before + after + 1, 0.3)
    index, within = around(samples, spans, before, after)
    for row, mean in zip(out, means, strict=True):
        row += np.bincount(
            index.ravel(), (np.outer(signs, mean) * within).ravel(), len(row)
        )
    # Events that overlap are in each other's mean.
    out *= (np.vecdot(out, rest) / (np.vecdot(out, out) + 1e-300)).clip(0, 1.2)[:, None]
    return out


def remove_events(
    canvas: Canvas,
    maps: Array,
    sources: Array,
    high_pass: float,
    stimuli: Sequence[Trials],
) -> Array:
    """Remove sources together, from a first estimate. Flag those that have events."""
    slow = band_pass(sources, canvas.spans, canvas.sfreq, 1, 10)
    slow = slow[:, canvas.mask(canvas.usual)]
    speed = relative_speed(canvas, sources, slow)
    masks = _masks(canvas, sources, slow, np.linalg.norm(maps, axis=0), speed)
    del slow
    maps = maps_at_steps(canvas, maps, sources, speed, masks)
    found = np.asarray(masks.any(axis=1))
    if not found.any():
        return found
    maps, masks = maps[:, found], masks[found]
    sources, speed, usual = sources[found], speed[found], canvas.mask(canvas.usual)
    ranges = np.zeros(len(sources))
    for row, source in enumerate(sources):
        steps = find_steps(speed[row] * usual, SUDDEN, canvas.sfreq)
        if steps.beyond_chance(usual.sum() / canvas.sfreq):
            ranges[row] = gaze_range(canvas, source, steps.samples)
    pulsed, every = np.asarray(~speed.any(axis=1)), np.ones(len(sources), bool)
    del speed
    masked = Masked(maps, sources, masks, ranges, pulsed, every, np.zeros_like(usual))
    remove_masked(canvas, masked, high_pass, stimuli, np.zeros((len(maps), len(maps))))
    return found


def remove_masked(
    canvas: Canvas,
    masked: Masked,
    high_pass: float,
    stimuli: Sequence[Trials],
    spared: Array,
) -> None:
    """Remove sources under their masks, and the gaze under 1 Hz at all times.

    ``spared`` is a (p, p) matrix that gives the part of any map which is to stay.
    """
    maps, sources, masks, ranges, pulsed, recurs, foreign = masked
    gaze = ranges > 0

    def with_gaze(part: Array, whole: Array) -> Array:
        """Add where the eyes rest between their steps, which no mask can hold."""
        rest = whole[gaze] - part[gaze]
        part[gaze] += band_pass(rest, canvas.spans, canvas.sfreq, 0, GAZE)
        return part

    first = with_gaze(sources * masks, sources)
    corrected = without_responses(canvas, maps, first, stimuli, pulsed)
    if corrected is not maps:  # the first estimate held some of the response too
        first = canvas.filtered(beamformer(canvas, corrected, first)[0])
        first = with_gaze(masks * first, first)
        maps = without_responses(canvas, corrected, first, stimuli, pulsed)
    seen = canvas.filtered(beamformer(canvas, maps, first)[0])
    del first
    seen = _no_worse(canvas, maps, seen, masks)
    seen[~pulsed] = bridged(seen[~pulsed], foreign)
    sources = _slow_part(canvas, seen, masks, high_pass)
    sources += excess(canvas, seen, masks, _CROSSOVER)
    for row in np.argsort(-np.linalg.norm(maps, axis=0) * sources.std(axis=1)):
        if recurs[row]:
            sources += _recurring(canvas, seen[row], seen - sources)
    del seen
    subtract(canvas, Estimate.of(maps - spared @ maps, sources))
    subtract(
        canvas, estimate_gaze(canvas, maps[:, gaze], ranges[gaze], spared, foreign)
    )
