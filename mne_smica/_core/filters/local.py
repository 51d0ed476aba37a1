"""Removing muscle and sensor faults, with the model's powers fitted in each moment.

Each cell of half a second by one band gets its own source and noise powers. What is
removed is the Wiener estimate of a muscle source or of a sensor's noise, as far as that
exceeds the usual level. Smooth maps are always kept, so that brain activity which no
component covers does not pass for noise.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from mne_smica._core.blocks import Span, cut, spread
from mne_smica._core.filters.canvas import Canvas, band_pass, smoothed
from mne_smica._core.filters.frames import Frames
from mne_smica._core.filters.subtraction import Estimate
from mne_smica._core.filters.witness import MUSCLE_FROM, Witness
from mne_smica._core.linalg import Array, diagonal, invert, orthonormal

_FAST, _SLOW = 1.3, 12  # times the usual power, above which a sensor's noise goes
SINGLE = 0.9  #: a map with this share of its power on one sensor is that sensor's noise


@dataclass(frozen=True, eq=False)
class Layout:
    """The model and the sensors, in a canvas's units."""

    patterns: Array  #: (p, q)
    edges: Array  #: (B + 1,)
    source_power: Array  #: (B, q)
    noise_power: Array  #: (B, p)
    lost: Array  #: (p, n_lost)
    types: Array  #: a label for each channel
    smooth: (
        Array  #: fields that the brain can make, of unit mean power, or none: (p, m)
    )
    repaired: Array  #: flags the sensors whose noise may be removed
    top: float  #: in Hz: where the data's pass band ends


def single_sensor_share(patterns: Array, lost: Array) -> tuple[Array, Array]:
    """Return each map's best sensor, and the share of the map that this explains."""
    lost = orthonormal(lost)
    patterns = patterns - lost @ (lost.T @ patterns)
    shares = patterns**2 / (1 - (lost**2).sum(axis=1, keepdims=True)).clip(0.05)
    return shares.argmax(axis=0), shares.max(axis=0) / (patterns**2).sum(axis=0).clip(
        1e-300
    )


def _shared_fields(coefs: Array, rows: Array, count: int) -> Array:
    """Return the main fields that some sensors share, from real coefficients."""
    values = coefs[:, rows].transpose(1, 0, 2).reshape(rows.sum(), -1).astype(float)
    size = np.median(np.abs(values), axis=1, keepdims=True) + 1e-30
    cov = np.corrcoef(
        (values / size).clip(-8, 8) + 1e-9 * np.cos(np.arange(values.shape[1]))
    )
    # What the others cannot predict of a sensor is its own, and no field.
    diagonal(cov)[:] = np.sort(np.abs(cov), axis=1)[:, -2]
    power, vectors = (x[..., -count:] for x in np.linalg.eigh(cov))
    fields = np.zeros((len(rows), count))
    fields[rows] = (
        vectors * np.sqrt(power.clip(0)) * np.minimum(size / np.median(size), 2)
    )
    return fields


def smoothness(patterns: Array, fields: Array) -> Array:
    """Return the share of each map, less its mean, that lies among some fields."""
    basis = np.column_stack([np.ones(len(fields)), fields])
    rest = patterns - basis @ np.linalg.lstsq(basis, patterns)[0]
    return np.asarray(1 - rest.var(axis=0) / patterns.var(axis=0).clip(1e-300))


