"""Choosing the number of sources by the likelihood of held-out data."""

from typing import NamedTuple

import numpy as np

from mne_smica._core.linalg import Array
from mne_smica._core.solver.em import Path, Progress
from mne_smica._core.solver.estimator import Estimator
from mne_smica._core.solver.resize import add_source
from mne_smica._core.solver.start import by_signal_to_noise, warm_up
from mne_smica._core.solver.strategy import search, swap
from mne_smica._core.spectra.covariances import Spectra
from mne_smica._core.threads import single_threaded_blas

_PATIENCE = 4  # numbers of sources tried beyond the peak
SHARE_OF_RISE = 0.95


class Selection(NamedTuple):
    """The held-out likelihood curve, and what was read from it."""

    n_sources: int
    has_peak: bool
    curve: Array  #: number of sources, and log-likelihood per coefficient: (n, 2)


def select(
    estimator: Estimator,
    train: Spectra,
    test: Spectra,
    most: int,
    progress: Progress,
) -> Selection:
    """Add one source at a time, each fit starting from the last, and score each."""
    problem = estimator.problem([train]).variant(independent=True)
    scores: list[float] = []
    with single_threaded_blas():
        params = warm_up(problem, by_signal_to_noise(problem, 2))
        for n_sources in range(2, most + 1):
            path = search(problem, Path(params, []), 40)
            if n_sources % 4 == 0:  # warm starts drift into local minima
                path = swap(problem, path, 100)
            bands = estimator.model(problem, path.params).log_likelihood(test)
            scores.append(float(np.average(bands, weights=test.counts)))
            progress(n_sources, path.losses[-1])
            if len(scores) - 1 - np.argmax(scores) >= _PATIENCE:
                break
            params = add_source(problem, path.params)
    return read_curve(np.column_stack([np.arange(2, len(scores) + 2), scores]))


def read_curve(curve: Array) -> Selection:
    """Take the peak. Without one, take the first point with most of the rise."""
    numbers, scores = curve.T
    best = int(np.argmax(scores))
    if best < len(scores) - 2:
        return Selection(int(numbers[best]), True, curve)
    enough = scores - scores[0] >= SHARE_OF_RISE * (scores[best] - scores[0])
    return Selection(int(numbers[np.argmax(enough)]), False, curve)
