"""Copies of the files that a person has edited, before a rerun replaces them."""

import shutil
from itertools import count
from pathlib import Path

from mne_smica._clean.review import Review
from mne_smica._report.forms import TABLES
from mne_smica._study.records import Record, digest

EDITABLE = (".tsv", ".json")


def _keep(path: Path, folder: Path) -> str:
    copies = (folder / f"{path.stem}.edited-{n}{path.suffix}" for n in count(1))
    copy = next(copy for copy in copies if not copy.exists())
    shutil.copy2(path, copy)
    return copy.name


def _is_changed(path: Path, name: str, record: Record) -> bool:
    if name.endswith(TABLES["components"]):
        return bool(digest(path) != record.get("table"))
    if name in record.get("written", {}):
        return bool(digest(path) != record["written"][name])
    return record.get("sizes", {}).get(name) not in (None, path.stat().st_size)


def keep_edits(
    stem: Path, old: Record, review: Review, same_samples: bool
) -> list[str]:
    """Copy each file whose edits would be lost. Return a note on each."""
    notes, folder = [], stem.parent
    tables = {stem.name + ending: table for table, ending in TABLES.items()}
    for name in dict.fromkeys(
        [stem.name + TABLES["components"], *old.get("outputs", ())]
    ):
        path, table = folder / name, tables.get(name)
        if not (path.is_file() and name.endswith(EDITABLE)):
            continue
        if table == "components":
            why = "The components were fitted anew." * (review.saved_fit is None)
        elif table:
            why = "The samples have changed." * (not same_samples)
        else:  # of a sidecar, only the channels' states are read
            why = f"{path.name} was written anew."
        if why and (
            _is_changed(path, name, old) or old.get("decisions", {}).get(table)
        ):
            notes.append(f"{why} The edited file is kept as {_keep(path, folder)}.")
    return notes
