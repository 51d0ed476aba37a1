"""Whether an earlier version has changed the events of a recording that it cleaned."""

from dataclasses import replace
from pathlib import Path

from mne.io import BaseRaw

from mne_smica._io.description import Description, lost_events, lost_joins
from mne_smica._io.edf import read_pauses
from mne_smica._io.events import events_of, triggers
from mne_smica._io.export import FORMATS, quietly, spelling
from mne_smica._io.recordings import read_bids, read_file, read_recording
from mne_smica._recording.joins import is_join
from mne_smica._study.records import Record

_CODES = (
    "Its earlier output was written again, as version 0.2 renumbered the event codes "
    "and lost fields of the sidecars. Repeat any analysis that used those."
)
_EVENTS = (
    "Its earlier output was written again, as that version had changed its events, BAD "
    "marks or joins. Repeat any analysis that used those."
)


def _has_other_events(source: Path, output: Path, derivative: Path | None) -> bool:
    inst, written = read_recording(source)[0], read_file(output, allow_maxshield=True)
    wanted, found = Description.of(inst), Description.of(written)
    form = next(key for key, one in FORMATS.items() if one.ending == output.suffix)
    if not isinstance(inst, BaseRaw):  # Some may have been dropped.
        return bool(set(found.conditions) - set(wanted.conditions))
    if read_pauses(source) is not None and wanted.joins:
        return True
    if any(event.text.lower().startswith("comment/bad") for event in found.events):
        return True
    if derivative is None:
        events = wanted.events + (triggers(inst) if form != "fif" else [])
        wanted = replace(wanted, events=events)
        return bool(
            lost_events(wanted, found, spelling(form)) or lost_joins(wanted, found)
        )
    own, listed = read_file(source, allow_maxshield=True), read_bids(output, derivative)
    in_table = {event.text for event in events_of(inst)} - {
        e.text for e in events_of(own)
    }
    return bool(
        lost_events(Description.of(own), found, spelling(form))
        or in_table - set(listed.annotations.description)
        # The cleaning may not have heeded a join that only the file's markers showed.
        or any(is_join(event.text) for event in events_of(own))
    )


def why_written_again(record: Record, source: Path, folder: Path, in_bids: bool) -> str:
    """Return the note for an output that is wrong, or nothing for one that is right."""
    if not record.get("outputs") or record.get("read_back"):
        return ""
    if in_bids and "version" not in record:
        return _CODES
    output = (folder / record["outputs"][0]).resolve()
    try:
        with quietly():
            differs = _has_other_events(
                source, output, folder.parent if in_bids else None
            )
    except (OSError, ValueError):  # Then there is no telling, and it is written anew.
        return _EVENTS * output.exists()
    return _EVENTS * differs
