"""The record of one input: what it was, how it was cleaned, and what was written."""

import json
import os
import sys
from collections.abc import Iterable
from hashlib import file_digest
from pathlib import Path
from typing import Any

from tqdm import tqdm

from mne_smica._io.bids import bids_root, bids_sidecars, has_bids
from mne_smica._io.recordings import companions

RECORD = "_smica.json"  #: claims a name for an input, and says when it is done
Record = dict[str, Any]
STATES = ("failed", "unfinished", "unusable", "doubtful", "good", "cleaned")


def say(text: str) -> None:
    """Print above the progress bar, with no control codes from names in files."""
    tqdm.write("".join(c if c.isprintable() else " " for c in text), file=sys.stderr)


def load(path: Path) -> Record:
    """Read a record. One that is missing or damaged is empty."""
    try:
        record = json.loads(path.read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def load_all(folder: Path) -> dict[Path, Record]:
    """Read the records of a folder, in the order of their names."""
    return {path: load(path) for path in sorted(folder.glob(f"*{RECORD}"))}


def state(record: Record) -> str:
    """Return one of the `STATES`. Version 0.2 had no verdict but "cleaned"."""
    if record.get("status") != "cleaned":
        return "failed" if record.get("status") == "failed" else "unfinished"
    if "quality" in record:
        return str(record["quality"]["state"])
    doubts = record.get("doubts") or record.get("bad_channels")
    return "doubtful" if doubts or not record.get("converged") else "cleaned"


def reasons(record: Record) -> list[str]:
    """Return the reasons for that state."""
    if record.get("error"):
        return [record["error"]]
    return list(record.get("quality", {}).get("reasons", record.get("doubts", ())))


def number(record: Record, key: str) -> float:
    """Return one number of the quality, or NaN."""
    value = record.get("quality", {}).get(key)
    return float("nan" if value is None else value)


def version(record: Record) -> str:
    """Return the version that cleaned a recording."""
    return str(
        record.get("version", "0.2 or earlier" * (record.get("status") == "cleaned"))
    )


def digest(path: Path) -> str:
    """Return a hash of a file's contents."""
    with path.open("rb") as file:
        return file_digest(file, "sha256").hexdigest()


def _stamps(paths: Iterable[Path]) -> list[list[int]]:
    stats = [path.stat() for path in paths if path.exists()]
    return [[stat.st_size, stat.st_mtime_ns] for stat in stats]


def fingerprint(source: Path, parts: list[Path]) -> Record:
    """Return what tells whether the files of a recording have changed."""
    return {
        "parts": [os.path.relpath(part, source.parent) for part in parts],
        "stamp": _stamps(parts),
        "digests": [digest(part) for part in parts],
    }


def has_contents(record: Record, source: Path, samples_alone: bool = False) -> bool:
    """Tell whether a record is of these very files, wherever they now lie."""
    if "parts" not in record:  # version 0.1 kept the stamps of the likely files alone
        return source.exists() and record.get("stamp") == _stamps(
            [source, *companions(source)]
        )
    parts = [Path(os.path.normpath(source.parent / name)) for name in record["parts"]]
    if samples_alone:
        files = zip(parts, record["digests"], strict=True)
        own = [
            (part, old) for part, old in files if part.suffix not in (".tsv", ".json")
        ]
        return all(part.is_file() and digest(part) == old for part, old in own)
    root = bids_root(source)
    added = set(bids_sidecars(source, root) if root and has_bids() else []) - set(parts)
    stamps = _stamps(parts)
    if added or [size for size, _ in stamps] != [size for size, _ in record["stamp"]]:
        return False
    changed = zip(parts, stamps, record["stamp"], record["digests"], strict=True)
    return all(now == then or digest(part) == old for part, now, then, old in changed)
