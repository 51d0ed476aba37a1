"""Choosing the number of sources by the likelihood of held-out data."""

from collections.abc import Callable

import numpy as np

from mne_smica._core.linalg import Array
from mne_smica._core.solver.em import Path, Progress
from mne_smica._core.solver.estimator import Estimator
from mne_smica._core.solver.start import by_signal_to_noise, warm_up
from mne_smica._core.solver.strategy import search
from mne_smica._core.spectra.covariances import Spectra

_ROUGH_STEPS = 60  # of the solver, after which a fit's rank among others is settled


def find_peak(score: Callable[[int], float], most: int) -> Array:
    """Search 2 to ``most`` for the peak of a curve. Return the (n, 2) points tried.

    The number doubles until the score falls. Then the wider gap beside the best number
    is halved, until both of its neighbours are known. A curve that still rises in its
    last eighth is taken to rise to the end, as those of real recordings do.
    """
    scores: dict[int, float] = {}
    for number in sorted({max(-(-most // 2**k), 2) for k in range(5)}):
        scores[number] = score(number)
        if scores[number] < max(scores.values()):
            break
    while True:
        best = max(scores, key=scores.__getitem__)
        below = max((n for n in scores if n < best), default=1)
        above = min((n for n in scores if n > best), default=best)
        other = below if best - below >= above - best else above
        if abs(best - other) <= (max(most / 8, 1) if best == most else 1):
            return np.array(sorted(scores.items()))
        scores[(best + other) // 2] = score((best + other) // 2)


def held_out_curve(
    estimator: Estimator, train: Spectra, test: Spectra, most: int, progress: Progress
) -> Array:
    """Return numbers of sources, and the log-likelihood of ``test`` under each.

    A source too many fades away and costs next to nothing. So each source is charged
    what its parameters could gain by chance, which is half a nat each.
    """
    n_parameters = estimator.rank + len(test.counts)
    charge = n_parameters / 2 / test.counts.sum()
    problem = estimator.problem([train]).variant(independent=True)

    def score(n_sources: int) -> float:
        start = warm_up(problem, by_signal_to_noise(problem, n_sources))
        path = search(problem, Path(start, []), _ROUGH_STEPS)
        progress(n_sources, path.losses[-1])
        bands = estimator.model(problem, path.params).log_likelihood(test)
        return float(np.average(bands, weights=test.counts) - charge * n_sources)

    return find_peak(score, most)
