"""Reading a recording, and making sense of its channel names."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne

from mne_smica._recording.electrodes import electrode

# Formats such as EDF and EEGLAB's call every channel EEG, and only the name tells.
_TYPES = {
    "eog": r"[vh]?eog|[lr]oc\b",
    "ecg": r"e[ck]g",
    "emg": r"emg",
    "misc": r"resp|s[ap]o2|temp\b|pleth|pulse|gsr|eda\b|trig|marker|status|photic",
}
_COMPANIONS = {".vhdr": (".eeg", ".dat", ".vmrk"), ".set": (".fdt",)}


def companions(path: Path) -> list[Path]:
    """Return the files beside a header that hold its samples and markers."""
    endings = _COMPANIONS.get(path.suffix.lower(), ())
    named = (path.with_suffix(case(s)) for s in endings for case in (str, str.upper))
    return [file for file in named if file.exists()]


@contextmanager
def _in_lower_case(path: Path) -> Iterator[Path]:
    """Yield a header under a lower-case ending, which MNE's readers insist on."""
    lower = path.with_suffix(path.suffix.lower())
    if lower.suffix not in _COMPANIONS:
        yield path
    elif lower.exists() and lower.samefile(path):
        yield lower
    else:
        with TemporaryDirectory() as folder:
            links = {file.name: file for file in path.parent.iterdir()}
            for file in (*companions(path), path):
                links[file.with_suffix(file.suffix.lower()).name] = file
            for name, file in links.items():
                Path(folder, name).symlink_to(file.absolute())
            yield Path(folder, lower.name)


def _read(path: Path) -> Any:
    if path.name.lower().endswith((".fif", ".fif.gz")) and mne.what(path) == "epochs":
        return mne.read_epochs(path, proj=False)
    try:
        return mne.io.read_raw(path, preload=True)
    except TypeError:  # how MNE says that an EEGLAB file holds epochs
        if path.suffix != ".set":
            raise
        return mne.read_epochs_eeglab(path)


def read_recording(path: Path) -> Any:
    """Read a Raw or Epochs, and set the types that its channel names imply."""
    if not path.exists():
        raise FileNotFoundError("There is no such file.")
    with _in_lower_case(path) as readable:
        inst = _read(readable)
    types = {
        channel: kind
        for channel, current in zip(
            inst.ch_names, inst.get_channel_types(), strict=True
        )
        for kind, pattern in _TYPES.items()
        if current == "eeg" and re.match(rf"(eeg\W+)?({pattern})", channel.lower())
    }
    return inst.set_channel_types(types, on_unit_change="ignore")


def find_names(wanted: Iterable[str], inst: Any, option: str) -> list[str]:
    """Return the channels that a user means, however the file spells them."""
    found = []
    for name in wanted:
        matches = [c for c in inst.ch_names if c == name] or [
            c for c in inst.ch_names if electrode(c) == electrode(name)
        ]
        if len(matches) != 1:
            raise ValueError(
                f"{option} names {name!r}, which matches {len(matches)} channels. The "
                f"file has {', '.join(inst.ch_names)}."
            )
        found += matches
    return found


def read_montage(name: str) -> Any:
    """Return a montage by its name or from its file."""
    if Path(name).is_file():
        return mne.channels.read_custom_montage(name)
    return mne.channels.make_standard_montage(name)


def place_electrodes(inst: Any, name: str) -> list[str]:
    """Set positions without renaming channels. Return notes on what had none."""
    montage = read_montage(name)
    known = {electrode(label): label for label in montage.ch_names}
    eeg = [
        inst.ch_names[row] for row in mne.pick_types(inst.info, eeg=True, exclude=())
    ]
    mapping = {known[electrode(c)]: c for c in eeg if electrode(c) in known}
    if not mapping:
        return [f"No channel name is in the montage {name}, so it was not used."]
    places = montage.get_positions()
    places["ch_pos"] = {c: places["ch_pos"][label] for label, c in mapping.items()}
    inst.set_montage(mne.channels.make_dig_montage(**places), on_missing="ignore")
    missing = [c for c in eeg if c not in mapping.values()]
    return [f"Not in the montage: {', '.join(missing)}."] if missing else []