class _Band:
    """The usual model of one band, and its fit to cells."""

    def __init__(
        self, layout: Layout, muscle: Array, freqs: Array, sample: Array, smooth: Array
    ) -> None:
        own = np.median(2 * np.mean(sample**2, axis=2), axis=0).astype(float) + 1e-30
        level = np.array(
            [np.median(own[layout.types == kind]) for kind in layout.types]
        )
        fast = freqs[0] >= MUSCLE_FROM - 1
        # Muscle may never rest, so it is held against the other sensors. Slow waves
        # differ widely over the head, so they are held against a sensor's own too.
        self.floor = _FAST * level if fast else _SLOW * np.maximum(own, level)
        near = (layout.edges.searchsorted(freqs) - 1).clip(0, len(layout.edges) - 2)
        source, noise = (
            x[near].mean(axis=0) for x in (layout.source_power, layout.noise_power)
        )
        sensor, share = single_sensor_share(layout.patterns, layout.lost)
        muscle = muscle & fast
        # A source on one sensor is that sensor's noise. Among the fast ones, so is any
        # that is too rough for the brain, such as a muscle that was not excluded.
        rough = smoothness(layout.patterns, np.hstack([smooth, layout.lost])) < 0.9
        kept = ~(((share > SINGLE) | (rough & fast)) & layout.repaired[sensor]) | muscle
        noise = noise + layout.patterns[:, ~kept] ** 2 @ source[~kept]
        self.noise = np.maximum(noise, 0.02 * level)
        patterns, self.muscle = layout.patterns[:, kept], muscle[kept]
        reach = (patterns**2 / level[:, None]).max(axis=0)
        self.source = np.maximum(source[kept], 0.02 / reach)
        fixed = [
            np.sqrt((1 if layout.repaired.any() else 0.1) * level)[:, None] * smooth,
            1e3 * np.sqrt(own.max()) * orthonormal(layout.lost),
        ]
        self.basis = np.hstack([patterns, *fixed])
        self.pairs = (self.basis[:, :, None] * self.basis[:, None]).reshape(
            len(own), -1
        )
        self.repaired = layout.repaired

    def removed(
        self, coefs: Array, activity: Array, mean: Array, asked: Array
    ) -> Array:
        """Return the artifact in real coefficients of shape (n_frames, p, n).

        It comes in two parts: that of the muscle sources which are ``asked`` for, last.

        ``activity`` is each muscle source's power in each frame, over its resting one,
        and ``mean`` its mean over the recording.
        """
        power = 2 * np.einsum("tpf,tpf->tp", coefs, coefs) / coefs.shape[2]
        loud = (power > self.floor)[:, self.repaired].any(axis=1)
        muscle = np.flatnonzero(self.muscle)
        share = (activity[:, : len(muscle)] - 1).clip(0, 1)
        loud |= share.any(axis=1)
        out = np.zeros((2, *coefs.shape), coefs.dtype)
        if not loud.any():
            return out
        cells, q, r = coefs[loud].astype(float), len(self.source), self.basis.shape[1]
        noise = np.tile(self.noise, (len(cells), 1))
        source = np.tile(np.r_[self.source, np.ones(r - q)], (len(cells), 1))
        # Cells that start alike share their first inverse, which halves the work.
        distinct = 1 if self.repaired.any() else len(cells)
        if not self.repaired.any():
            source[:, muscle] *= activity[loud, : len(muscle)] / mean[: len(muscle)]
        for last in (False, True):
            some = slice(None if last else distinct)
            gram = (1 / noise[some] @ self.pairs).reshape(-1, r, r)
            diagonal(gram)[:] += 1 / source[some]
            gamma = invert(gram)[0]
            sources = gamma @ (self.basis.T @ (cells / noise[:, :, None]))
            rest = cells - self.basis @ sources
            if not last:
                # MacKay's step: an estimate's power, over the share that is known.
                known = 1 - gamma.reshape(len(gamma), -1) @ self.pairs.T / noise
                noise = self._pooled(rest, known, loud, self.noise)
                known = 1 - diagonal(gamma)[:, :q] / source[:, :q]
                source[:, :q] = self._pooled(sources[:, :q], known, loud, self.source)
        gain = (1 - (self.floor / noise) ** 2).clip(0) * self.repaired
        courses, asked = share[loud, :, None] * sources[:, muscle], asked[: len(muscle)]
        out[0, loud] = gain[:, :, None] * rest
        for part, rows in zip(out, (~asked, asked), strict=True):
            if rows.any():
                part[loud] += self.basis[:, muscle[rows]] @ courses[:, rows]
        return out

    @staticmethod
    def _pooled(estimate: Array, known: Array, loud: Array, usual: Array) -> Array:
        """Return new powers for the loud cells, smoothed over neighbouring frames."""
        power = np.tile(usual, (len(loud), 1))
        seen = 2 * np.einsum("tpf,tpf->tp", estimate, estimate) / estimate.shape[2]
        power[loud] = seen / known.clip(1e-4)
        power = ndimage.correlate1d(power, [0.2, 0.6, 0.2], axis=0)
        return np.maximum(power[loud], 0.1 * usual)


