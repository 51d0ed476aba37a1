"""A bounded part of a recording, on which artifacts are looked for and measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from mne.io import BaseRaw

from mne_smica._core.blocks import Reader, Span, cut, pieces, spread
from mne_smica._core.linalg import Array
from mne_smica._core.threads import for_each
from mne_smica._recording.channels import find_channels
from mne_smica._recording.reading import raw_reader
from mne_smica._recording.stretches import Stretches
from mne_smica._signal.filters import band_pass

_LONGEST = 400  # seconds, which hold dozens of blinks and hundreds of heartbeats
_SHORTEST = 60  # seconds, which hold some blinks, however much memory that takes
_MOST_VALUES = 2**22  # 34 MB
_PIECES = 12  # at least, so that what is there for a tenth of the time is seen


def _most_samples(n_rows: int, sfreq: float) -> float:
    return min(max(_MOST_VALUES / n_rows, _SHORTEST * sfreq), _LONGEST * sfreq)


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some pieces of a recording, and the spans that they take when laid end to end."""

    pieces: list[Span]
    sfreq: float

    @classmethod
    def of(cls, stretches: Stretches, n_rows: int) -> "Excerpt":
        """Take all of a short recording, and pieces from all over a long one."""
        sfreq, total = stretches.sfreq, stretches.lengths.sum()
        most = _most_samples(n_rows, sfreq)
        least = min(round(sfreq / 4), stretches.lengths.max())
        if total <= most:
            return cls(cut(stretches.spans, int(total), least), sfreq)
        parts = cut(stretches.spans, round(min(20 * sfreq, most / _PIECES)), least)
        count = round(len(parts) * most / np.diff(parts).sum())
        return cls(spread(parts, max(count, _PIECES)), sfreq)

    def is_small(self, n_rows: int) -> bool:
        """Tell whether so many channels of it take no more memory than is allowed."""
        return self.spans[-1][1] <= 1.1 * _most_samples(n_rows, self.sfreq)

    @property
    def spans(self) -> list[Span]:
        """Where each piece lies in the excerpt."""
        return list(pairwise(np.cumsum([0, *np.diff(self.pieces)[:, 0]]).tolist()))

    def locate(self, samples: Array) -> tuple[Array, Array]:
        """Flag the samples of the recording that it holds, and say where they lie."""
        bounds = np.array(self.pieces)
        piece = (bounds[:, 0].searchsorted(samples, "right") - 1).clip(0)
        inside = (samples >= bounds[piece, 0]) & (samples < bounds[piece, 1])
        return inside, (samples - bounds[piece, 0] + np.array(self.spans)[piece, 0])[
            inside
        ]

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
        out = np.empty(courses.shape, courses.dtype)
        rows, filtered = np.atleast_2d(courses), np.atleast_2d(out)

        def one(some: Span) -> None:
            at = slice(*some)
            filtered[at] = band_pass(rows[at], self.spans, self.sfreq, low, high)

        for_each(one, pieces([(0, len(rows))], rows.shape[1]))
        return out
