"""BrainVision's markers, of which pybv writes only three types, and writing."""

import re
from pathlib import Path

from mne.io import BaseRaw
from mne.io.constants import FIFF

from mne_smica._io.events import Event, events_of
from mne_smica._io.text import read_text
from mne_smica._mne_private import samples_of
from mne_smica._recording.channels import channel_types
from mne_smica._recording.joins import is_join

_HEADER = """Brain Vision Data Exchange Marker File, Version 1.0

[Common Infos]
Codepage=UTF-8
DataFile={}

[Marker Infos]
"""


def marker(text: str) -> tuple[str, str]:
    """Return the type and description of an annotation's marker.

    MNE reads a marker as the two with a slash between, and rejects only what begins
    with "bad". So a text with a slash comes back as it was, and a BAD span stays one.
    """
    if "/" in text:
        kind, _, rest = text.partition("/")
        return kind, rest
    if text.lower().startswith("bad"):
        return "Bad Interval", text
    return "New Segment" if is_join(text) else "Comment", text


def spelling(text: str) -> str:
    """Return the name under which MNE reads an annotation back."""
    return "/".join(marker(text))


def named_in_header(path: Path) -> list[Path]:
    """Return the files that a header names. Any other kind of file names none."""
    if path.suffix.lower() != ".vhdr":
        return []
    names = re.findall(r"(?m)^(?:Data|Marker)File=(.+?)\s*$", read_text(path))
    return [path.parent / name for name in names]


def first_pause(path: Path, raw: BaseRaw) -> list[Event]:
    """Return a pause that is the first marker, which MNE takes for the start."""
    files = [
        f for f in named_in_header(path) if f.suffix.lower() == ".vmrk" and f.is_file()
    ]
    first = re.search(
        r"(?m)^Mk\d+=([^,]*),([^,]*),(\d+)", read_text(files[0]) if files else ""
    )
    if not first or first[1] != "New Segment" or not 1 < int(first[3]) <= raw.n_times:
        return []
    return [Event((int(first[3]) - 1) / raw.info["sfreq"], 0, f"{first[1]}/{first[2]}")]


def in_microvolts(raw: BaseRaw) -> list[bool]:
    """Flag the channels that are written in µV. The others keep their numbers."""
    pairs = zip(raw.info["chs"], channel_types(raw.info), strict=True)
    return [ch["unit"] == FIFF.FIFF_UNIT_V and kind != "stim" for ch, kind in pairs]


def _markers(raw: BaseRaw) -> list[str]:
    sfreq, n, date = raw.info["sfreq"], int(raw.n_times), raw.info["meas_date"]
    # Readers take the first segment for the start of the recording, and no event.
    lines = ["New Segment,,1,1,0" + (f",{date:%Y%m%d%H%M%S%f}" if date else "")]
    for onset, duration, text, names in events_of(raw):
        first = min(max(round(onset * sfreq), 0), n - 1)
        size = max(min(round((onset + duration) * sfreq), n) - first, 0)
        channel = raw.ch_names.index(names[0]) + 1 if len(names) == 1 else 0
        words = [re.sub(r"[\r\n]", " ", x).replace(",", r"\1") for x in marker(text)]
        lines.append(",".join(map(str, [*words, first + 1, size, channel])))
    return [f"Mk{number}={line}\n" for number, line in enumerate(lines, 1)]


def write_brainvision(raw: BaseRaw, path: Path) -> None:
    """Write the header, the samples and the markers."""
    import pybv

    pybv.write_brainvision(
        data=samples_of(raw),
        sfreq=raw.info["sfreq"],
        ch_names=raw.ch_names,
        fname_base=path.stem,
        folder_out=path.parent,
        resolution=1.0,
        unit=["µV" if flag else "n/a" for flag in in_microvolts(raw)],
    )
    text = _HEADER.format(path.with_suffix(".eeg").name) + "".join(_markers(raw))
    path.with_suffix(".vmrk").write_text(text, "utf-8", newline="\n")
