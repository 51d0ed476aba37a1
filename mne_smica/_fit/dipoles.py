"""One equivalent current dipole for each pattern."""

from dataclasses import replace
from typing import Any

import numpy as np
from mne import (
    Covariance,
    Dipole,
    EvokedArray,
    Info,
    fit_dipole,
    pick_channels_cov,
    pick_info,
    pick_types,
)

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array
from mne_smica._recording.bipolar import Electrodes, electrodes_of_pairs
from mne_smica._recording.channels import is_average, is_maxwell_filtered, quoted
from mne_smica._recording.head import head_sphere, sphere_model, without_position


def _sensors(info: Info) -> Array:
    """Return the rows of MEG and EEG sensors, if a dipole can be fitted to them."""
    rows = pick_types(info, meg=True, eeg=True, ref_meg=False)
    if len(rows) < 8:
        raise ValueError(
            "A dipole needs at least 8 MEG or EEG channels, and the fit has "
            f"{len(rows)}. Fit more channels."
        )
    if missing := without_position(info, rows):
        raise ValueError(
            f"Dipoles need sensor positions, and {quoted(missing)} have none. Call "
            "raw.set_montage(...) before fit, or ica.info.set_montage(...) now."
        )
    if len(pick_types(info, meg=True)) and info["dev_head_t"] is None:
        raise ValueError(
            "Dipoles need info['dev_head_t'], the head's place in the helmet. Set it "
            "before fit, or in ica.info now."
        )
    if info.compensation_grade:
        raise ValueError(
            "The patterns are gradient-compensated, and an ICA keeps no reference "
            "channels to model that. Fit after raw.apply_gradient_compensation(0)."
        )
    return np.asarray(rows)


def fit_dipoles(
    fit: Decomposition,
    fit_info: Info,
    picks: Array,
    bem: Any,
    trans: Any,
    cov: Any,
    n_jobs: int | None,
) -> tuple[Dipole, Decomposition]:
    """Treat the picked patterns as the samples of an Evoked, and fit each.

    Return the dipoles, and the decomposition with them recorded.
    """
    if electrodes := electrodes_of_pairs(fit_info):
        evoked, cov = _at_electrodes(fit, fit_info, electrodes, picks, cov)
    else:
        evoked, cov = _at_sensors(fit, fit_info, picks, cov)
    if "eeg" in evoked:
        evoked.set_eeg_reference(projection=True, ch_type="eeg", verbose="error")
    bem = sphere_model(evoked.info) if bem is None else bem
    dipoles, _ = fit_dipole(evoked, cov, bem, trans, n_jobs=n_jobs)
    table = np.full((fit.n_components, 7), np.nan)
    if fit.dipoles is not None:
        table[:] = fit.dipoles
    table[picks] = np.column_stack([dipoles.pos, dipoles.gof, dipoles.ori])
    return dipoles, replace(fit, dipoles=table, head=np.r_[head_sphere(evoked.info)])


def _at_sensors(
    fit: Decomposition, fit_info: Info, picks: Array, cov: Any
) -> tuple[EvokedArray, Covariance]:
    """Return the patterns on the MEG and EEG channels, and the channels' weights."""
    rows = _sensors(fit_info)
    info = pick_info(fit_info, rows)
    # The patterns have met the active projectors alone, and the forward model has to
    # meet the same. An average reference on both makes the data's own irrelevant.
    info["projs"][:] = [
        proj for proj in info["projs"] if proj["active"] and not is_average(proj)
    ]
    evoked = EvokedArray(fit.patterns[np.ix_(rows, picks)], info)
    return evoked, _weights(fit, info, rows) if cov is None else cov


def _at_electrodes(
    fit: Decomposition, fit_info: Info, electrodes: Electrodes, picks: Array, cov: Any
) -> tuple[EvokedArray, Covariance]:
    """Return the same for a bipolar montage, on the electrodes behind its pairs."""
    info, from_pairs = electrodes
    _sensors(info)
    if cov is None:
        scale = fit.model.scale[from_pairs.any(axis=0)][0]
        noise = np.full(info["nchan"], scale**2)
    else:
        noise = pick_channels_cov(cov, fit_info.ch_names, exclude=[], ordered=True).data
        noise = from_pairs @ (np.diag(noise) if cov["diag"] else noise) @ from_pairs.T
    evoked = EvokedArray(from_pairs @ fit.patterns[:, picks], info)
    return evoked, Covariance(noise, info.ch_names, [], [], nfree=1)


def _weights(fit: Decomposition, info: Info, rows: Array) -> Covariance:
    """Weigh each sensor type by its amplitude, in the directions that SSS has left."""
    scale = fit.model.scale[rows]
    meg = np.isin(info.get_channel_types(), ("mag", "grad"))
    if not is_maxwell_filtered(info):
        return Covariance(scale**2, info.ch_names, [], [], nfree=1)
    null = fit.null[rows] * meg[:, None]
    cov = (np.eye(len(rows)) - null @ null.T) * np.outer(scale, scale)
    return Covariance(cov, info.ch_names, [], [], nfree=1)
