"""Removing the eyes' events, along the maps that those events have in the channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.linalg import solve_toeplitz
from scipy.signal.windows import tukey

from mne_smica._core.blocks import spread
from mne_smica._core.eye_events import Events
from mne_smica._core.filters.beamformer import beamformer, projection
from mne_smica._core.filters.canvas import Canvas, band_pass, smoothed
from mne_smica._core.filters.events import FEWEST_ALIKE, Masked, envelope, remove_masked
from mne_smica._core.filters.gaze import gaze_range
from mne_smica._core.filters.steps import STEPS_A_MINUTE, SUDDEN, velocity
from mne_smica._core.filters.subtraction import Estimate, subtract
from mne_smica._core.filters.trials import Trials, follows
from mne_smica._core.linalg import Array
from mne_smica._core.pulses import around

_MOST_AVERAGED = 400  # events, whose mean has a twentieth of the noise of one
_PULSE, _STEP = 0.25, 0.08  # seconds on each side of a blink, and of a saccade
_RINGING = (0.8, 1.3)  # seconds before and after an event that a 1 Hz high-pass rings
_BLINK = (0.9, 1.3)  # of its widths, before and after: a lid opens slower than it shuts
_MARGIN = 0.05  # seconds by which a mask goes beyond its event
_FOREIGN = 0.35  # seconds on each side of a spike, which hold its slow wave
_ACTIVE = 0.3  # of a usual blink's size, above which its source is still active
_MOST_MAPS = 3  # of a mean event: the lid moves, and the eye turns down and inwards
_CLEAR = 2  # times the power of its own noise, above which a map of a mean is real
_DISTINCT = 0.3  # sine of the angle between two maps, under which they count as one
_BLINK_JITTER = 0.15  # seconds by which a blink's delay after a stimulus varies


class EyeEvents(NamedTuple):
    """What the eyes did in a recording."""

    blinks: Events
    upward: Events  #: steps up and down
    sideways: Events
    foreign: (
        Events  #: large events that look sideways, and whose field is not the eyes'
    )

    @property
    def mostly_steps(self) -> bool:
        """Whether the lids and eyes move up and down more in steps than in blinks."""
        return bool(np.sum(self.upward.sizes**2) > np.sum(self.blinks.sizes**2))


def locked_means(
    canvas: Canvas, events: Events, before: int, after: int, low: float = 1
) -> tuple[Array, Array]:
    """Return the signed mean of events above ``low`` Hz, and a draw of its noise."""
    pad = round(0.5 / low * canvas.sfreq)
    index = around(events.samples, canvas.spans, before + pad, after + pad)[0]
    chosen = spread(range(len(index)), _MOST_AVERAGED)
    halves = np.zeros((2, canvas.n_channels, index.shape[1]))
    for number, k in enumerate(chosen):
        data = canvas.read(index[k, 0], index[k, -1] + 1)[:, index[k] - index[k, 0]]
        halves[number % 2] += events.signs[k] / len(chosen) * data
    whole = [(0, index.shape[1])]
    even, odd = band_pass(halves, whole, canvas.sfreq, low, 20)[..., pad:-pad]
    return even + odd, even - odd


def _main_map(canvas: Canvas, events: Events, is_step: bool) -> Array:
    """Return the map of the mean blink or step, of unit length.

    The brain's response has one sign whichever way the eyes move, so a step has none.
    """
    n = round((_STEP if is_step else _PULSE) * canvas.sfreq)
    events = events.where(np.array(spread(range(len(events.samples)), _MOST_AVERAGED)))
    index = around(events.samples, canvas.spans, n, n)[0]
    powers = np.array(
        [canvas.read(at[0], at[-1] + 1).var(axis=1).sum() for at in index]
    )
    # An event under a movement is far larger than the others, and counts for less.
    weights = events.signs / powers.clip(np.quantile(powers, 0.75))
    mean = locked_means(canvas, events._replace(signs=weights), n, n)[0]
    mean = mean @ np.linspace(-1, 1, 2 * n + 1)[:, None] if is_step else mean
    return np.asarray(np.linalg.svd(mean, full_matrices=False)[0][:, 0])


def _stereotyped(
    canvas: Canvas, events: Events, near: Array, spared: Array
) -> Estimate | None:
    """Return what all events still have alike near the eyes, at each event.

    Being a mean, it holds no brain activity but what is locked to the events. That is
    largest further back, and stays.
    """
    before, after = (round(seconds * canvas.sfreq) for seconds in _RINGING)
    weights = events.sizes.clip(max=2 * np.median(events.sizes))  # none decides alone
    weights /= np.sqrt(np.mean(weights**2))
    mean, noise = locked_means(
        canvas, events._replace(signs=weights), before, after, 0.4
    )
    maps, sizes, waves = np.linalg.svd(mean, full_matrices=False)
    real = sizes**2 > _CLEAR * np.linalg.norm(noise, 2) ** 2
    real &= near[np.abs(maps).argmax(axis=0)] & (np.arange(len(sizes)) < _MOST_MAPS)
    if not real.any():
        return None
    # Events that overlap are in each other's mean, and least squares parts them.
    overlap = np.zeros(before + after + 1)
    for lag in range(len(weights)):
        gaps = events.samples[lag:] - events.samples[: len(weights) - lag]
        if not (close := gaps < len(overlap)).any():
            break
        np.add.at(overlap, gaps[close], (weights[lag:] * weights[: len(gaps)])[close])
    overlap[0] *= 1.05  # or else exactly periodic events would have no solution
    waves = solve_toeplitz(overlap / len(weights), (sizes[:, None] * waves)[real].T).T
    waves *= tukey(len(overlap), 0.25)
    index, inside = around(events.samples, canvas.spans, before, after)
    courses = [
        np.bincount(
            index.ravel(), (np.outer(weights, w) * inside).ravel(), canvas.n_times
        )
        for w in waves
    ]
    return Estimate.of(maps[:, real] - spared @ maps[:, real], np.array(courses))


def _mask(
    canvas: Canvas, events: Events, widths: tuple[float, float], margin: float = _MARGIN
) -> Array:
    """Flag so many of its own widths before and after each event, and a margin."""
    flags = np.zeros(canvas.n_times, bool)
    for at, width in zip(events.samples, events.widths, strict=True):
        first, last = (round((n * width + margin) * canvas.sfreq) for n in widths)
        flags[max(at - first, 0) : at + last + 1] = True
    return flags


def _soft(canvas: Canvas, flags: Array) -> Array:
    return smoothed(flags.astype(float), canvas.spans, _MARGIN / 2 * canvas.sfreq).clip(
        0, 1
    )


def _missed(canvas: Canvas, source: Array, events: Events, is_step: bool) -> Array:
    """Flag what a source shows of events that the channels could not.

    These are steps too small for them, blinks in a flutter, and blinks that the end of
    a span cuts.
    """
    if is_step:
        speed = np.abs(velocity(source, canvas.spans, canvas.sfreq))
        flags = speed > SUDDEN * np.median(speed[canvas.mask(canvas.spans)])
    else:
        size = envelope(source, canvas.spans, canvas.sfreq)
        active = size > _ACTIVE * np.median(size[events.samples])
        parts = ndimage.label(active)[0]
        seeds = np.r_[events.samples, np.ravel(np.subtract(canvas.spans, [0, 1]))]
        flags = active & np.isin(parts, parts[seeds])
    width = 2 * round(_MARGIN * canvas.sfreq) + 1
    return np.asarray(ndimage.maximum_filter1d(flags, width))


def _masked(canvas: Canvas, events: EyeEvents) -> Masked:
    """Return a source for up and down and one for sideways, where they have events."""
    blinks, upward, sideways, foreign = events
    vertical = _mask(canvas, blinks, _BLINK) | _mask(canvas, upward, (1, 1))
    ways = [(upward, True) if events.mostly_steps else (blinks, False)]
    ways = [way for way in (*ways, (sideways, True)) if way[0].samples.size]
    maps = np.transpose([_main_map(canvas, *way) for way in ways])
    # The eyes turn sideways too as they blink or look up.
    flags = [vertical, vertical | _mask(canvas, sideways, (1, 1))]
    flags = flags[:1] if not sideways.samples.size else flags[-len(ways) :]
    if len(ways) == 2 and 1 - (maps[:, 0] @ maps[:, 1]) ** 2 < _DISTINCT**2:
        ways, maps, flags = ways[:1], maps[:, :1], flags[1:]
    masks = _soft(canvas, np.array(flags))
    first = band_pass(projection(canvas, maps), canvas.spans, canvas.sfreq, 0.3, np.inf)
    sources = canvas.filtered(beamformer(canvas, maps, first * masks)[0])
    # Eyes that seldom move are mostly at rest, and slow waves are then the brain's.
    least = STEPS_A_MINUTE * np.diff(canvas.usual).sum() / canvas.sfreq / 60
    ranges = [
        gaze_range(canvas, source, some.samples)
        * (is_step and len(some.samples) >= least)
        for source, (some, is_step) in zip(sources, ways, strict=True)
    ]
    pulsed = np.array([not is_step for _, is_step in ways])
    spikes = _mask(canvas, foreign, (0, 0), _FOREIGN)
    missed = np.array(
        [_missed(canvas, x, *way) for x, way in zip(sources, ways, strict=True)]
    )
    masks = np.maximum(masks, _soft(canvas, missed & (pulsed[:, None] | ~spikes)))
    return Masked(maps, sources, masks, np.array(ranges), pulsed, ~pulsed, spikes)


def remove_eyes(
    canvas: Canvas,
    events: EyeEvents,
    near: Array,
    spared: Array,
    high_pass: float,
    stimuli: Sequence[Trials],
) -> None:
    """Remove blinks and steps. ``near`` flags the sensors near the eyes.

    ``spared`` is a (p, p) matrix that gives the part of any map which is to stay.
    """
    usable = np.flatnonzero(canvas.mask(canvas.spans))
    events = EyeEvents(*(some.where(np.isin(some.samples, usable)) for some in events))
    del usable
    if not any(some.samples.size for some in events[:3]):
        return
    masked = _masked(canvas, events)
    # The mean of blinks that follow a stimulus holds the response to it.
    evoked = follows(events.blinks.samples, stimuli, _BLINK_JITTER * canvas.sfreq)
    masked = masked._replace(recurs=masked.recurs | evoked)
    remove_masked(canvas, masked, high_pass, stimuli, spared)
    del masked
    if len(events.blinks.samples) >= FEWEST_ALIKE and not evoked:
        # A mean is not fitted to each blink, so it is held to a closer limit.
        mean = _stereotyped(canvas, events.blinks, near, spared)
        subtract(canvas, mean, strict=True)
