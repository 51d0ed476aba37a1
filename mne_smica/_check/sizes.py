"""What the measures before and after cleaning amount to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mne_smica._artifacts.kind import Measure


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
