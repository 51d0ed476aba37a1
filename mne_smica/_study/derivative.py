"""A BIDS derivative: each recording's place in it, and the files that all share."""

import json
import os
import shutil
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from mne_smica import __version__
from mne_smica._check.edits import MANUAL
from mne_smica._check.record import Cleaning
from mne_smica._io.atomic import atomic
from mne_smica._io.bids import DESCRIPTION, REVIEW, applying, base_name, is_own
from mne_smica._io.export import FORMATS, write_recording
from mne_smica._io.recordings import own_annotations
from mne_smica._io.sidecars import read_tsv, write_sidecars, write_tsv
from mne_smica._io.text import read_text
from mne_smica._study.records import Record

_IGNORED = (REVIEW, "smica_*")  # the validator heeds no pattern that ends in a slash


def target_of(source: Path, root: Path, desc: str) -> PurePosixPath:
    """Return the path of a cleaned recording in its dataset, up to its suffix."""
    name = base_name(source) + f"_desc-{desc}" * (desc != "none")
    return PurePosixPath(source.parent.relative_to(root).as_posix(), name)


def _channel_changes(
    cleaning: Cleaning, names: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """Return the cells that differ from the source's, by the source's names."""
    states = {
        n: ("good", "marked as good on review")
        for n, why in cleaning.edits.channels.items()
        if why is None
    }
    states |= {name: ("bad", why) for name, why in cleaning.bad.items()}
    states |= {
        name: (
            "good",
            f"interpolated, as it was bad: {cleaning.bad.get(name, 'marked')}",
        )
        for name in cleaning.interpolated
    }
    return {
        names.get(name, name): {"status": status, "status_description": why}
        for name, (status, why) in states.items()
    }


def write_derivative(
    raw: Any,
    cleaning: Cleaning,
    source: Path,
    root: Path,
    base: Path,
    form: str,
    names: Mapping[str, str],
) -> tuple[list[Path], list[str]]:
    """Write a cleaned recording and its own sidecars. Return them, and any notes.

    ``names`` gives the source's name of each channel that had to be renamed.
    """
    base.parent.mkdir(parents=True, exist_ok=True)
    changes = _channel_changes(cleaning, names)
    for new, old in names.items() if form == "fif" else ():
        changes[old] = {**changes.get(old, {}), "name": new}
    added = [
        fault._replace(
            channel=fault.channel
            and (
                fault.channel
                if form == "fif"
                else names.get(fault.channel, fault.channel)
            )
        )
        for fault in cleaning.faults
        if cleaning.annotated or fault.cause in (MANUAL, "FLAT", "NAN")
    ]
    marks = replace(cleaning.clock, onsets=np.zeros(1), orig_time=None).annotations(
        f.row for f in added
    )
    # The events of the table have names, and other programs want the file's own codes.
    raw.set_annotations(None)
    for notes in own_annotations(source), marks:
        raw.annotations.append(
            notes.onset + raw.first_time,
            notes.duration,
            notes.description,
            notes.ch_names,
        )
    path = base.with_name(f"{base.name}_{source.parent.name}{FORMATS[form][1]}")
    sidecars = sorted(write_sidecars(raw, source, root, base, changes, marks))
    files, notes = write_recording(raw, path, form, True)
    return files + sidecars, notes


def _copy(source: Path, copy: Path) -> None:
    """Copy a file, unless its copy is there and no older."""
    if source.is_file() and not (
        copy.exists() and copy.stat().st_mtime >= source.stat().st_mtime
    ):
        copy.parent.mkdir(parents=True, exist_ok=True)
        with atomic(copy) as partial:
            shutil.copyfile(source, partial)


def _describe(root: Path, out: Path) -> None:
    """Write the files at the top, unless they are there."""
    try:
        own = dict(json.loads(read_text(root / DESCRIPTION)))
    except (ValueError, TypeError):
        own = {}
    description = {key: own[key] for key in own if key != "DatasetDOI"} | {
        "Name": f"{own.get('Name', root.name)}, cleaned with mne-smica",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "mne-smica", "Version": __version__}],
        "SourceDatasets": [{"URL": root.as_uri()}],
    }
    ignore = out / ".bidsignore"
    lines = read_text(ignore).splitlines() if ignore.exists() else []
    texts = {
        DESCRIPTION: json.dumps(description, indent=2),
        "README": f"Cleaned with mne-smica. Fits and reports are in {REVIEW}/.\n",
    }
    texts = {name: text for name, text in texts.items() if not (out / name).exists()}
    if missing := [line for line in _IGNORED if line not in lines]:
        lines = [line for line in lines if line != f"{REVIEW}/"] + missing
        texts[ignore.name] = "".join(f"{line}\n" for line in lines)
    for name, text in texts.items():
        with atomic(out / name) as partial:
            partial.write_text(text, "utf-8")


def _write_scans(table: Path, copy: Path, outputs: Mapping[Path, list[Path]]) -> None:
    """List the cleaned recordings with the dates and other cells of their sources."""
    columns, rows = read_tsv(table)
    rows = [
        row | {"filename": path.relative_to(copy.parent).as_posix()}
        for row in rows
        for path in outputs.get(table.parent / row.get("filename", ""), ())
    ]
    if rows:
        with atomic(copy) as partial:
            write_tsv(partial, columns, rows)


def write_shared(root: Path, out: Path, records: Iterable[Record]) -> None:
    """Write the files that no recording has alone, for all that have been cleaned."""
    _describe(root, out)
    outputs: dict[Path, list[Path]] = defaultdict(list)
    shared: set[Path] = set()
    for record in records:
        source = Path(record.get("input", ""))
        if "version" not in record or not (
            source.is_relative_to(root) and source.exists()
        ):
            continue
        paths = [
            Path(os.path.normpath(out / REVIEW / name)) for name in record["outputs"]
        ]
        outputs[source] = [
            p
            for p in paths
            if p.suffix == paths[0].suffix
            and p.parent == paths[0].parent
            and p.stem.endswith(source.parent.name)
        ]
        for path in applying(source, root):
            shared |= set() if is_own(path, source) else {path}
            if path.name.endswith("events.tsv"):
                files = {row.get("stim_file", "n/a") for row in read_tsv(path)[1]}
                shared |= {
                    root / "stimuli" / name
                    for name in files
                    if ".." not in name and not Path(name).is_absolute()
                }
    for path in sorted(shared):
        if path.name.endswith("_scans.tsv"):
            _write_scans(path, out / path.relative_to(root), outputs)
        else:
            _copy(path, out / path.relative_to(root))
