"""What the measures before and after cleaning amount to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mne_smica._artifacts.kind import Measure
from mne_smica._check.survey import NEAR, Survey

MOSTLY_LEFT = 0.5  #: of an artifact's amplitude
TIME_LOCKED = ("eog", "ecg")  #: the kinds that come as events


class ArtifactSize(NamedTuple):
    """One artifact's amplitude before and after, summed over its events."""

    label: str
    kind: str
    found: str
    before: float
    after: float

    @classmethod
    def of(cls, measure: Measure, before: float, after: float) -> "ArtifactSize":
        """Keep two sizes of one measure."""
        label, kind, found, _, events, *_ = measure
        count = np.sqrt(1 if events is None else len(events))
        return cls(label, kind, found, count * before, count * after)

    @property
    def left(self) -> float:
        """The share of its amplitude that is left."""
        return self.after / self.before


def left_of(label: str, readings: Sequence[ArtifactSize]) -> float:
    """Return the share that is left of all kinds under a label, or NaN for none."""
    sizes = np.array([(r.before, r.after) for r in readings if r.label == label])
    if not sizes.size:
        return np.nan
    before, after = np.linalg.norm(sizes, axis=0)
    return float(after / before)


def size_of_lines(
    lines: Sequence[float], before: Sequence[Survey], after: Sequence[Survey]
) -> list[ArtifactSize]:
    """Measure some lines in the spectra that also give ``residual_line``."""
    # Lines that lie close together share one stretch of the spectrum.
    apart = [
        f for k, f in enumerate(lines) if all(abs(f - g) > NEAR for g in lines[:k])
    ]
    was, now = (
        sum(
            survey.line_power(freq) / first.background
            for first, survey in zip(before, surveys, strict=True)
            for freq in apart
        )
        for surveys in (before, after)
    )
    words = f"lines at {', '.join(f'{freq:.1f}' for freq in lines[:5])} Hz"
    return [ArtifactSize("line", "line", words, was**0.5, now**0.5)] * bool(was)