def _activity(canvas: Canvas, courses: Array, hop: int) -> Array:
    """Return the fast power of courses, over the level under which they stay."""
    fast = band_pass(courses, canvas.spans, canvas.sfreq, 20, np.inf)
    power = smoothed(fast**2, canvas.spans, hop / 2).astype(np.float32)
    middle, top = np.quantile(
        power[:, canvas.mask(canvas.usual)][:, ::hop], [0.5, 0.98], axis=1
    )
    # Bursts go down to the level between them. A muscle that never rests goes too.
    return np.maximum(
        power / np.minimum(3 * middle, top / 10)[:, None].clip(1e-30),
        1e-3,
    )


def estimate_local(
    canvas: Canvas, layout: Layout, muscle: Array, asked: Array, courses: Array
) -> Estimate | None:
    """Return the flagged sources' muscle, and the noise of the sensors to repair.

    All but the sources that are flagged as ``asked`` for need a witness.
    """
    frames = Frames(canvas)
    runs = [
        (span, *run)
        for span in canvas.spans
        for run in cut([(0, frames.count(span))], 8, 1)
    ]
    if not runs:
        return None
    sample = np.concatenate([frames.analyse(*run) for run in spread(runs, 40)])
    witness = Witness(sample, frames.freqs, layout.top, layout.types)
    sample = sample.view(np.float32)
    top = canvas.sfreq / 2
    edges = [
        0,
        5,
        MUSCLE_FROM,
        *(f for f in (24, 46, 90, 180, 360) if 1.3 * f < top),
    ]
    cuts = [*frames.freqs.searchsorted(edges), len(frames.freqs)]
    slow = sample[:, :, 4 : 2 * cuts[2]]
    smooth = [layout.smooth]
    for kind in np.unique(layout.types):
        rows = layout.types == kind
        if not layout.smooth[rows].any() and rows.sum() > 1:
            smooth.append(_shared_fields(slow, rows, min(24, rows.sum() // 2)))
    bands = {
        (2 * a, 2 * b): _Band(
            layout,
            muscle,
            frames.freqs[a:b],
            sample[:, :, 2 * a : 2 * b],
            np.hstack(smooth),
        )
        for a, b in pairwise(cuts)
        if a < b
    }
    activity = (
        _activity(canvas, courses, frames.hop)
        if muscle.any()
        else np.ones((0, canvas.n_times))
    )
    mean, hop = activity[:, canvas.mask(canvas.usual)].mean(axis=1), frames.hop

    def values(span: Span, part: Span) -> Array:
        # Two frames cover each sample, and each frame's powers heed its neighbours.
        first = max((part[0] - span[0]) // hop - 2, 0)
        last = min((part[1] - 1 - span[0]) // hop + 4, frames.count(span))
        if first >= last:
            return np.zeros((canvas.n_channels, part[1] - part[0]))
        coefs = frames.analyse(span, first, last).view(np.float32)
        centres = np.minimum(span[0] + hop * np.arange(first, last), span[1] - 1)
        parts = np.concatenate(
            [
                band.removed(
                    coefs[:, :, a:b], activity[:, centres].T, mean, asked[muscle]
                )
                for (a, b), band in bands.items()
            ],
            axis=-1,
        ).view(np.complex64)
        parts[0] = witness(coefs.view(np.complex64), parts[0])
        start, found = frames.synthesise(parts[0] + parts[1], span, first, last)
        return found[:, part[0] - start : part[1] - start]

    return Estimate(values, 5 * hop)
