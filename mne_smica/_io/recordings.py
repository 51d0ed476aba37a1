"""Reading a recording, and making sense of its channel names."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
from mne.io import BaseRaw
from mne.utils import warn

from mne_smica._io.bids import bids_root, bids_sidecars, has_bids, import_bids
from mne_smica._io.text import read_text
from mne_smica._recording.channels import types_by_name
from mne_smica._recording.electrodes import electrode
from mne_smica._recording.size import check_memory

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


def _read_raw(read: Callable[..., Any], path: Path) -> Any:
    """Read, and if the annotations of an EDF are not UTF-8, take them for Latin-1."""
    try:
        return read()
    except Exception as error:  # MNE raises a bare Exception
        if path.suffix.lower() not in (".edf", ".bdf") or "encoding" not in str(error):
            raise
        return read(encoding="latin1")


@contextmanager
def _explained() -> Iterator[None]:
    """Add a remedy to whatever a reader makes of a damaged file."""
    try:
        yield
    except (ImportError, MemoryError, OSError):
        raise
    except Exception as error:
        cause = (str(error) or type(error).__name__).rstrip(".")
        raise ValueError(
            f"The file cannot be read: {cause}. If it is damaged, copy it again."
        ) from error


@_explained()
def _read_bids(path: Path, root: Path) -> Any:
    """Read a recording with what its sidecars say."""
    bids = import_bids()
    where = bids.get_bids_path_from_fname(path, check=False).update(root=root)
    return _read_raw(lambda **extra: bids.read_raw_bids(where, extra or None), path)


@_explained()
def _read(path: Path) -> Any:
    if path.name.lower().endswith((".fif", ".fif.gz")) and mne.what(path) == "epochs":
        return mne.read_epochs(path, proj=False, preload=False)
    try:
        return _read_raw(partial(mne.io.read_raw, path), path)
    except TypeError:  # how MNE says that an EEGLAB file holds epochs
        if path.suffix != ".set":
            raise
        return mne.read_epochs_eeglab(path)


def read_recording(path: Path) -> tuple[Any, list[Path]]:
    """Return a Raw or Epochs with its channels' types, and every file that it is in.

    The samples stay on the disk, if they can.
    """
    if not path.exists():
        raise FileNotFoundError("There is no such file.")
    if path.is_file() and not path.stat().st_size:
        raise ValueError("The file is empty. Copy it again.")
    parts = [path, *companions(path), *_named_in_header(path)]
    if (
        (root := bids_root(path)) is not None
        and (sidecars := bids_sidecars(path, root))
        and has_bids()
    ):
        inst = _read_bids(path, root)
        parts += sidecars
    else:
        if root is not None and not has_bids():
            warn("The BIDS sidecars were not read. That needs: pip install mne-bids")
        with _in_lower_case(path) as readable:
            check_memory(inst := _read(readable))
            if readable != path or path.suffix == ".gz":  # it cannot be read in parts
                inst.load_data()
    names = inst.filenames if isinstance(inst, BaseRaw) else []
    parts += [path.parent / Path(name).name for name in names if name is not None]
    parts += path.rglob("*") if path.is_dir() else split_parts(path)
    inst.set_channel_types(types_by_name(inst.info), on_unit_change="ignore")
    return inst, sorted({part for part in parts if part.is_file()})


def own_annotations(path: Path) -> mne.Annotations:
    """Return those of a file itself, without its sidecars, from its first sample."""
    options = {"allow_maxshield": "yes"} if path.suffix == ".fif" else {}
    raw = _read_raw(partial(mne.io.read_raw, path, verbose="error", **options), path)
    notes = raw.annotations
    return mne.Annotations(
        notes.onset - raw.first_time,
        notes.duration,
        notes.description,
        None,
        notes.ch_names,
    )


def split_parts(path: Path) -> list[Path]:
    """Return the files that continue a FIF file, in either way of naming them."""
    pattern = path.name.replace("_split-01_", "_split-{:02d}_")
    first = 2
    if pattern == path.name:
        escaped = path.name.replace("{", "{{").replace("}", "}}")
        pattern, first = re.sub(r"(\.fif(\.gz)?)$", r"-{}\1", escaped), 1
        if pattern == escaped:
            return []
    names = (path.with_name(pattern.format(number)) for number in count(first))
    return list(takewhile(Path.is_file, names))


def _named_in_header(path: Path) -> list[Path]:
    """Return the files that a BrainVision header names."""
    if path.suffix.lower() != ".vhdr":
        return []
    names = re.findall(r"(?m)^(?:Data|Marker)File=(.+?)\s*$", read_text(path))
    return [path.parent / name for name in names]


def make_names_ascii(inst: Any) -> dict[str, str]:
    """Drop the accents that a FIF file cannot hold. Return each new name's old one."""
    mapping: dict[str, str] = {}
    for name in (name for name in inst.ch_names if not name.isascii()):
        letters = unicodedata.normalize("NFKD", name.replace("ß", "ss"))
        plain = "".join(
            c if c.isascii() else "_" for c in letters if not unicodedata.combining(c)
        )
        while plain in (*inst.ch_names, *mapping.values()):
            plain += "_"
        mapping[name] = plain
    inst.rename_channels(mapping)
    return {new: old for old, new in mapping.items()}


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
