"""Starting points: a subspace, jointly diagonalised."""

import numpy as np
from scipy.linalg import eigh

from mne_smica._core.linalg import Array, diagonal
from mne_smica._core.solver.em import m_step
from mne_smica._core.solver.likelihood import e_step
from mne_smica._core.solver.problem import Params, Problem


def joint_diagonalize(covs: Array, weights: Array) -> tuple[Array, Array]:
    """Minimise Pham's criterion. Return the unmixing matrix and the powers.

    The steps are the quasi-Newton ones of Ablin, Cardoso and Gramfort (2019).
    """
    identity = np.eye(covs.shape[1])
    unmixing, value = identity, weights @ np.log(diagonal(covs)).sum(axis=1) / 2
    for _ in range(60):
        scaled = weights[:, None] / diagonal(covs)
        slope = np.einsum("bi,bij->ij", scaled, covs) - identity
        ratio = scaled.T @ diagonal(covs)
        step = (slope.T - slope * ratio.T) / np.maximum(ratio * ratio.T - 1, 1e-4)
        for length in 0.5 ** np.arange(12):
            update = identity + length * step
            new_covs = update @ covs @ np.ascontiguousarray(update.T)
            new_value = weights @ np.log(np.abs(diagonal(new_covs))).sum(axis=1) / 2
            gain = value - new_value + np.linalg.slogdet(update)[1]
            if gain > 0:
                break
        else:
            break
        covs, value, unmixing = new_covs, new_value, update @ unmixing
        if gain < 1e-3:
            break
    return unmixing, diagonal(covs)


def _from_subspace(
    problem: Problem, n_sources: int, metric: Array, band_weights: Array
) -> Params:
    """Start from the leading eigenvectors, in a metric, of a mean covariance."""
    basis = problem.basis
    mean = np.tensordot(band_weights, problem.covs, 1)
    values, vectors = eigh(basis.T @ mean @ basis, basis.T @ metric @ basis)
    values, vectors = values[-n_sources:], basis @ vectors[:, -n_sources:]
    amplitude = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    whitener = (vectors / amplitude).T
    mixing = basis @ (basis.T @ metric @ vectors) * amplitude

    reduced = whitener @ problem.covs @ whitener.T
    diagonal(reduced)[:] += 1e-10 * diagonal(reduced).mean(axis=1, keepdims=True)
    unmixing, source_power = joint_diagonalize(reduced, problem.weights)
    noise_power = np.empty((problem.n_groups, 0))
    if problem.fits_noise:
        rest = np.eye(len(mixing)) - mixing @ whitener
        residual = np.einsum("bij,ij->bi", rest @ problem.covs, rest)
        noise_power = problem.average(np.maximum(residual, problem.innovation / 2))
    return Params(mixing @ np.linalg.inv(unmixing), source_power, noise_power)


def by_variance(problem: Problem, n_sources: int) -> Params:
    """Start from the principal subspace."""
    identity = np.eye(len(problem.scale))
    return _from_subspace(problem, n_sources, identity, problem.weights)


def by_signal_to_noise(problem: Problem, n_sources: int) -> Params:
    """Start from what stands out above the noise, with all bands counted alike."""
    noise = np.exp(problem.weights @ np.log(problem.innovation))
    weights = problem.weights / (diagonal(problem.covs) / noise).sum(axis=1)
    if problem.fixed_noise is None:
        return _from_subspace(problem, n_sources, np.diag(noise), weights)
    metric = np.tensordot(weights, problem.fixed_noise, 1)
    return _from_subspace(problem, n_sources, metric, weights)


def warm_up(problem: Problem, params: Params) -> Params:
    """Take a few EM steps, which are safe however poor the start."""
    for _ in range(3):
        moments = e_step(problem, params)
        if problem.fits_noise:
            params = m_step(problem, params, moments)
        else:  # under correlated noise the rows of the mixing matrix do not decouple
            params = params._replace(source_power=diagonal(moments.rss).copy())
    return params
