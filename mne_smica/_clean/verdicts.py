"""What the measures before and after cleaning amount to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mne_smica._clean.checking import Gauge

# For each kind: the label of its components, and the share left that draws a warning.
_KINDS = {
    "blink": ("eog", 0.3),
    "eye movement": ("eog", 0.5),
    "heart": ("ecg", 0.5),
    "muscle": ("muscle", 0.7),
    "line": ("line", 0.5),
}


class Reading(NamedTuple):
    """One artifact's amplitude before and after, summed over its events."""

    kind: str
    found: str
    strong: bool
    before: float
    after: float

    @classmethod
    def of(cls, gauge: Gauge, before: float, after: float) -> "Reading":
        """Keep two sizes of a gauge."""
        count = np.sqrt(1 if gauge.events is None else len(gauge.events))
        return cls(gauge.kind, gauge.found, gauge.strong, count * before, count * after)

    @property
    def label(self) -> str:
        """The label of the components that hold such an artifact."""
        return _KINDS[self.kind][0]

    @property
    def left(self) -> float:
        """The share of its amplitude that is left."""
        return self.after / self.before

    def verdict(self, removed: bool) -> str | None:
        """Put it into words, if it is strong and too much of it stays."""
        if not self.strong or self.left <= _KINDS[self.kind][1]:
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
