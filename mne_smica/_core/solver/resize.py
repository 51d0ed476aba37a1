"""Adding the most useful source to a model, and removing the least useful."""

import numpy as np

from mne_smica._core.linalg import Array, column_dot, diagonal
from mne_smica._core.solver.curvature import Curvature
from mne_smica._core.solver.likelihood import e_step
from mne_smica._core.solver.problem import Params, Problem


def add_source(problem: Problem, params: Params) -> Params:
    """Append the direction in which the data most exceed the model."""
    inverse = e_step(problem, params).model_inverse()
    # Power iteration on C_hat inv(C) yields one candidate per band.
    candidates = np.sqrt(diagonal(problem.covs))[..., None]
    candidates = candidates * np.cos(np.arange(candidates.shape[1]))[:, None]
    for _ in range(15):
        candidates = problem.covs @ (inverse @ candidates)
        candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    patterns = np.ascontiguousarray(candidates[:: 1 + len(candidates) // 100, :, 0].T)

    filters = inverse @ patterns
    information = column_dot(filters, patterns)
    ratio = np.maximum(column_dot(problem.covs @ filters, filters) / information, 1.05)
    best = np.argmax(problem.weights @ (ratio - 1 - np.log(ratio)))
    power = (ratio[:, best] - 1) / information[:, best]
    return params._replace(
        mixing=np.column_stack([params.mixing, patterns[:, best]]),
        source_power=np.column_stack([params.source_power, power]),
    )


def usefulness(problem: Problem, params: Params) -> Array:
    """Estimate what losing each source would cost, if all other powers could adapt."""
    zero = Params(*map(np.zeros_like, params))
    curvature = Curvature(problem, params, e_step(problem, params), zero)
    share = np.sqrt(np.clip(curvature.source_information(), 0, 0.999))
    return problem.weights @ (share / (1 - share) + np.log1p(-share))


def remove_source(problem: Problem, params: Params, index: int) -> Params:
    """Remove a source, and hand its power to the noise."""
    mixing, source_power, noise_power = params
    if problem.fits_noise:
        freed = np.outer(source_power[:, index], mixing[:, index] ** 2)
        noise_power = noise_power + problem.average(freed)
    return Params(
        np.delete(mixing, index, 1), np.delete(source_power, index, 1), noise_power
    )
