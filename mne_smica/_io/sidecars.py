"""The sidecars of a cleaned recording: its source's, with the marks of the cleaning."""

import json
import re
import shutil
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np

from mne_smica._io.bids import applying, base_name, import_bids, is_own
from mne_smica._io.text import read_text
from mne_smica._recording.head import head_sphere

Table = list[dict[str, str]]


def read_tsv(path: Path) -> tuple[list[str], Table]:
    """Return the columns and rows of a BIDS table, with each cell as it is written."""
    text = read_text(path, exact=True)
    header, *lines = [line.split("\t") for line in text.split("\n") if line] or [[]]
    return header, [dict(zip(header, line, strict=False)) for line in lines]


def write_tsv(path: Path, columns: list[str], rows: Table) -> None:
    """Write one, with any new columns at the end."""
    columns = list(dict.fromkeys([*columns, *(key for row in rows for key in row)]))
    lines = [columns, *([row.get(key, "n/a") for key in columns] for row in rows)]
    text = "".join(
        "\t".join(re.sub(r"[\t\r\n]", " ", c) for c in line) + "\n" for line in lines
    )
    path.write_text(text, "utf-8", newline="")


def _generated(raw: Any, source: Path, folder: Path) -> dict[str, Path]:
    """Have MNE-BIDS describe a recording. Return the files by their endings."""
    bids = import_bids()
    where = bids.get_bids_path_from_fname(source, check=False)
    where.update(root=folder, description=None, extension=None, split=None, check=False)
    short = mne.io.RawArray(np.zeros((len(raw.ch_names), 2)), raw.info.copy())
    montage = short.get_montage() if where.datatype == "eeg" else None
    if montage is not None and montage.get_positions()["nasion"] is None:
        # BIDS wants the landmarks that define head coordinates, so a sphere's stand in.
        r, places = head_sphere(raw.info)[1], montage.get_positions()["ch_pos"]
        marks = {"nasion": (0, r, 0), "lpa": (-r, 0, 0), "rpa": (r, 0, 0)}
        short.set_montage(
            mne.channels.make_dig_montage(places, **marks, coord_frame="head")
        )
    short.save(folder / "short_raw.fif")
    form = "FIF" if where.datatype == "meg" else "BrainVision"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of units and formats that nobody will see
        written = bids.write_raw_bids(
            mne.io.read_raw(folder / "short_raw.fif", allow_maxshield="yes"),
            where,
            format=form,
            verbose="error",
        )
    return {path.name.rsplit("_")[-1]: path for path in written.directory.iterdir()}


def _with_marks(
    events: Path | None, marks: mne.Annotations, sfreq: float
) -> tuple[list[str], Table]:
    """Return the events with a row for each mark, each where its onset belongs."""
    columns, rows = read_tsv(events) if events else (["onset", "duration"], [])
    # MNE-BIDS names events by the first of these that a table has.
    label = next(
        (c for c in ("trial_type", "stim_type", "value") if c in columns), "trial_type"
    )
    for mark in marks:
        row = {key: f"{mark[key]:.6f}" for key in ("onset", "duration")}
        row[label] = mark["description"]
        if "sample" in columns:
            row["sample"] = str(round(mark["onset"] * sfreq))
        if names := mark.get("ch_names"):
            row["channel"] = ",".join(names)
        later = (
            i for i, old in enumerate(rows) if _number(old["onset"]) > mark["onset"]
        )
        rows.insert(next(later, len(rows)), row)
    return columns, rows


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def write_sidecars(
    raw: Any,
    source: Path,
    root: Path,
    base: Path,
    changes: Mapping[str, Mapping[str, str]],
    marks: mne.Annotations,
) -> Iterator[Path]:
    """Write and yield the files that start with ``base``, and any new positions.

    ``changes`` are the cells that differ in each channel's row, and ``marks`` the new
    annotations, timed from the first sample.
    """
    files, kind = applying(source, root), source.parent.name
    nearest = {path.name.rsplit("_")[-1]: path for path in files}
    target = {
        e: base.with_name(f"{base.name}_{e}")
        for e in ("channels.tsv", "events.tsv", f"{kind}.json")
    }
    fields: dict[str, Any] = {}
    with TemporaryDirectory(dir=base.parent) as folder:
        placing = raw.info["dig"] and kind == "eeg"
        wanted = ["electrodes.tsv", "coordsystem.json"] * bool(
            placing and "electrodes.tsv" not in nearest
        )
        lacking = {*wanted, "channels.tsv", f"{kind}.json"} - set(nearest)
        made = _generated(raw, source, Path(folder)) if lacking else {}
        for ending in set(wanted) & set(made):
            yield Path(shutil.copyfile(made[ending], base.with_name(made[ending].name)))
        columns, rows = read_tsv((made | nearest)["channels.tsv"])
        own = [path for path in files if path.name.rsplit("_")[-1] == f"{kind}.json"]
        for path in own or [made[f"{kind}.json"]]:  # the nearer a file, the later
            fields |= json.loads(read_text(path, exact=True))
    if not own:
        fields["RecordingDuration"] = raw.times[-1]
    target[f"{kind}.json"].write_text(
        json.dumps(fields, indent=4, ensure_ascii=False) + "\n", "utf-8"
    )
    default = {"status": "good"} if any("status" in c for c in changes.values()) else {}
    rows = [
        row
        | {k: row.get(k, v) for k, v in default.items()}
        | dict(changes.get(row["name"], {}))
        for row in rows
    ]
    write_tsv(target["channels.tsv"], columns, rows)
    if len(marks):
        if "events.tsv" not in nearest:  # a table would hide the file's own events
            marks = raw.annotations.copy()
            marks.onset -= raw.first_time
        write_tsv(
            target["events.tsv"],
            *_with_marks(nearest.get("events.tsv"), marks, raw.info["sfreq"]),
        )
    for path in (path for path in files if is_own(path, source)):
        copy = base.with_name(_renamed(path, base))
        if not copy.exists():
            shutil.copyfile(path, copy)
        target[copy.name] = copy
    yield from {path for path in target.values() if path.exists()}


def _renamed(path: Path, base: Path) -> str:
    """Give a sidecar the description of the cleaned recording, which comes last."""
    return "_".join(
        [
            base_name(path),
            *re.findall(r"desc-\w+$", base.name),
            path.name.rsplit("_")[-1],
        ]
    )
