"""The stretches of a Raw or Epochs that spectra and filters must stay inside."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
from mne import BaseEpochs
from mne.io import BaseRaw, get_channel_type_constants
from mne.utils import logger

from mne_smica._core.linalg import Array
from mne_smica._core.spectra.covariances import WINDOW, Reader, Span, Spectra, welch
from mne_smica._mne_private import file_joins, samples_of, start_stop_samples

# MNE, EEGLAB and BrainVision mark a jump in time with these.
_JOINS = ("edge", "boundary", "new segment")
_SCAN = 2**20  # values read at a time


@dataclass(frozen=True)
class Stretches:
    """Continuous stretches of some channels. Epochs count as laid end to end."""

    read: Reader
    spans: list[Span]
    sfreq: float
    dropped: list[Span] = field(default_factory=list)  #: by ``reject`` and ``flat``

    @property
    def lengths(self) -> Array:
        """The number of samples in each stretch."""
        return np.array([stop - start for start, stop in self.spans])

    @property
    def window_length(self) -> int:
        """The usual window of a spectrum, cut to fit nine tenths of the data."""
        lengths = np.sort(self.lengths)
        typical = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 10)]
        return min(int(typical), round(WINDOW * self.sfreq))

    def pieces(self, most: int, least: int) -> list[Span]:
        """Cut the stretches into pieces with lengths between two bounds."""
        pieces = [
            (a, min(a + most, b))
            for start, b in self.spans
            for a in range(start, b, most)
        ]
        return [(start, stop) for start, stop in pieces if stop - start >= least]

    def resolving(self, edges: Array) -> "Stretches":
        """Keep the stretches that are long enough to tell these bands apart."""
        least = self.sfreq / np.diff(edges).min() * (1 - 1e-9)
        return replace(self, spans=[(a, b) for a, b in self.spans if b - a >= least])

    def spectra(self, edges: Array) -> Spectra:
        """Estimate the spectral covariances."""
        return welch(self.read, self.spans, self.sfreq, edges)

    def split(self, n_parts: int, edges: Array) -> list["Stretches"]:
        """Cut into consecutive parts of about equal duration that resolve the bands."""
        least = int(np.ceil(self.sfreq / np.diff(edges).min()))
        size = self.lengths.sum() / n_parts
        parts: list[list[Span]] = [[] for _ in range(n_parts)]
        before = 0
        for start, stop in self.spans:
            cuts = [start]
            for cut in (start + np.arange(1, n_parts) * size - before).round():
                if cuts[-1] + least <= cut <= stop - least:
                    cuts.append(int(cut))
            for first, last in pairwise([*cuts, stop]):
                middle = before + (first + last) / 2 - start
                parts[int(middle / size)].append((first, last))
            before += stop - start
        if not all(parts):
            raise ValueError(
                f"Too little data: {before / self.sfreq:.3g} s in {len(self.spans)} "
                f"stretches cannot be cut into {n_parts} parts that resolve the bands. "
                "Use more data, wider bands or fewer segments."
            )
        return [replace(self, spans=spans) for spans in parts]


def check_finite(data: Array, names: Sequence[str], where: Any) -> Array:
    """Return (..., p, n) data if finite. ``where`` puts an index into words."""
    if not np.isfinite(data).all():
        index = tuple(np.argwhere(~np.isfinite(data))[0])
        raise ValueError(
            f"Channel {names[index[-2]]!r} holds {data[index]} {where(index)}. Cover "
            "that time with a BAD annotation, drop the epoch, or repair the channel."
        )
    return data


def raw_reader(raw: BaseRaw, picks: Array, *, checked: bool = True) -> Reader:
    """Return a reader of some channels, which loads only what is asked for."""
    names = [raw.ch_names[pick] for pick in picks]
    sfreq = raw.info["sfreq"]

    def read(start: int, stop: int) -> Array:
        if raw.preload:
            data = samples_of(raw)[picks, start:stop]
        else:
            data = raw[picks, start:stop][0]
        data = _as_float(data)
        if checked:
            check_finite(data, names, lambda at: f"at {(start + at[1]) / sfreq:.3f} s")
        return data

    return read


def _as_float(data: Array) -> Array:
    if np.iscomplexobj(data):
        raise ValueError("The data are complex. Use SMICA before apply_hilbert.")
    return np.asarray(data, dtype=float)


def check_epochs(inst: Any, picks: Array, data: Array, first: int = 0) -> Array:
    """Return epochs, counted from ``first``, if they are real and finite."""
    return check_finite(
        _as_float(data),
        [inst.ch_names[pick] for pick in picks],
        lambda at: f"at {inst.times[at[2]]:.3f} s of epoch {first + at[0]}",
    )


def epochs_array(inst: Any, picks: Array) -> Array:
    """Return the data of Epochs or Evoked, of shape (n_epochs, p, n_times)."""
    if isinstance(inst, BaseEpochs):
        inst.drop_bad()  # MNE 1.12 may return None here
        if not len(inst):
            raise ValueError("There are no epochs. See epochs.drop_log for the reason.")
    data = inst.get_data(picks=picks)
    return check_epochs(inst, picks, data.reshape(-1, *data.shape[-2:]))


def chunks(span: Span, n_channels: int) -> Iterator[Span]:
    """Cut a span into pieces that are small in memory."""
    return pairwise([*range(*span, max(_SCAN // n_channels, 1)), span[1]])


def sample_range(raw: BaseRaw, start: Any, stop: Any) -> Span:
    """Read ``start`` and ``stop`` as MNE does: an int is samples, a float seconds."""
    first, last = map(int, start_stop_samples(raw, start, stop))
    last = min(last, int(raw.n_times))
    if not 0 <= first < last:
        raise ValueError(
            f"start={start!r} and stop={stop!r} select nothing of {raw.n_times} "
            "samples. Integers count samples and floats seconds, from the start of "
            "the data."
        )
    return first, last


def partition(raw: BaseRaw, mark_bad: bool = True) -> Iterator[tuple[Span, bool]]:
    """Cut a Raw at joins and around BAD spans. Yield each piece and if it is BAD."""
    annotations, n_times = raw.annotations, int(raw.n_times)
    onsets = annotations.onset - raw.first_time
    times = np.stack([onsets, onsets + annotations.duration], axis=1)
    samples = np.round(times * raw.info["sfreq"]).astype(int).clip(0, n_times)
    joins, change = {0, n_times, *file_joins(raw)}, dict.fromkeys((0, n_times), 0)
    for (first, last), text in zip(
        samples.tolist(), annotations.description, strict=True
    ):
        text = text.lower()
        if text.startswith(_JOINS) or text == "bad boundary":
            joins.add(first)
        if mark_bad and text.startswith("bad") and first < last:
            change[first] = change.get(first, 0) + 1
            change[last] = change.get(last, 0) - 1
    start, depth = 0, change[0]
    for cut in sorted(joins | set(change))[1:]:
        after = depth + change.get(cut, 0)
        if cut in joins or (after > 0) != (depth > 0):
            yield (start, cut), depth > 0
            start = cut
        depth = after


def finite_spans(read: Reader, span: Span, n_channels: int) -> list[Span]:
    """Return the parts of a span in which all channels are finite."""
    finite = [np.isfinite(read(*part)).all(axis=0) for part in chunks(span, n_channels)]
    steps = np.flatnonzero(np.diff(np.concatenate([[False], *finite, [False]])))
    return [(span[0] + a, span[0] + b) for a, b in steps.reshape(-1, 2).tolist()]


def _limits(name: str, limits: Any, types: Sequence[str], default: float) -> Array:
    """Return one peak-to-peak limit for each channel."""
    limits = {} if limits is None else limits
    if not isinstance(limits, dict):
        raise TypeError(
            f"{name} must be a dict such as dict(eeg=1e-4), got {limits!r}."
        )
    for kind, value in limits.items():
        if kind not in (*types, *get_channel_type_constants()) or not value >= 0:
            raise ValueError(
                f"{name} must map channel types to amplitudes, got {kind!r}: {value!r}."
            )
    return np.array([limits.get(kind, default) for kind in types])


def _reject(
    stretches: Stretches, upper: Array, lower: Array, tstep: float
) -> Stretches:
    """Drop steps in which a channel's peak-to-peak amplitude is out of bounds."""
    if not tstep > 0:
        raise ValueError(f"tstep must be a positive number of seconds, got {tstep!r}.")
    step = int(np.ceil(tstep * stretches.sfreq))
    kept: list[Span] = []
    dropped = []
    for start, stop in stretches.spans:
        # A short remainder joins the step before it: alone it would pass for flat.
        onsets = range(start, max(stop - step // 2, start + 1), step)
        for first, last in pairwise([*onsets, stop]):
            amplitude = np.ptp(stretches.read(first, last), axis=1)
            if ((amplitude > upper) | (amplitude < lower)).any():
                dropped.append((first, last))
            elif kept and first > start and kept[-1][1] == first:
                kept[-1] = kept[-1][0], last
            else:
                kept.append((first, last))
    logger.info(f"    Rejected {len(dropped)} steps of {tstep:g} s by their amplitude")
    return replace(stretches, spans=kept, dropped=dropped)


def clean_stretches(
    inst: BaseRaw | BaseEpochs,
    picks: Array,
    *,
    start: Any = None,
    stop: Any = None,
    reject: Any = None,
    flat: Any = None,
    tstep: float = 2.0,
    reject_by_annotation: bool = True,
) -> Stretches:
    """Return the data that a fit may use. The options are those of ``ICA.fit``."""
    sfreq = inst.info["sfreq"]
    if isinstance(inst, BaseEpochs):
        data = epochs_array(inst, picks)
        n = data.shape[-1]
        spans = [(index * n, (index + 1) * n) for index in range(len(data))]
        return Stretches(
            lambda a, b: data[a // n, :, a % n : a % n + b - a].copy(), spans, sfreq
        )
    first, last = sample_range(inst, start, stop)
    spans = [
        (max(a, first), min(b, last))
        for (a, b), bad in partition(inst, mark_bad=reject_by_annotation)
        if not bad and a < last and b > first
    ]
    stretches = Stretches(raw_reader(inst, picks), spans, sfreq)
    if not spans:
        raise ValueError(
            "All of the data are annotated as BAD. Check raw.annotations, or pass "
            "reject_by_annotation=False."
        )
    if reject is not None or flat is not None:
        types = inst.get_channel_types(picks)
        upper = _limits("reject", reject, types, np.inf)
        stretches = _reject(stretches, upper, _limits("flat", flat, types, 0), tstep)
        if not stretches.spans:
            raise ValueError(
                f"reject={reject} and flat={flat} drop all of the data. Loosen them, "
                "and mind that they are in volts and tesla."
            )
    return stretches


def check_continuous(inst: Any, name: str = "inst") -> None:
    """Refuse anything but Raw and Epochs."""
    if not isinstance(inst, BaseRaw | BaseEpochs):
        raise TypeError(f"{name} must be Raw or Epochs, got {type(inst).__name__}.")
