"""Which step of the removal took most at some time, and how a person can stop it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mne_smica._artifacts.choice import Plan
from mne_smica._artifacts.record import Removal
from mne_smica._core.blocks import Span
from mne_smica._ica.smica import SmicaICA

_STEPS = {
    "events": "the removal of the eyes",
    "beats": "the removal of the heartbeat",
    "muscle": "the removal of muscle",
    "lines": "the removal of lines",
    "always": "the subtraction",
    "sensors": "the repair of single sensors",
}


def numbered(components: Sequence[int]) -> str:
    """Name some components, so that their numbers cannot pass for a count."""
    listed = ", ".join(map(str, components))
    return f"component{'s' * (len(components) > 1)} {listed}" if listed else "none"


class Takers(NamedTuple):
    """The record of a removal, and the components behind each of its steps."""

    removal: Removal | None
    plan: Plan

    @classmethod
    def of(cls, ica: SmicaICA) -> "Takers":
        """Read what a fit has just removed."""
        return cls(ica._removal, Plan(ica.exclude, ica.labels_, True, {}, False))

    @property
    def is_recorded(self) -> bool:
        """Whether the components went by steps of their own, and not linearly."""
        steps = set() if self.removal is None else set(self.removal.power)
        return bool(steps - {"sensors"}) or not self.plan.exclude

    def main(self, spans: Sequence[Span], channels: Sequence[str]) -> str:
        """Return the step that took the most power from some channels in some spans."""
        if (
            (removal := self.removal) is None
            or not self.is_recorded
            or not removal.power
        ):
            return "always"
        cells = np.zeros(removal.n_cells * len(removal.clock.onsets), bool)
        for start, stop in spans:
            cells[removal.cell(start) : removal.cell(stop - 1) + 1] = True
        at = np.ix_(np.isin(removal.names, channels), cells)
        return max(removal.power, key=lambda step: removal.power[step][at].sum())

    def components(self, label: str) -> list[int]:
        """Return the components that went for one kind of artifact."""
        return [k for k in self.plan.exclude if k in self.plan.labels.get(label, ())]

    def _behind(self, step: str) -> list[int]:
        steps, exclude = set(step.split("+")), self.plan.exclude
        own = [
            k for k in exclude if steps & set(self.plan.estimators(k) or ["sensors"])
        ]
        return own if own or step != "always" else list(exclude)

    def words(self, step: str) -> str:
        """Name a step, with its components."""
        names, own = (
            " and ".join(_STEPS[s] for s in step.split("+")),
            self._behind(step),
        )
        return names + f" ({numbered(own)})" * bool(own)

    def remedy(self, step: str) -> str:
        """Say what took a signal, and how to keep it."""
        own = self._behind(step)
        ways = [f"keep {numbered(own)}"] * bool(own)
        ways += ["switch the repair off"] * ("sensors" in step)
        ways += ["leave 'line' out of the kinds"] * (step == "lines")
        ways = ways or ["leave that kind out"]
        remedy = " or ".join(ways)
        return f"Most went by {self.words(step)}. If it is the brain's, {remedy}."
