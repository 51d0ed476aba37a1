"""All of a recording that cleaning must pass on unchanged, and where a file differs."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
from mne.io import BaseRaw

from mne_smica._io.events import Event, events_of
from mne_smica._recording.channels import quoted
from mne_smica._recording.head import without_position
from mne_smica._recording.joins import joins


@dataclass(frozen=True)
class Description:
    """One Raw or Epochs, without its samples."""

    names: list[str]
    types: list[str]
    bads: set[str]
    placed: set[str]  #: the channels that have a position
    projectors: list[str]  #: those that have not been applied
    date: datetime | None
    sfreq: float
    n_times: int  #: of the Raw, or of an epoch
    events: list[Event] = field(default_factory=list)
    joins: frozenset[int] = frozenset()
    conditions: list[str] = field(default_factory=list)  #: of each epoch
    tmin: float = 0.0
    #: What else Epochs have, by its name in words.
    extras: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, inst: Any) -> "Description":
        """Describe a recording."""
        info, own = inst.info, dict[str, Any]()
        if isinstance(inst, BaseRaw):
            own.update(n_times=int(inst.n_times), events=events_of(inst))
            own.update(joins=joins(inst) - {0, inst.n_times})
        else:
            names = {code: name for name, code in inst.event_id.items()}
            own.update(n_times=len(inst.times), tmin=inst.tmin)
            own["conditions"] = [names.get(code, "") for code in inst.events[:, 2]]
            own["extras"] = {
                "the epochs' times in the recording": inst.events[:, 0].tolist(),
                "the conditions' numbers": inst.events[:, 2].tolist(),
                "the metadata": inst.metadata is not None,
                "the annotations": len(inst.annotations or ()),
            }
        return cls(
            list(info.ch_names),
            info.get_channel_types(),
            set(info["bads"]),
            set(info.ch_names) - set(without_position(info, range(info["nchan"]))),
            [proj["desc"] for proj in info["projs"] if not proj["active"]],
            info["meas_date"],
            info["sfreq"],
            **own,
        )


def lost_events(
    wanted: Description, found: Description, spelling: Callable[[str], str] = str
) -> list[Event]:
    """Return the events that a file lacks, or has with another name or time.

    ``spelling`` gives the name under which the file's format should return an event.
    """
    # A format may round to a sample, and FIF keeps times in single precision.
    tolerance = 0.51 / wanted.sfreq + 2e-7 * wanted.n_times / wanted.sfreq
    end, by_text = wanted.n_times / wanted.sfreq, defaultdict(list)
    for event in found.events:
        by_text[event.text].append(
            (event.onset, min(event.onset + event.duration, end))
        )
    times, lost = {text: np.array(rows) for text, rows in by_text.items()}, []
    for event in wanted.events:
        own = np.array([event.onset, min(event.onset + event.duration, end)])
        theirs = times.get(spelling(event.text), np.empty((0, 2)))
        is_same = (np.abs(theirs - own) <= [tolerance, 2 * tolerance]).all(axis=1)
        if is_same.any():
            theirs[is_same.argmax()] = np.nan  # It answers for one event only.
        else:
            lost.append(event)
    return lost


def lost_joins(wanted: Description, found: Description) -> set[int]:
    """Return the joins that a file lacks."""
    return set(wanted.joins - {at + step for at in found.joins for step in (-1, 0, 1)})


def differences(
    wanted: Description, found: Description, spelling: Callable[[str], str] = str
) -> Iterator[str]:
    """Name each thing that a file with the right channels does not hold."""
    if events := lost_events(wanted, found, spelling):
        texts = quoted(list(dict.fromkeys(event.text for event in events)))
        yield f"{len(events)} events as they were ({texts})"
    if missing := lost_joins(wanted, found):
        yield f"{len(missing)} joins, the first at {min(missing) / wanted.sfreq:g} s"
    if wanted.conditions != found.conditions:
        yield "the epochs' conditions"
    if abs(wanted.tmin - found.tmin) > 0.5 / wanted.sfreq:
        yield "the epochs' time of zero"
    yield from (k for k, v in wanted.extras.items() if v != found.extras.get(k))
    if found.n_times != wanted.n_times:
        yield f"the length (it has {found.n_times} samples, and not {wanted.n_times})"
    if not np.isclose(found.sfreq, wanted.sfreq, rtol=1e-7, atol=0):
        yield f"the exact rate (it has {found.sfreq:.8g} Hz)"
    if wanted.bads != found.bads:
        bad = [name for name in wanted.names if name in wanted.bads]
        yield f"which channels are bad ({', '.join(bad)})"
    if wanted.types != found.types:
        yield "the channels' types"
    if any(e.channels for e in wanted.events) and not any(
        e.channels for e in found.events
    ):
        yield "the channels of annotations"
    if wanted.placed - found.placed:
        yield "the electrodes' positions"
    if projectors := [
        name for name in wanted.projectors if name not in found.projectors
    ]:
        yield f"the projectors that were not applied ({quoted(projectors)})"
    if wanted.date and not (
        found.date and abs(wanted.date - found.date).total_seconds() < 1
    ):
        yield "the date"
