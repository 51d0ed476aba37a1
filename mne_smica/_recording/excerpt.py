"""A bounded part of a recording, on which artifacts are looked for and measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from mne.io import BaseRaw

from mne_smica._core.filters.canvas import band_pass
from mne_smica._core.linalg import Array
from mne_smica._core.spectra.covariances import Reader, Span
from mne_smica._recording.channels import find_channels
from mne_smica._recording.reading import chunks, raw_reader
from mne_smica._recording.stretches import Stretches

_LONGEST = 400  # seconds
_MOST_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some pieces of a recording, and the spans that they take when laid end to end."""

    pieces: list[Span]
    sfreq: float

    @classmethod
    def of(cls, stretches: Stretches, n_rows: int) -> "Excerpt":
        """Take all of a short recording, and pieces from all over a long one."""
        sfreq, total = stretches.sfreq, stretches.lengths.sum()
        most = min(_LONGEST * sfreq, max(_MOST_VALUES / n_rows, 40 * sfreq))
        least = min(round(sfreq / 4), stretches.lengths.max())
        if total <= most:
            return cls(stretches.pieces(int(total), least), sfreq)
        pieces = stretches.pieces(round(20 * sfreq), least)
        chosen = np.linspace(
            0, len(pieces) - 1, max(int(len(pieces) * most / total), 1)
        )
        return cls([pieces[round(index)] for index in chosen], sfreq)

    @property
    def spans(self) -> list[Span]:
        """Where each piece lies in the excerpt."""
        return list(pairwise(np.cumsum([0, *np.diff(self.pieces)[:, 0]]).tolist()))

    def read(self, read: Reader) -> Array:
        """Return the pieces, each about its own mean."""
        parts = (read(*piece) for piece in self.pieces)
        return np.hstack([part - part.mean(axis=1, keepdims=True) for part in parts])

    def channels(self, inst: Any, names: Sequence[str]) -> Array:
        """Return any channels, with zero for what is not finite."""
        rows = find_channels(names, inst.info)
        if isinstance(inst, BaseRaw):
            read = raw_reader(inst, rows, checked=False)
            return self.read(lambda a, b: np.nan_to_num(read(a, b), posinf=0, neginf=0))
        data = np.hstack(list(np.nan_to_num(inst.get_data(rows), posinf=0, neginf=0)))
        return self.read(lambda a, b: data[:, a:b])

    def band(self, courses: Array, low: float, high: float) -> Array:
        """Filter courses of this excerpt."""
        out = np.empty(courses.shape)
        rows, filtered = np.atleast_2d(courses), np.atleast_2d(out)
        for first, last in chunks((0, len(rows)), rows.shape[1]):
            filtered[first:last] = band_pass(
                rows[first:last], self.spans, self.sfreq, low, high
            )
        return out
