"""One equivalent current dipole for each pattern."""

from dataclasses import replace
from typing import Any

import numpy as np
from mne import Covariance, Dipole, EvokedArray, Info, fit_dipole, pick_info, pick_types
from mne.io.constants import FIFF

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array
from mne_smica._recording.channels import quoted
from mne_smica._recording.head import head_sphere, sphere_model, without_position


def _sensors(info: Info) -> Array:
    """Return the rows of MEG and EEG sensors, if a dipole can be fitted to them."""
    rows = pick_types(info, meg=True, eeg=True, ref_meg=False)
    if len(rows) < 8:
        raise ValueError(
            "A dipole needs at least 8 MEG or EEG channels, and the fit has "
            f"{len(rows)}."
        )
    if missing := without_position(info, rows):
        raise ValueError(
            f"Dipoles need sensor positions, and {quoted(missing)} have none. Call "
            "raw.set_montage(...) before fit, or ica.info.set_montage(...) now."
        )
    if len(pick_types(info, meg=True)) and info["dev_head_t"] is None:
        raise ValueError(
            "Dipoles need info['dev_head_t'], the head's place in the helmet."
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
) -> Dipole:
    """Treat the picked patterns as the samples of an Evoked, and fit each."""
    rows = _sensors(fit_info)
    info = pick_info(fit_info, rows)
    # The patterns have met the active projectors alone, and the forward model has to
    # meet the same. An average reference on both makes the data's own irrelevant.
    info["projs"][:] = [
        proj
        for proj in info["projs"]
        if proj["active"] and proj["kind"] != FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
    ]
    evoked = EvokedArray(fit.patterns[np.ix_(rows, picks)], info)
    if "eeg" in evoked:
        evoked.set_eeg_reference(projection=True, ch_type="eeg", verbose="error")
    cov = _weights(fit, info, rows) if cov is None else cov
    bem = sphere_model(info) if bem is None else bem
    dipole, _ = fit_dipole(evoked, cov, bem, trans, n_jobs=n_jobs)
    return dipole


def with_dipoles(
    fit: Decomposition, info: Info, picks: Array, dipoles: Dipole
) -> Decomposition:
    """Return the decomposition with these dipoles recorded."""
    table = np.full((fit.n_components, 7), np.nan)
    if fit.dipoles is not None:
        table[:] = fit.dipoles
    table[picks] = np.column_stack([dipoles.pos, dipoles.gof, dipoles.ori])
    return replace(fit, dipoles=table, head=np.r_[head_sphere(info)])


def _weights(fit: Decomposition, info: Info, rows: Array) -> Covariance:
    """Weigh each sensor type by its amplitude, in the directions that SSS has left."""
    scale = fit.model.scale[rows]
    meg = np.isin(info.get_channel_types(), ("mag", "grad"))
    if not any(record["max_info"] for record in info["proc_history"]):
        return Covariance(scale**2, info.ch_names, [], [], nfree=1)
    null = fit.null[rows] * meg[:, None]
    cov = (np.eye(len(rows)) - null @ null.T) * np.outer(scale, scale)
    return Covariance(cov, info.ch_names, [], [], nfree=1)
