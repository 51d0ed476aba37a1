"""From the channels of a bipolar montage back to the potentials at its electrodes."""

from typing import NamedTuple

import mne
import numpy as np
from mne import Info
from scipy.sparse.csgraph import connected_components

from mne_smica._core.linalg import Array
from mne_smica._recording.channels import channel_types
from mne_smica._recording.electrodes import electrode_places


class Electrodes(NamedTuple):
    """The electrodes behind the pairs, and what the pairs tell of their potentials."""

    info: Info  #: with a projector for each constant that the pairs cannot show
    from_pairs: Array  #: (n_electrodes, n_channels)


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
