"""Where electrodes are, from their positions or from their names."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import mne
import numpy as np
from mne import Info, pick_types
from scipy.linalg import orthogonal_procrustes

from mne_smica._core.linalg import Array
from mne_smica._recording.channels import channel_types
from mne_smica._recording.head import in_unknown_frame, positions, without_position

_EARS = "a1|a2|m1|m2"
_ELSEWHERE = 0.05  # metres from its name's place, at which an electrode is the next one
_OLD = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}


def electrode(name: str) -> str:
    """Reduce spellings such as ``Fp1.``, ``EEG Fp1`` and ``FP1-REF`` to ``fp1``."""
    name = re.sub(r"^eeg[\s_:.-]+", "", name.lower().strip(". \"'"))
    if not re.match(rf"({_EARS})-({_EARS})$", name):  # that is a reference channel
        name = re.sub(rf"\s*[-_:]\s*(ref\d?|le|ar|car|avg?|{_EARS}|a1a2)$", "", name)
    return name.strip(". ")


def standard_montage() -> Any:
    """Return the 10-05 system on a template head, whatever MNE calls it."""
    is_new = "colin27_1005" in mne.channels.get_builtin_montages()
    return mne.channels.make_standard_montage(
        "colin27_1005" if is_new else "standard_1005"
    )


@cache
def _standard() -> dict[str, Array]:
    montage = mne.channels.transform_to_head(standard_montage())
    return {k.lower(): v for k, v in montage.get_positions()["ch_pos"].items()}


def named_places(name: str) -> list[Array]:
    """Return the place of a standard electrode, both of a bipolar pair, or none."""
    parts = [
        _OLD.get(part, part) for part in re.split(r"\s*[-_:/]\s*", electrode(name))
    ]
    known = len(parts) <= 2 and all(part in _standard() for part in parts)
    return [_standard()[part] for part in parts] if known else []


def places_of_cap(names: Sequence[str]) -> list[list[Array]]:
    """Return `named_places` for each channel of a cap, unless it is only numbered.

    BioSemi counts A1 to A32, B1 to B32 and so on, and its A1 and C3 are not those of
    the 10-05 system. Such a row has numbers that the system lacks, and no midline.
    """
    plain = [electrode(name) for name in names]
    rows = [re.split(r"[^a-z]", name)[0] for name in plain]
    numbered = {
        name[0]
        for name in plain
        if re.fullmatch(r"[a-z]\d+", name)
        and not named_places(name)
        and f"{name[0]}z" not in plain
    }
    return [
        [] if row in numbered else named_places(name)
        for name, row in zip(names, rows, strict=True)
    ]


def _are_turned(points: Array, named: Array) -> bool:
    """Tell whether positions fit their names only if the axes are swapped or turned."""
    if len(points) < 4:
        return False
    ours, theirs = points - points.mean(axis=0), named - named.mean(axis=0)
    turned = ours @ orthogonal_procrustes(ours, theirs)[0]
    given, best = (
        np.median(np.linalg.norm(x, axis=1)) for x in (points - named, turned - theirs)
    )
    return bool(given > _ELSEWHERE and best < _ELSEWHERE / 2)


def has_turned_axes(info: Info) -> bool:
    """Tell whether a cap with standard names has its positions in another frame."""
    rows = pick_types(info, eeg=True)
    named = places_of_cap([info.ch_names[row] for row in rows])
    known = [index for index, places in enumerate(named) if len(places) == 1]
    return len(known) > len(rows) / 2 and _are_turned(
        positions(info, rows[known]), np.array([named[k][0] for k in known])
    )


def electrode_places(info: Info) -> tuple[Array, Array]:
    """Return where each channel's electrode and its partner are, or NaN: (p, 3) each.

    Positions count if they lie on a head of human size. Otherwise names do.
    """
    first, second = np.full((2, info["nchan"], 3), np.nan)
    scalp = np.flatnonzero(np.isin(channel_types(info), ("eeg", "csd")))
    points = positions(info, scalp)
    radius = np.linalg.norm(points - [0, 0, 0.04], axis=1)
    sound = (radius > 0.04) & (radius < 0.16) & points.any(axis=1)
    sound &= ~np.isin(scalp, in_unknown_frame(info))
    sound &= len(np.unique(points[sound], axis=0)) > 0.5 * len(scalp)
    named = places_of_cap([info.ch_names[row] for row in scalp])
    both = [i for i, places in enumerate(named) if sound[i] and len(places) == 1]
    # A few names of a whole cap may be those of other electrodes, and prove nothing.
    if len(both) > sound.sum() / 2:
        sound &= not _are_turned(points[both], np.array([named[i][0] for i in both]))
    for row, point, ok, places in zip(scalp, points, sound, named, strict=True):
        if len(places) == 2:
            first[row], second[row] = places
        elif ok or places:
            first[row] = point if ok else places[0]
    return first, second


def smooth_fields(info: Info) -> Array:
    """Return maps that are as smooth as the brain's, on the electrodes with a place."""
    first, second = electrode_places(info)
    rows = np.isfinite(first[:, 0]) & (channel_types(info) == "eeg")
    if rows.sum() < max(4, 0.9 * (channel_types(info) == "eeg").sum()):
        return np.zeros((len(rows), 0))

    def kernel(a: Array, b: Array) -> Array:
        distance = ((a[rows, None] - b[rows]) ** 2).sum(axis=-1)
        return np.nan_to_num(np.exp(-distance / (2 * 0.05**2)))

    cov = (
        kernel(first, first)
        - kernel(first, second)
        - kernel(second, first)
        + kernel(second, second)
    )
    count = min(24, rows.sum() // 2)
    power, vectors = (
        x[..., -count:] for x in np.linalg.eigh(cov / np.diag(cov).mean())
    )
    fields = np.zeros((len(rows), count))
    fields[rows] = vectors * np.sqrt(power.clip(0))
    return fields


def with_named_positions(info: Info) -> Info:
    """Return the info, or if no electrode has a position, a copy placed by name."""
    eeg = pick_types(info, eeg=True, exclude=())
    if len(without_position(info, eeg)) < len(eeg):
        return info
    names = [info.ch_names[row] for row in eeg]
    named = dict(zip(names, places_of_cap(names), strict=True))
    places = {name: np.mean(found, axis=0) for name, found in named.items() if found}
    # Two channels at one place cannot be drawn.
    places = dict({tuple(v.round(3)): (k, v) for k, v in places.items()}.values())
    if len(places) < 4:
        return info
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    return info.copy().set_montage(montage, on_missing="ignore", verbose="error")
