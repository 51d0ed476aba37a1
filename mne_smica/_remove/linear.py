"""Subtracting sources from Raw, Epochs and Evoked, in place."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from mne.io import BaseRaw

from mne_smica._core.band_filter import BandFilter
from mne_smica._core.blocks import Block, Span, pieces, rewrite
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array
from mne_smica._core.threads import each
from mne_smica._mne_private import samples_of
from mne_smica._recording.reading import check_epochs, raw_reader
from mne_smica._recording.sources import centering, filter_epochs, raw_blocks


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
        patterns = fit.patterns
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
        blocks, checked = (
            raw_blocks(raw, picks, wanted, self.bank),
            raw_reader(raw, picks),
        )
        for block in blocks:  # fail before the first write, not halfway
            checked(*block.context)
        if not self.patterns.size:
            return
        samples = samples_of(raw)
        read = centering(raw_reader(raw, picks, checked=False), self.mean)

        def write(block: Block, sources: Array) -> None:
            at = picks, slice(*block.own)
            samples[at] = self._combine(samples[at], sources)

        run = partial(self.bank.run, read, sfreq=raw.info["sfreq"])
        rewrite(blocks, each(run, blocks), write)

    def clean_epochs(self, inst: Any, picks: Array) -> None:
        """Clean preloaded Epochs, or an Evoked."""
        samples = samples_of(inst)
        samples = samples if samples.ndim == 3 else samples[None]
        for index, epoch in enumerate(samples):
            check_epochs(inst, picks, epoch[None, picks], index)
        if not self.patterns.size:
            return
        for first, last in pieces([(0, len(samples))], samples[0].size):
            data = samples[first:last, picks]
            sources = filter_epochs(data, self.bank, self.mean, inst.info["sfreq"])
            samples[first:last, picks] = self._combine(data, sources)
