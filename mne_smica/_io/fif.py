"""Writing FIF, and the names of its parts."""

import mmap
import re
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from mne import Info
from mne.io import BaseRaw

from mne_smica._io.events import add_events, events_of, stimulus_rows
from mne_smica._mne_private import samples_of


def holds_date(info: Info) -> bool:
    """Tell whether a date fits into FIF's 32 bits, which reach from 1901 to 2038."""
    return info["meas_date"] is None or abs(info["meas_date"].timestamp()) < 2**31


def split_parts(path: Path) -> list[Path]:
    """Return the files that continue a FIF file, in either way of naming them."""
    if own := re.fullmatch(r"(.*_split-)(0*1)(_.*\.fif(?:\.gz)?)", path.name):
        names = (f"{own[1]}{n:0{len(own[2])}d}{own[3]}" for n in count(2))
    elif own := re.fullmatch(r"(.*)(\.fif(?:\.gz)?)", path.name):
        names = (f"{own[1]}-{n}{own[2]}" for n in count(1))
    else:
        return []
    return list(takewhile(Path.is_file, map(path.with_name, names)))


def _split_before_desc(parts: list[Path]) -> list[Path]:
    """Put two entities into BIDS's order, also where a part names its neighbours."""
    names = [re.sub(r"(_desc-[^_]+)(_split-\d+)", r"\2\1", part.name) for part in parts]
    if names == [part.name for part in parts]:
        return parts
    for index, part in enumerate(parts):
        with part.open("r+b") as file, mmap.mmap(file.fileno(), 0) as contents:
            for other, find in (index - 1, contents.find), (index + 1, contents.rfind):
                if 0 <= other < len(parts):
                    old, new = parts[other].name.encode(), names[other].encode()
                    if (at := find(old)) >= 0:
                        contents[at : at + len(old)] = new
    return [p.rename(p.with_name(name)) for p, name in zip(parts, names, strict=True)]


def write_fif(inst: Any, path: Path, in_bids: bool) -> list[Path]:
    """Write a recording, which may change it, and return its parts."""
    rows = stimulus_rows(inst)
    codes = samples_of(inst)[..., rows, :]
    exact = np.array_equal(codes, codes.astype(np.float32), equal_nan=True)
    for row in rows:  # a file holds each value over this factor
        inst.info["chs"][row].update(cal=1.0, range=1.0)
    if not holds_date(inst.info):
        events = events_of(inst) if isinstance(inst, BaseRaw) else []
        inst.set_annotations(None)
        inst.set_meas_date(None)
        add_events(inst, events)
    naming = "bids" if in_bids else "neuromag"
    saved = inst.save(path, fmt="single" if exact else "double", split_naming=naming)
    return _split_before_desc(list(map(Path, saved)))
