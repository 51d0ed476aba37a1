"""Computing sources from Raw, Epochs and Evoked, and cleaning them in place."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from mne import Evoked, Info
from mne.io import BaseRaw

from ._channels import active_vectors, find_channels, warn_if_unlike
from ._core.filtering import BandFilter, Block, plan
from ._core.linalg import Array
from ._core.rank import new_directions
from ._core.spectra import Reader, Span
from ._decomposition import Decomposition
from ._mne_private import check_compensation_grade, samples_of
from ._stretches import (
    Stretches,
    check_epochs,
    chunks,
    epochs_array,
    finite_spans,
    partition,
    raw_reader,
)


def _sample(inst: Any, picks: Array) -> Array:
    """Return a little clean data, for a look at their reference."""
    if isinstance(inst, Evoked):
        return check_epochs(inst, picks, inst.data[None, picks])[0]
    if not isinstance(inst, BaseRaw):
        inst.drop_bad()
        return epochs_array(inst[:1], picks)[0]
    clean = [span for span, bad in partition(inst) if not bad] or [(0, 0)]
    start, stop = max(clean, key=lambda span: span[1] - span[0])
    stop = min(stop, start + 500)
    return raw_reader(inst, picks)(start, stop) if start < stop else np.empty(0)


def match(fit: Decomposition, fit_info: Info, inst: Any) -> tuple[Decomposition, Array]:
    """Return the decomposition as it holds for these data, and their rows."""
    names = fit_info.ch_names
    picks = find_channels(names, inst.info)
    check_compensation_grade(fit_info, inst.info, "the fit", "the data", names)
    sample = _sample(inst, picks)
    if sample.size:
        scale = fit.model.scale[:, None]
        fit_cov = fit.data_cov / scale / scale.T
        warn_if_unlike(fit_info, fit_cov, fit.null, inst.info, sample / scale)
    # Epochs apply projectors by default that the Raw of the fit may only have carried.
    now, before = active_vectors(inst.info, names), active_vectors(fit_info, names)
    return fit.projected(now if new_directions(now, before).size else now[:, :0]), picks


def _centered(read: Reader, mean: Array) -> Reader:
    def centered(start: int, stop: int) -> Array:
        data = read(start, stop)
        data -= mean[:, None]
        return data

    return centered


def _raw_blocks(raw: BaseRaw, picks: Array, wanted: Span) -> list[Block]:
    """Plan the filtering of a Raw, around any non-finite samples in BAD spans.

    A BAD span is filtered on its own, so nothing inside it reaches its surroundings.
    """
    sfreq, unchecked = raw.info["sfreq"], raw_reader(raw, picks, checked=False)
    blocks: list[Block] = []
    for span, bad in partition(raw):
        if span[0] < wanted[1] and span[1] > wanted[0]:
            for part in finite_spans(unchecked, span, len(picks)) if bad else [span]:
                blocks += plan(part, wanted, sfreq)
    return blocks


def raw_sources(
    raw: BaseRaw, picks: Array, bank: BandFilter, mean: Array, wanted: Span, omit: bool
) -> Array:
    """Return sources, with NaN only at samples where a BAD span has no number."""
    read = _centered(raw_reader(raw, picks), mean)
    sources = np.full((bank.matrices.shape[1], wanted[1] - wanted[0]), np.nan)
    for block in _raw_blocks(raw, picks, wanted):
        start, stop = np.subtract(block.output, wanted[0])
        sources[:, start:stop] = bank.run(read, block, raw.info["sfreq"])
    if not omit:
        return sources
    keep = np.ones(sources.shape[1], bool)
    for span, bad in partition(raw):
        keep[slice(*np.subtract(span, wanted[0]).clip(0))] = not bad
    return sources if keep.all() else sources[:, keep]


def stretch_sources(
    stretches: Stretches, bank: BandFilter, mean: Array
) -> Iterator[Array]:
    """Yield the sources of each stretch."""
    read, sfreq = _centered(stretches.read, mean), stretches.sfreq
    for span in stretches.spans:
        yield np.hstack(
            [bank.run(read, block, sfreq) for block in plan(span, span, sfreq)]
        )


def _filter_epochs(data: Array, bank: BandFilter, mean: Array, sfreq: float) -> Array:
    """Return the sources of (n_epochs, p, n_times) data, each epoch on its own."""
    span = 0, data.shape[-1]
    sources = np.empty((len(data), bank.matrices.shape[1], span[1]))
    for first, last in chunks((0, len(data)), data[0].size):

        def read(start: int, stop: int, some: Array = data[first:last]) -> Array:
            return some[..., start:stop] - mean[:, None]

        for block in plan(span, span, sfreq):
            sources[first:last, :, slice(*block.output)] = bank.run(read, block, sfreq)
    return sources


def epoch_sources(inst: Any, picks: Array, bank: BandFilter, mean: Array) -> Array:
    """Return the sources of Epochs or Evoked, of shape (n_epochs, k, n_times)."""
    return _filter_epochs(epochs_array(inst, picks), bank, mean, inst.info["sfreq"])


@dataclass(frozen=True, eq=False)
class Cleaner:
    """The map ``data -> mean + keep (data - mean) + patterns sources``."""

    bank: BandFilter
    patterns: Array  #: (p, k)
    mean: Array
    keep: Array | None  #: None is the identity

    @classmethod
    def build(
        cls, fit: Decomposition, estimator: str, removed: Array, axes: Array
    ) -> "Cleaner":
        """Remove some sources, and of the rest of the data keep what is on ``axes``."""
        patterns = fit.model.patterns
        if len(axes) == len(patterns):
            return cls(
                fit.filter(estimator, removed), -patterns[:, removed], fit.mean, None
            )
        scale = fit.model.scale
        unwhiten = scale[:, None] * np.linalg.pinv(fit.whitener * scale, rcond=1e-10)
        keep = unwhiten @ axes.T @ axes @ fit.whitener
        kept = patterns * ~np.isin(np.arange(fit.n_components), removed)
        return cls(fit.filter(estimator), kept - keep @ patterns, fit.mean, keep)

    def _combine(self, data: Array, sources: Array) -> Array:
        if self.keep is not None:
            data = self.keep @ (data - self.mean[:, None]) + self.mean[:, None]
        data += self.patterns @ sources
        return data

    def clean_raw(self, raw: BaseRaw, picks: Array, wanted: Span) -> None:
        """Clean a preloaded Raw block by block."""
        blocks, checked = _raw_blocks(raw, picks, wanted), raw_reader(raw, picks)
        for block in blocks:  # fail before the first write, not halfway
            checked(*block.context)
        if not self.patterns.size:
            return
        samples = samples_of(raw)
        read = _centered(raw_reader(raw, picks, checked=False), self.mean)
        # A block is written once no later block has to read its original samples.
        needed = [block.context[0] for block in blocks[1:]] + [wanted[1]]
        waiting: list[tuple[Span, Array]] = []
        for block, limit in zip(
            blocks, np.minimum.accumulate(needed[::-1])[::-1], strict=False
        ):
            waiting.append(
                (block.output, self.bank.run(read, block, raw.info["sfreq"]))
            )
            while waiting and waiting[0][0][1] <= limit:
                span, sources = waiting.pop(0)
                at = picks, slice(*span)
                samples[at] = self._combine(samples[at], sources)

    def clean_epochs(self, inst: Any, picks: Array) -> None:
        """Clean preloaded Epochs, or an Evoked."""
        samples = samples_of(inst)
        samples = samples if samples.ndim == 3 else samples[None]
        for index, epoch in enumerate(samples):
            check_epochs(inst, picks, epoch[None, picks], index)
        if not self.patterns.size:
            return
        for first, last in chunks((0, len(samples)), samples[0].size):
            data = samples[first:last, picks]
            sources = _filter_epochs(data, self.bank, self.mean, inst.info["sfreq"])
            samples[first:last, picks] = self._combine(data, sources)
