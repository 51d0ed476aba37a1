"""Sensor positions, and the spherical head model that they imply."""

from typing import Any

import numpy as np
from mne import Info, make_sphere_model, pick_types
from mne.bem import fit_sphere_to_headshape
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from mne_smica._core.linalg import Array


def positions(info: Info, picks: Any) -> Array:
    """Return the positions of channels, each in its own coordinate frame."""
    return np.array([info["chs"][pick]["loc"][:3] for pick in picks]).reshape(-1, 3)


def in_unknown_frame(info: Info) -> list[int]:
    """Return the electrodes whose positions are not known to be in head coordinates."""
    return [
        row
        for row, channel in enumerate(info["chs"])
        if channel["kind"] == FIFF.FIFFV_EEG_CH
        and channel["coord_frame"] != FIFF.FIFFV_COORD_HEAD
        and np.nan_to_num(channel["loc"][:3]).any()
    ]


def without_position(info: Info, picks: Any) -> list[str]:
    """Return the names of those channels that have no position which can be used."""
    points = positions(info, picks)
    known = np.isfinite(points).all(axis=1) & points.any(axis=1)
    known &= ~np.isin(np.asarray(picks, int), in_unknown_frame(info))
    return [info.ch_names[pick] for pick in np.asarray(picks, int)[~known]]


def fit_sphere(points: Array) -> tuple[Array, float]:
    """Return the centre and radius of the sphere that fits some points best."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:3]
    return centre, float(np.linalg.norm(points - centre, axis=1).mean())


def head_sphere(info: Info) -> tuple[Array, float]:
    """Return the centre and radius of the head, in metres and head coordinates."""
    try:
        radius, centre, _ = fit_sphere_to_headshape(info, units="m", verbose="error")
    except (ValueError, RuntimeError):  # nothing, or too little, was digitised
        eeg = pick_types(info, eeg=True)
        if len(eeg) - len(missing := without_position(info, eeg)) >= 4:
            rows = [row for row in eeg if info.ch_names[row] not in missing]
            return fit_sphere(positions(info, rows))
        helmet = positions(info, pick_types(info, meg=True, ref_meg=False))
        centre, radius = fit_sphere(apply_trans(info["dev_head_t"], helmet))
        return centre, radius - 0.02  # the gap between sensors and scalp
    return centre, float(radius)


def sphere_model(info: Info) -> Any:
    """Return MNE's conductor model for these sensors: four shells if there is EEG."""
    centre, radius = head_sphere(info)
    has_eeg = len(pick_types(info, eeg=True)) > 0
    return make_sphere_model(centre, radius if has_eeg else None, verbose="error")


def placed(info: Info, ch_type: str) -> list[int]:
    """Return the rows of the channels of one type that MNE can draw on a map.

    It draws gradiometers in pairs, and electrodes only at places of their own. It puts
    a bipolar channel at its first electrode, so that two of those may coincide.
    """
    rows = np.flatnonzero(np.array(info.get_channel_types()) == ch_type)
    missing = without_position(info, rows)
    rows = rows[[info.ch_names[row] not in missing for row in rows]]
    _, first, place, count = np.unique(
        positions(info, rows),
        axis=0,
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    rows = rows[count[place.ravel()] == 2 if ch_type == "grad" else np.sort(first)]
    return [int(row) for row in rows]


def mappable_types(info: Info) -> list[str]:
    """Return the sensor types of which a scalp map can be drawn.

    That takes sensors that span the head, as a single ring of electrodes does not.
    """
    points = {
        kind: np.unique(positions(info, placed(info, kind)), axis=0)
        for kind in ("mag", "grad", "eeg")
    }
    return [
        kind for kind, own in points.items() if len(own) > 3 and not _is_a_ring(own)
    ]


def _is_a_ring(points: Array) -> bool:
    """Tell whether all points lie at one height and one distance from the vertex."""
    radius = np.linalg.norm(points[:, :2] - fit_sphere(points)[0][:2], axis=1)
    return bool(max(np.ptp(points[:, 2]), np.ptp(radius)) < 1e-4)
