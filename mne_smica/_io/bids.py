"""BIDS: recognising a dataset, and writing a derivative of it."""

import json
import re
import warnings
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne

from mne_smica._io.atomic import atomic
from mne_smica._io.text import read_text
from mne_smica._recording.head import head_sphere

DESCRIPTION = "dataset_description.json"
REVIEW = "review"  #: the folder of a derivative that holds all that is not BIDS


def has_bids() -> bool:
    """Tell whether MNE-BIDS is installed."""
    return find_spec("mne_bids") is not None


def import_bids() -> Any:
    """Return MNE-BIDS, or say how to get it."""
    if not has_bids():
        raise ImportError("A BIDS dataset needs MNE-BIDS: pip install mne-bids pybv")
    import mne_bids

    return mne_bids


def entities(path: Path) -> dict[str, str]:
    """Return the keys and values in a file's name."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)(?=_)", path.name))


def bids_root(path: Path) -> Path | None:
    """Return the dataset that a recording is part of, if any."""
    if "sub" in entities(path) and path.parent.name in ("eeg", "meg", "ieeg"):
        return next((p for p in path.parents[2:4] if (p / DESCRIPTION).is_file()), None)
    return None


def bids_sidecars(path: Path, root: Path) -> list[Path]:
    """Return the sidecars that hold for a recording, inherited ones too."""
    endings = (
        "channels.tsv",
        "events.tsv",
        "electrodes.tsv",
        "coordsystem.json",
        f"{path.parent.name}.json",
    )
    own, folders = entities(path), [p for p in path.parents if p.is_relative_to(root)]
    return [
        file
        for folder in folders
        for file in folder.iterdir()
        if file.name.rsplit("_")[-1] in endings
        and all(
            own.get(key) == value or key == "space"
            for key, value in entities(file).items()
        )
    ]


def write_derivative(raw: Any, source: Path, root: Path) -> list[Path]:
    """Write a cleaned recording and its sidecars under an empty root. Return them."""
    bids = import_bids()
    where = bids.get_bids_path_from_fname(source, check=False)
    where.update(
        root=root, description="clean", extension=None, split=None, check=False
    )
    form = "FIF" if where.datatype == "meg" else "BrainVision"
    montage = raw.get_montage() if where.datatype == "eeg" else None
    if montage is not None and montage.get_positions()["nasion"] is None:
        # BIDS wants the landmarks that define head coordinates, so a sphere's stand in.
        r, places = head_sphere(raw.info)[1], montage.get_positions()["ch_pos"]
        marks = {"nasion": (0, r, 0), "lpa": (-r, 0, 0), "rpa": (r, 0, 0)}
        raw.set_montage(
            mne.channels.make_dig_montage(places, **marks, coord_frame="head")
        )
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # of units and formats that the user did not pick
        written = bids.write_raw_bids(
            raw, where, format=form, allow_preload=True, verbose="error"
        )
    return sorted(
        Path(written.directory).iterdir(), key=lambda p: (p != written.fpath, p)
    )


def describe_derivative(source: Path, out: Path) -> None:
    """Write the files at the top of a derivative, unless they are there."""
    try:
        name = json.loads(read_text(source / DESCRIPTION))["Name"]
    except (ValueError, KeyError, TypeError):
        name = source.name
    description = {
        "Name": f"{name}, cleaned with mne-smica",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "mne-smica", "Version": version("mne-smica")}],
        "SourceDatasets": [{"URL": source.as_uri()}],
    }
    texts = {
        DESCRIPTION: json.dumps(description, indent=2),
        "README": (
            f"Recordings cleaned with mne-smica. Fits and reports are in {REVIEW}/.\n"
        ),
        ".bidsignore": f"{REVIEW}/\nsmica_summary.*\n",
    }
    for file, text in texts.items():
        if not (out / file).exists():
            with atomic(out / file) as partial:
                partial.write_text(text, "utf-8")
