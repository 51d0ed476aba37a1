"""The strategy that leads from covariances to fitted parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from mne_smica._core.checks import check_choice, check_count
from mne_smica._core.solver.coarse import can_halve, halve, spread
from mne_smica._core.solver.em import Path, Progress, run_em
from mne_smica._core.solver.problem import Params, Problem
from mne_smica._core.solver.quasi_newton import descend
from mne_smica._core.solver.resize import add_source, remove_source, usefulness
from mne_smica._core.solver.start import by_signal_to_noise, by_variance, warm_up
from mne_smica._core.threads import each, threads_instead_of_blas

# A strong barrier smooths the loss while the search picks a minimum. A weak one then
# lets powers go as near to zero as matters.
_SEARCH_BARRIER, _FINAL_BARRIER = 3e-3, 1e-6
_SEARCH_TOL = 1e-3
#: Fits of a lower rank spend too much time under Python's lock for threads to pay.
THREADED_RANK = 100
# A model is crowded if its sources fill this share of the data's directions, and are
# too many to be cheap. All starts then span nearly one space, and no direction is left
# for a swap. Its last iterations only trade power between weak sources and the noise,
# and leave the maps no better. So it has one start, and a looser tolerance.
_CROWDED_SHARE, _CHEAP_SOURCES, _CROWDED_TOL = 0.75, 24, 3e-4
_DEFAULTS = {"quasi-newton": (3e-5, 2000), "em": (1e-7, 10_000)}


@dataclass(frozen=True)
class Options:
    """The solver's settings, checked and with ``"auto"`` resolved."""

    solver: str
    shared_noise: bool
    tol: float
    max_iter: int
    is_tol_given: bool = False  #: by the user
    is_crowded: bool = False  #: whether `for_count` has found the model so

    @classmethod
    def parse(cls, solver: str, noise: str, tol: Any, max_iter: Any) -> "Options":
        """Check a user's arguments."""
        check_choice("solver", solver, _DEFAULTS)
        check_choice("noise", noise, ("band", "shared"))
        is_tol_given = tol != "auto"
        tol = tol if is_tol_given else _DEFAULTS[solver][0]
        if not isinstance(tol, Real) or not 0 <= float(tol) < np.inf:
            raise ValueError(f"tol must be 'auto' or a number >= 0, got {tol!r}.")
        max_iter = _DEFAULTS[solver][1] if max_iter == "auto" else max_iter
        max_iter = check_count("max_iter", max_iter)
        return cls(solver, noise == "shared", float(tol), max_iter, is_tol_given)

    def for_count(self, n_sources: int, rank: int) -> "Options":
        """Return the settings for so many sources, in data of some rank."""
        is_crowded = n_sources > max(_CROWDED_SHARE * rank, _CHEAP_SOURCES)
        if self.solver == "em" or not is_crowded:
            return self
        tol = self.tol if self.is_tol_given else _CROWDED_TOL
        return replace(self, tol=tol, is_crowded=True)

    def complaint(self, path: Path) -> str | None:
        """Say why a path has not converged, or return None if it has."""
        if path.decrease < self.tol:
            return None
        remedy = "Raise max_iter" if len(path.losses) >= self.max_iter else "Raise tol"
        if self.solver == "em":
            remedy += ", use solver='quasi-newton'"
        return (
            f"SMICA did not converge in {len(path.losses)} iterations: the loss, now "
            f"{path.losses[-1]:.6g}, was falling by {path.decrease:.2g} an iteration, "
            f"and tol is {self.tol:.2g}. {remedy}, or fit fewer components."
        )


def quiet(iteration: int, loss: float) -> None:
    """Report no progress."""


def search(
    problem: Problem,
    path: Path,
    max_iter: int,
    progress: Progress = quiet,
    rival: float = np.inf,
) -> Path:
    """Descend roughly, under the strong barrier."""
    return descend(
        problem, path, _SEARCH_BARRIER, _SEARCH_TOL, max_iter, progress, rival
    )


def _race(
    problem: Problem, n_sources: int, options: Options, progress: Progress
) -> Path:
    """Descend from two starts, and return the lower path. A crowded model has one."""

    def run(start: Callable[[Problem, int], Params], rival: float = np.inf) -> Path:
        path = Path(warm_up(problem, start(problem, n_sources)), [])
        return search(problem, path, options.max_iter, progress, rival)

    if options.is_crowded:
        return run(by_signal_to_noise)
    # The choice rests on the size alone, so the result does not depend on the cores.
    if problem.rank < THREADED_RANK:
        first = run(by_signal_to_noise)
        second = run(by_variance, rival=first.value)
    else:
        first, second = each(run, (by_signal_to_noise, by_variance))
    # The margin keeps rounding from deciding between two paths to one minimum.
    return second if second.value < first.value - _SEARCH_TOL else first


def swap(problem: Problem, path: Path, max_iter: int, n_candidates: int = 1) -> Path:
    """Leave local minima by trading one of the least useful sources for a new one."""
    for _ in range(3):
        if (
            path.params.mixing.shape[1] == problem.rank
            or len(path.losses) + 50 > max_iter
        ):
            break
        larger = search(problem, Path(add_source(problem, path.params), []), 7).params
        for index in np.argsort(usefulness(problem, larger)[:-1])[:n_candidates]:
            start = warm_up(problem, remove_source(problem, larger, index))
            trial = search(
                problem, Path(start, path.losses), max_iter, rival=path.value
            )
            if trial.value < path.value - _SEARCH_TOL:
                path = trial
                break
        else:
            break
    return path


def _explore(
    problem: Problem, n_sources: int, options: Options, progress: Progress
) -> Path:
    """Pick a minimum. Half the bands make that cheaper, which buys more trials."""
    rough = halve(problem) if can_halve(problem) else problem
    max_iter = options.max_iter
    path = _race(rough, n_sources, options, progress)
    if not options.is_crowded:
        path = swap(rough, path, max_iter, n_candidates=1 if rough is problem else 2)
    if rough is problem:
        return path
    start = warm_up(problem, spread(problem, rough, path.params))
    return search(problem, Path(start, []), max_iter, progress)


def solve(
    problem: Problem, n_sources: int, options: Options, progress: Progress = quiet
) -> Path:
    """Fit the model."""
    max_iter = options.max_iter
    with threads_instead_of_blas():
        if options.solver == "em":
            start = by_signal_to_noise(problem, n_sources)
            return run_em(problem, start, options.tol, max_iter, progress)
        diagonal = problem.variant(independent=True)
        path = _explore(diagonal, n_sources, options, progress)
        if not problem.independent:
            none = path.params.source_power[:, :0]
            path = path._replace(params=path.params._replace(source_power=none))
        final = descend(problem, path, _FINAL_BARRIER, options.tol, max_iter, progress)
    if np.isinf(final.decrease):  # the search used up max_iter
        return final._replace(decrease=max(path.decrease, options.tol))
    return final


def solve_powers(
    problem: Problem, start: Params, options: Options, rough: bool
) -> Path:
    """Fit the powers of sources and noise, for a mixing matrix that stays as it is.

    ``rough`` ones stay under the strong barrier, which lets none come near zero.
    """
    problem = problem.variant(fits_mixing=False)
    tol, max_iter = _DEFAULTS["quasi-newton"]
    path = search(problem, Path(start, []), max_iter)
    if rough:
        return path
    tol = _CROWDED_TOL if options.is_crowded else tol
    return descend(problem, path, _FINAL_BARRIER, tol, max_iter, quiet)
