"""From the channels of a bipolar montage back to the potentials at its electrodes."""

from typing import NamedTuple

import mne
import numpy as np
from mne import Info
from mne.io.constants import FIFF
from scipy.interpolate import RBFInterpolator
from scipy.sparse.csgraph import connected_components

from mne_smica._core.linalg import Array
from mne_smica._recording.channels import channel_types
from mne_smica._recording.electrodes import electrode_places
from mne_smica._recording.head import positions

_FEWEST_ANODES = 8  # Four fix an affine map, and as many again keep it from tilting.


class Electrodes(NamedTuple):
    """The electrodes behind the pairs, and what the pairs tell of their potentials."""

    info: Info  #: with a projector for each constant that the pairs cannot show
    from_pairs: Array  #: (n_electrodes, n_channels)


def _on_own_head(info: Info, rows: Array, places: Array, anodes: Array) -> Array:
    """Bend the template's places so that they meet the electrodes that have their own.

    MNE's ``set_bipolar_reference`` leaves each pair the position of its anode.
    """
    own = positions(info, rows)
    coils = np.array([info["chs"][row]["coil_type"] for row in rows])
    known = (coils == FIFF.FIFFV_COIL_EEG_BIPOLAR) & np.isfinite(own).all(axis=1)
    known &= own.any(axis=1)
    anodes, first = np.unique(anodes[known], return_index=True)
    if len(anodes) < _FEWEST_ANODES:
        return places
    own = own[known][first]
    shifts = RBFInterpolator(
        places[anodes], own - places[anodes], kernel="linear", degree=1
    )
    return np.asarray(places + shifts(places))


def electrodes_of_pairs(info: Info) -> Electrodes | None:
    """Return the electrodes, if the EEG is mostly pairs whose names give their places.

    A chain of pairs fixes the potentials of its electrodes up to a constant, and chains
    that do not touch have one constant each. Other channels are left out.
    """
    first, second = electrode_places(info)
    is_eeg = channel_types(info) == "eeg"
    rows = np.flatnonzero(is_eeg & np.isfinite(second[:, 0]))
    is_one_reference = len(np.unique(second[rows], axis=0)) == 1
    if len(rows) <= len(is_eeg) / 2 or is_one_reference:
        return None
    places, ends = np.unique(
        np.vstack([first[rows], second[rows]]), axis=0, return_inverse=True
    )
    plus, minus = np.split(ends.ravel(), 2)
    places = _on_own_head(info, rows, places, plus)
    differences = np.zeros((len(is_eeg), len(places)))
    differences[rows, plus] += 1
    differences[rows, minus] -= 1
    names = [f"Electrode {number}" for number in range(len(places))]
    montage = mne.channels.make_dig_montage(
        dict(zip(names, places, strict=True)), coord_frame="head"
    )
    electrodes = mne.create_info(names, info["sfreq"], "eeg")
    electrodes.set_montage(montage, verbose="error")
    n_chains, chain = connected_components(differences.T @ differences != 0)
    for number in range(n_chains):
        members = [names[k] for k in np.flatnonzero(chain == number)]
        vector = np.full((1, len(members)), len(members) ** -0.5)
        data = {
            "nrow": 1,
            "ncol": len(members),
            "row_names": None,
            "col_names": members,
            "data": vector,
        }
        electrodes["projs"].append(mne.Projection(data=data, desc=f"Chain {number}"))
    return Electrodes(electrodes, np.linalg.pinv(differences))
