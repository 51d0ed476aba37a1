"""How far a dipole may lie from where it was fitted.

A map errs in two ways. Other sources are mixed into it, and their fields are smooth.
And each sensor has its own noise, gain and misplacement. The residual shows a known
part of each error, and so tells their sizes. Their other parts have moved the dipole.
"""

import numpy as np
from scipy import linalg, stats
from scipy.optimize import nnls

from mne_smica._core.dipole_search import Fields, Found
from mne_smica._core.linalg import Array, unit_length
from mne_smica._sources.conductor import Conductor

_LEVEL = 0.95
# A sphere in place of the real head moves a dipole by this many metres along each axis,
# as a standard deviation, without leaving a residual. The skull hardly affects MEG.
_SPHERE_ERROR = {"eeg": 0.004, "meg": 0.002}
_DIGITISER_ERROR = 0.001  # the same with a BEM, as no sensor's place is known better
_BRAIN = 0.07  # metres: no place is less certain than the brain is large


def background(fields: Fields) -> Array:
    """Return the covariance of random dipoles at some places, with a trace of 1."""
    columns = np.hstack(list(fields.maps))
    return np.asarray(columns @ columns.T / (columns**2).sum())


def _error_sizes(found: Found, fields: Fields, errors: Array) -> Array:
    """Return the powers of the smooth error and of each sensor's own: (2, n).

    They match the residual's power, and its power weighted by the smooth covariance.
    """
    fitted, sizes = np.concatenate([fields.maps, found.slopes], axis=2), []
    for absorbed, residual in zip(fitted, found.residuals, strict=True):
        basis = linalg.orth(absorbed, 1e-8)
        left = errors - basis @ (basis.T @ errors)
        shown, n_free = np.trace(left), len(errors) - basis.shape[1]
        expected = np.array([[shown, n_free], [(left * left.T).sum(), shown]])
        seen = np.array([residual @ residual, residual @ errors @ residual])
        # The two equations count alike, whatever their units.
        weights = 1 / np.linalg.norm(expected / [shown, n_free], axis=1)
        sizes.append(nnls(expected * weights[:, None], seen * weights)[0])
    return np.transpose(sizes)


def confidence(
    found: Found, fields: Fields, errors: Array, head: Conductor, has_eeg: bool
) -> dict[str, Array]:
    """Return the 95 % limits under MNE's names, in m, m³ and A m.

    ``errors`` is the `background`.
    """
    to_place = np.linalg.pinv(found.slopes)
    to_moment = fields.moments[:, 0] @ fields.inverse
    mixed, own = _error_sizes(found, fields, errors)[..., None, None]
    place, moment = (
        mixed * gain @ errors @ gain.mT + own * gain @ gain.mT
        for gain in (to_place, to_moment)
    )
    limit = stats.chi2.ppf(_LEVEL, 3)
    variances, axes = np.linalg.eigh(place)
    place = axes * variances.clip(0, _BRAIN**2 / limit)[:, None] @ axes.mT
    sphere_error = _SPHERE_ERROR["eeg" if has_eeg else "meg"]
    place += (sphere_error if head.is_sphere else _DIGITISER_ERROR) ** 2 * np.eye(3)
    # A deeper source must be stronger, and that is most of the amplitude's error.
    moments, outward = found.moments[:, 0], found.places - head.centre
    along, across, deep = _axes(moments, outward)
    relative = 2 * _half_width(place, unit_length(outward)) / _BRAIN
    by_depth = relative * np.linalg.norm(moments, axis=1)
    return {
        "vol": 4 / 3 * np.pi * np.sqrt(limit**3 * np.linalg.det(place)),
        "depth": _half_width(place, deep),
        "long": _half_width(place, along),
        "trans": _half_width(place, across),
        "qlong": np.hypot(_half_width(moment, along), by_depth),
        "qtrans": _half_width(moment, across),
    }


def _axes(moments: Array, outward: Array) -> tuple[Array, Array, Array]:
    """Return MNE's axes: along each dipole, across it, and nearest to the radius."""
    along, across = unit_length(moments), unit_length(np.cross(outward, moments))
    return along, across, np.cross(along, across)


def _half_width(cov: Array, axes: Array) -> Array:
    deviation = np.sqrt(np.einsum("ni,nij,nj->n", axes, cov, axes))
    return np.asarray(stats.norm.ppf(0.5 + _LEVEL / 2) * deviation)
