"""What a person has decided about one recording, against the automatic marks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from mne_smica._core.blocks import Span
from mne_smica._find.bad_times import Fault, not_within
from mne_smica._recording.clock import Clock

MANUAL = "manual"  #: the cause of a stretch that a person has marked


class Stretch(NamedTuple):
    """A row of the table of stretches. Times count from the first sample."""

    onset: float
    duration: float
    channel: str  #: empty for all
    status: str  #: "bad", "good", or "restore" to put back what was removed
    description: str

    def spans(self, clock: Clock) -> Iterator[Span]:
        """Yield its samples in the Raw, or in each epoch that it touches."""
        start = round(self.onset * clock.sfreq)
        stop = min(round((self.onset + self.duration) * clock.sfreq), clock.n_times)
        while start < stop:
            end = min(stop, (start // clock.length + 1) * clock.length)
            yield start, end
            start = end


@dataclass(frozen=True)
class Edits:
    """The default is no decision at all."""

    components: dict[int, bool] = field(default_factory=dict)  #: whether each goes
    #: Why each channel is bad, or None for one that is good whatever it looks like.
    channels: dict[str, str | None] = field(default_factory=dict)
    stretches: list[Stretch] = field(default_factory=list)

    def spans(self, status: str, clock: Clock) -> list[tuple[Span, str | None]]:
        """Return the spans of one status, each with its channel."""
        return [
            (span, stretch.channel or None)
            for stretch in self.stretches
            if stretch.status == status
            for span in stretch.spans(clock)
        ]

    def restored_seconds(self, clock: Clock) -> float:
        """Return the time in which anything was put back. Overlaps count once."""
        total = end = 0
        for start, stop in sorted(span for span, _ in self.spans("restore", clock)):
            total, end = total + max(stop - max(start, end), 0), max(stop, end)
        return total / clock.sfreq

    def added(self, clock: Clock) -> list[Fault]:
        """Return the stretches that were marked as bad."""
        return [Fault(span, MANUAL, name) for span, name in self.spans("bad", clock)]

    def revised(self, faults: Iterable[Fault], clock: Clock) -> list[Fault]:
        """Drop the faults that lie mostly in a stretch that was marked as good."""
        return not_within(faults, self.spans("good", clock))
