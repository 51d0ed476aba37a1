"""A cheaper problem with half the bands, on which to look for a minimum."""

import numpy as np

from mne_smica._core.linalg import Array
from mne_smica._core.solver.problem import Params, Problem

_FEWEST = 30  # bands; halving fewer would leave too little of the spectra


def can_halve(problem: Problem) -> bool:
    """Tell whether there are many bands, each with noise of its own to fit."""
    return problem.fits_noise and problem.n_groups == len(problem.covs) >= _FEWEST


def _pooled(problem: Problem, stack: Array) -> tuple[Array, Array]:
    """Return the weighted mean of each two neighbouring bands, and their weight."""
    first = np.arange(0, len(stack), 2)
    weights = np.add.reduceat(problem.weights, first)
    return (np.add.reduceat(stack.T * problem.weights, first, -1) / weights).T, weights


def halve(problem: Problem) -> Problem:
    """Pool neighbouring bands."""
    covs, weights = _pooled(problem, problem.covs)
    return Problem(np.ascontiguousarray(covs), weights, problem.lost)


def spread(problem: Problem, halved: Problem, params: Params) -> Params:
    """Turn parameters of the halved problem into a start for the whole one."""
    pair = np.arange(len(problem.covs)) // 2
    # Within a pair, the noise is shared out as what the other channels cannot predict.
    share = problem.innovation / _pooled(problem, problem.innovation)[0][pair]
    return Params(
        params.mixing * halved.scale[:, None],
        params.source_power[pair],
        params.noise_power[pair] * halved.scale**2 * share,
    )
