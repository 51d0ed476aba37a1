"""What the measures before and after cleaning amount to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mne_smica._kinds.kind import Measure


class Reading(NamedTuple):
    """One artifact's amplitude before and after, summed over its events."""

    label: str
    kind: str
    found: str
    most_left: float
    before: float
    after: float

    @classmethod
    def of(cls, measure: Measure, before: float, after: float) -> "Reading":
        """Keep two sizes of one measure."""
        label, kind, found, _, most_left, events, *_ = measure
        count = np.sqrt(1 if events is None else len(events))
        return cls(label, kind, found, most_left, count * before, count * after)

    @property
    def left(self) -> float:
        """The share of its amplitude that is left."""
        return self.after / self.before

    def verdict(self, removed: bool) -> str | None:
        """Put it into words, if too much of it stays."""
        if self.left <= self.most_left:
            return None
        why = "Look at the components" if removed else "No component was marked for it"
        remedy = "a notch filter" if self.kind == "line" else "mark those times as BAD"
        return (
            f"The data show {self.found}, and {self.left:.0%} of this {self.kind} "
            f"artifact is left. {why}: try more components, or {remedy}."
        )


def left_of(label: str, readings: Sequence[Reading]) -> float:
    """Return the share that is left of all kinds under a label, or NaN for none."""
    sizes = np.array([(r.before, r.after) for r in readings if r.label == label])
    if not sizes.size:
        return np.nan
    before, after = np.linalg.norm(sizes, axis=0)
    return float(after / before)
