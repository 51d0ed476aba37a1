"""The data that the targeted estimators read, and subtract from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mne_smica._core.band_filter import BandFilter
from mne_smica._core.blocks import Reader, Span, cell_means, pieces
from mne_smica._core.linalg import Array
from mne_smica._core.threads import each


@dataclass(frozen=True, eq=False)
class ScaledData:
    """Channels in units of their type's amplitude. Epochs count as laid end to end.

    Time courses have the shape (k, n_times) on the same axis, and are 0 outside spans.
    """

    read: Reader
    write: Callable[[int, Array], None]  #: subtracts (p, n) values, from a sample on
    spans: list[Span]
    usual: list[Span]  #: the spans without huge bursts, from which to learn
    sfreq: float
    n_channels: int
    n_times: int  #: the length of a course
    joins: frozenset[int]  #: the samples at which the data begin, end or jump in time
    types: Array  #: a label for each channel
    #: Projects values onto the directions that the data have, to keep their reference.
    possible: Callable[[Array], Array]

    def mask(self, spans: Sequence[Span]) -> Array:
        """Flag the samples of some spans."""
        flags = np.zeros(self.n_times, bool)
        for start, stop in spans:
            flags[start:stop] = True
        return flags

    def filtered(self, bank: BandFilter) -> Array:
        """Return the time courses that a filter gives, each span about its median."""
        out = np.zeros((bank.matrices.shape[1], self.n_times))
        for span in self.spans:
            part = out[:, slice(*span)]
            part[:] = bank.filtered(self.read, span, self.sfreq)
            part -= np.median(part[:, :: 1 + part.shape[1] // 5000], 1, keepdims=True)
        return out

    def means(self, size: int) -> list[Array]:
        """Return, for each span, the channels' means over each ``size`` samples."""

        def one(piece: Span) -> Array:
            return cell_means(self.read(*piece), size)

        cuts = (pieces([span], self.n_channels, size) for span in self.spans)
        return [np.hstack(list(each(one, some))) for some in cuts]
