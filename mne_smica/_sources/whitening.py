"""The maps on the sensors that a dipole can be fitted to, with their weights."""

from typing import Any, NamedTuple

import numpy as np
from mne import (
    Covariance,
    EvokedArray,
    Info,
    pick_channels_cov,
    pick_info,
    pick_types,
    read_cov,
)
from mne.cov import compute_whitener
from mne.utils import warn

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array
from mne_smica._recording.bipolar import Electrodes, electrodes_of_pairs
from mne_smica._recording.channels import is_average, is_maxwell_filtered, quoted
from mne_smica._recording.electrodes import has_turned_axes
from mne_smica._recording.head import fit_sphere, positions, without_position

# Sensors lie so many metres from the centre of any head, from a monkey's to a helmet.
_RADII = (0.02, 0.3)
_USUAL_RADIUS = 0.095  # metres
_UNITS = {"micrometres": 1e-6, "millimetres": 1e-3, "centimetres": 1e-2, "radii": 0.095}


class Whitened(NamedTuple):
    """What a dipole is fitted to."""

    info: Info  #: MEG sensors and electrodes
    whitener: Array  #: (rank, p), which also applies the projectors and the reference
    maps: Array  #: (n, rank)


def whitened(fit: Decomposition, fit_info: Info, picks: Array, cov: Any) -> Whitened:
    """Prepare some of the maps, or say why no dipole can be fitted to them."""
    if not (cov is None or isinstance(cov, Covariance)):
        cov = read_cov(cov, verbose="error")
    if electrodes := electrodes_of_pairs(fit_info):
        evoked, cov = _at_electrodes(fit, fit_info, electrodes, picks, cov)
    else:
        evoked, cov = _at_sensors(fit, fit_info, picks, cov)
    if "eeg" in evoked:
        evoked.set_eeg_reference(projection=True, ch_type="eeg", verbose="error")
    whitener = compute_whitener(cov, evoked.info, pca=True, verbose="error")[0]
    return Whitened(evoked.info, whitener, (whitener @ evoked.data).T)


def _check_unit(points: Array, name: str) -> None:
    """Refuse positions that fit no head."""
    # Sensors on one patch fix no sphere, but their spread still shows a unit too small.
    spread = np.linalg.norm(points - points.mean(axis=0), axis=1).mean()
    radius = spread if spread > _RADII[0] else fit_sphere(points)[1]
    if spread < _RADII[1] and radius > _RADII[0]:
        return
    radius = fit_sphere(points)[1]
    cause = "They seem to have been scaled twice."
    for unit, metres in _UNITS.items():
        if 0.5 < radius * metres / _USUAL_RADIUS < 2:
            cause = f"They seem to be in {unit}: multiply them by {metres:g}."
    raise ValueError(
        f"The {name} positions are in a wrong unit: MNE expects metres, and they give "
        f"a head with a radius of {radius:.3g} m. {cause} Correct them before fit, or "
        "with ica.info.set_montage(...) now."
    )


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
    for name in "MEG", "EEG":
        own = pick_types(info, meg=name == "MEG", eeg=name == "EEG", ref_meg=False)
        if len(own) >= 4:
            _check_unit(positions(info, own), name)
    if has_turned_axes(info):
        warn(
            "The electrodes fit their names only if the axes are swapped or turned, so "
            "the dipoles will be wrong. MNE's x points right, y to the nose and z up. "
            "Set a montage that has fiducials, or a standard one."
        )
    return np.asarray(rows)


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
