"""The maps of sparse sources, from the moments at which those are large.

A column of the model serves all bands, so that the map of a rare event is pulled aside
by whatever else the column picks up in between. Part of the event then passes for other
sources or for a sensor's noise, and would stay when its component is removed.
"""

from dataclasses import replace

import numpy as np

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array
from mne_smica._core.moments import SPARSE, excess_kurtosis

# Deviations. A Gaussian background stays under this for 95 % of the time.
_LARGE = 2.0
# Of the size of a map or a source. A smaller change is under 1 % of its power.
_NOTABLE = 0.1


def with_whole_events(
    fit: Decomposition, data: Array, sources: Array, free: Array
) -> Decomposition:
    """Give each sparse source among the ``free`` ones all that goes with its events.

    The other sources and the residual of the centred data are regressed on the sparse
    ones, whose large values are the instruments. No other source's map changes.
    """
    sparse = free[excess_kurtosis(sources[free]) > SPARSE]
    if not sparse.size:
        return fit
    size = sources.std(axis=1, keepdims=True)
    large = sources[sparse] / size[sparse]
    large -= large.clip(-_LARGE, _LARGE)
    regress = large.T @ np.linalg.pinv(sources[sparse] @ large.T)
    shares = sources @ regress
    change = data @ regress - fit.patterns @ shares
    lengths = [np.linalg.norm(x, axis=0) for x in (fit.whitener @ change, fit.maps)]
    correction = fit.patterns - fit.model.patterns
    correction[:, sparse] += change * (lengths[0] > _NOTABLE * lengths[1][sparse])

    others, unmixing = np.setdiff1d(free, sparse), np.eye(fit.n_components)
    shares *= np.abs(shares) * size[sparse].T > _NOTABLE * size
    unmixing[np.ix_(others, sparse)] = -shares[others]
    fit = replace(fit, correction=correction if correction.any() else None)
    return fit.mixed(unmixing)
