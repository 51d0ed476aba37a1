"""The one decision on which samples of a recording may be used."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from mne import BaseEpochs
from mne.io import BaseRaw, get_channel_type_constants
from mne.utils import logger

from mne_smica._core.blocks import Span
from mne_smica._core.linalg import Array
from mne_smica._mne_private import samples_of
from mne_smica._recording.gaps import has_gap
from mne_smica._recording.joins import partition
from mne_smica._recording.levels import Levels, without_bursts
from mne_smica._recording.reading import (
    check_epochs,
    epochs_array,
    raw_reader,
    sample_range,
)
from mne_smica._recording.stretches import Stretches


@dataclass(frozen=True)
class Samples:
    """A choice of samples, in the terms of ``ICA.fit``. Only a Raw heeds it."""

    start: Any = None
    stop: Any = None
    reject: Any = None
    flat: Any = None
    tstep: float = 2.0
    reject_by_annotation: bool = True
    extent: list[float] | None = None  #: of the Raw that start and stop were meant for

    def bound_to(self, inst: Any) -> "Samples":
        """Tie ``start`` and ``stop`` to this recording, as counts of its samples."""
        if not isinstance(inst, BaseRaw):
            return Samples(reject=deepcopy(inst.reject))
        start, stop = sample_range(inst, self.start, self.stop)
        return replace(deepcopy(self), start=start, stop=stop, extent=_extent(inst))

    def of(self, inst: BaseRaw | BaseEpochs, picks: Array) -> Stretches:
        """Return the chosen stretches of some channels."""
        if isinstance(inst, BaseEpochs):
            return _epoch_stretches(inst, picks)
        bounds = self.start, self.stop
        if self.extent not in (None, _extent(inst)):
            bounds = None, None
        first, last = sample_range(inst, *bounds)
        spans = [
            (max(a, first), min(b, last))
            for (a, b), bad in partition(inst, mark_bad=self.reject_by_annotation)
            if not bad and a < last and b > first
        ]
        if not spans:
            raise ValueError(
                "All of the data are annotated as BAD. Check raw.annotations, or pass "
                "reject_by_annotation=False."
            )
        stretches = Stretches(raw_reader(inst, picks), spans, inst.info["sfreq"])
        if self.reject is None and self.flat is None:
            return stretches
        types = inst.get_channel_types(picks)
        upper = _limits("reject", self.reject, types, np.inf)
        lower = _limits("flat", self.flat, types, 0)
        stretches = _reject(stretches, upper, lower, self.tstep)
        if not stretches.spans:
            raise ValueError(
                f"reject={self.reject} and flat={self.flat} drop all of the data. "
                "Loosen them, and mind that they are in volts and tesla."
            )
        return stretches

    def for_fitting(
        self, inst: BaseRaw | BaseEpochs, picks: Array, quiet: bool = False
    ) -> Stretches:
        """Return the chosen stretches, less any burst that would decide a fit alone."""
        stretches = self.of(inst, picks)
        levels = Levels.of(stretches, inst.get_channel_types(picks))
        return without_bursts(stretches, levels, inst, quiet)


def clean_stretches(inst: BaseRaw | BaseEpochs, picks: Array) -> Stretches:
    """Return all stretches of some channels that are not BAD."""
    return Samples().of(inst, picks)


def _extent(raw: BaseRaw) -> list[float]:
    return [int(raw.first_samp), int(raw.n_times)]


def _epoch_stretches(epochs: BaseEpochs, picks: Array) -> Stretches:
    if epochs.preload and len(epochs):
        data, rows = samples_of(epochs), picks
        for index, epoch in enumerate(data):
            check_epochs(epochs, picks, epoch[None, picks], index)
    else:
        data, rows = epochs_array(epochs, picks), np.arange(len(picks))
    n, sfreq = data.shape[-1], epochs.info["sfreq"]
    whole = [i for i, epoch in enumerate(data) if not has_gap(epoch[rows], sfreq)]
    if not whole:
        raise ValueError(
            "Every epoch has a gap, in which all channels are zero or constant. Use "
            "the Raw, or cut the epochs from what was recorded."
        )
    return Stretches(
        lambda a, b: np.asarray(data[a // n][rows, a % n : a % n + b - a], float),
        [(index * n, (index + 1) * n) for index in whole],
        sfreq,
    )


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
