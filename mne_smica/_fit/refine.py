"""A second, non-Gaussian ICA on the sources of SMICA."""

import warnings
from dataclasses import dataclass, replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
from mne.preprocessing import infomax
from mne.utils import logger, warn

from mne_smica._core.blocks import pieces
from mne_smica._core.checks import check_choice, check_count
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array
from mne_smica._core.maps import correction, gathering, instruments, parting
from mne_smica._core.threads import single_threaded_blas
from mne_smica._core.warm_start import warm_start
from mne_smica._fit.sparing import only_skewed, weak_oscillations
from mne_smica._mne_private import INFOMAX_SEED
from mne_smica._recording.channels import quoted
from mne_smica._recording.sources import stretch_sources
from mne_smica._recording.stretches import Stretches

METHODS = ("picard", "infomax", "fastica")
# Picard's tolerance is the sampling error of its gradient on 100,000 samples.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "picard": {"ortho": False, "extended": True, "max_iter": 500, "tol": 3e-3},
    "infomax": {"extended": True, "max_iter": 500},
    "fastica": {"max_iter": 1000},
}
_RESERVED = {"X", "data", "n_components", "whiten", "random_state", "rng"}


def draw_seed(rng: Any) -> int:
    """Turn any kind of random state into a seed. None gives a fixed one."""
    if isinstance(rng, np.random.RandomState):
        return rng.randint(2**31 - 1)
    return int(np.random.default_rng(0 if rng is None else rng).integers(2**31 - 1))


def _algorithm(method: str) -> Any:
    # Imported on use: both bring in scikit-learn, which is slow to load.
    if method == "picard":
        from picard import picard

        return picard
    if method == "fastica":
        from sklearn.decomposition import FastICA

        return FastICA
    return infomax


def _with_defaults(method: str, given: dict[str, Any]) -> dict[str, Any]:
    """Complete a user's arguments, so that those written for ``ICA`` mean the same."""
    defaults = _DEFAULTS[method]
    if method == "picard" and ("ortho" in given or given.get("fun", "tanh") != "tanh"):
        defaults = {k: v for k, v in defaults.items() if k not in ("ortho", "extended")}
    return {**defaults, **given}


def _picard(white: Array, params: dict[str, Any]) -> tuple[Array, bool]:
    """Run Picard. With our default density, it starts near its solution."""
    params = {**params, "whiten": False}
    is_ours = params.get("extended") and not params.get("ortho", True)
    if is_ours and params.get("fun", "tanh") == "tanh":
        given = params["w_init"]
        tol = max(params["tol"], 1e-3)
        start, is_final = warm_start(given @ white, tol, params["max_iter"])
        params["w_init"] = start @ given
        if is_final and params["tol"] >= tol:
            return params["w_init"], True
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Picard did not conv|Using a different density"
        )
        _, unmixing, _, n_iter = _algorithm("picard")(
            white, **params, return_n_iter=True
        )
    return unmixing, n_iter + 1 < params["max_iter"]


def _is_stationary(sources: Array, extended: bool) -> bool:
    """Tell whether Infomax's gradient has vanished, which MNE does not report."""
    score = np.tanh(sources if extended else sources / 2)
    if extended:
        spread = (1 - score**2).mean(axis=1) * sources.var(axis=1)
        score = (
            sources + np.sign(spread - (score * sources).mean(axis=1))[:, None] * score
        )
    gradient = score @ sources.T / sources.shape[1] - np.eye(len(sources))
    return bool(np.abs(gradient).max() < 0.05)


@dataclass(frozen=True)
class Refiner:
    """A non-Gaussian ICA with its settings."""

    method: str
    params: dict[str, Any]
    decim: int
    seed: int
    spare: bool = True  #: whether to leave out sources that it would mix in again

    @classmethod
    def parse(cls, method: str, fit_params: Any, decim: Any, seed: int) -> "Refiner":
        """Check a user's arguments."""
        check_choice("method", method, METHODS)
        params = _with_defaults(method, dict(fit_params or {}))
        known = set(signature(_algorithm(method)).parameters) - _RESERVED
        known = {name for name in known if not name.startswith("return_")}
        if unknown := sorted(set(params) - known):
            raise ValueError(
                f"fit_params holds {quoted(unknown)}, but {method} can be given only "
                f"{', '.join(sorted(known))}."
            )
        return cls(
            method, params, 1 if decim is None else check_count("decim", decim), seed
        )

    def _unmix(self, white: Array) -> tuple[Array, bool]:
        """Run the ICA from the sources as they are. Say too whether it converged."""
        run, most = _algorithm(self.method), self.params["max_iter"]
        if self.method == "infomax":
            seed = {INFOMAX_SEED: self.seed}
            unmixing, n_iter = run(white.T, return_n_iter=True, **seed, **self.params)
            extended = self.params["extended"]
            return unmixing, n_iter < most or _is_stationary(unmixing @ white, extended)
        params = {
            "w_init": np.eye(len(white)),
            "random_state": self.seed,
            **self.params,
        }
        if self.method == "fastica":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "FastICA did not converge")
                fitted = run(whiten=False, **params).fit(white.T)
            return fitted.components_, fitted.n_iter_ < most
        return _picard(white, params)

    def _separate(self, sources: Array, weak: Array) -> tuple[Array, bool]:
        """Unmix the sources that are not weak, and part the sparse ones from those."""
        mixing, rest = np.eye(len(sources)), sources[~weak] if weak.any() else sources
        whitener = _whitener(rest)
        # One source has nothing to be parted from, but its map is still corrected.
        rotation, converged = (
            self._unmix(whitener @ rest) if len(rest) > 1 else (np.eye(1), True)
        )
        if not np.isfinite(rotation).all():
            raise RuntimeError(f"{self.method} diverged. Try another method.")
        mixing[np.ix_(~weak, ~weak)] = rotation @ whitener
        if weak.any():
            mixing = parting(mixing @ sources, weak) @ mixing
        return mixing, bool(converged)

    @single_threaded_blas()
    def __call__(
        self,
        fit: Decomposition,
        stretches: Stretches,
        estimator: str,
        chosen: Array,
        mains: tuple[float, ...],
    ) -> "Refinement":
        """Find what changes the chosen sources, and no others."""
        unmixing = np.eye(fit.n_components)
        if len(chosen) < 2:
            return Refinement(self.method, chosen[:0], unmixing)
        logger.info(f"    Refining {len(chosen)} components with {self.method}")
        full_rank = fit.n_components == fit.rank and len(chosen) >= fit.rank - 2
        fit = fit.noiseless() if full_rank else replace(fit, correction=None)
        bank = fit.filter(estimator, chosen)
        sources = np.hstack(
            list(stretch_sources(stretches, bank, fit.mean, self.decim))
        )
        sources -= sources.mean(axis=1, keepdims=True)
        weak = np.zeros(len(chosen), bool)
        if self.spare:
            if (skewed := only_skewed(fit, chosen, sources)).any():
                chosen, sources = chosen[~skewed], sources[~skewed]
            rate = stretches.sfreq / self.decim
            weak = weak_oscillations(fit, chosen, sources, rate, mains)
        if weak.all():
            return Refinement(self.method, chosen[:0], unmixing, True, full_rank)
        mixing, converged = self._separate(sources, weak)
        unmixing[np.ix_(chosen, chosen)] = mixing
        chosen = chosen[~weak]
        found = Refinement(self.method, chosen, unmixing, converged, full_rank)
        if full_rank or estimator != "wiener":
            return found
        sources = mixing[~weak] @ sources
        maps = fit.mixed(unmixing).maps[:, chosen]
        together = gathering(sources, maps, round(0.2 * stretches.sfreq / self.decim))
        unmixing[chosen], sources = together @ unmixing[chosen], together @ sources
        sparse, large = instruments(sources)
        large -= large.mean(axis=1, keepdims=True)
        patterns = fit.mixed(unmixing).patterns[:, chosen]
        with_data = _products(stretches, len(patterns), self.decim, large)
        change = correction(
            patterns, fit.model.scale, sparse, with_data, sources @ large.T
        )
        return found._replace(correction=change)

    def refined(self, fit: Decomposition, found: "Refinement") -> Decomposition:
        """Return the decomposition with its sources unmixed. Warn if they are not."""
        if not found.converged:
            warn(
                f"{self.method.capitalize()} did not converge in "
                f"{self.params['max_iter']} iterations, so sources may still be mixed. "
                "Raise max_iter in fit_params, or fit fewer components."
            )
        return found.of(fit)


class Refinement(NamedTuple):
    """What a refining ICA found."""

    method: str
    chosen: Array
    unmixing: Array  #: of all sources
    converged: bool = True
    full_rank: bool = False
    correction: Array | None = None  #: of the chosen patterns

    def of(self, fit: Decomposition) -> Decomposition:
        """Return the decomposition with its sources unmixed."""
        changed = np.isin(np.arange(fit.n_components), self.chosen)
        fit = (fit.noiseless() if self.full_rank else fit).mixed(self.unmixing)
        correction = fit.patterns - fit.model.patterns
        correction[:, changed] = 0 if self.correction is None else self.correction
        return replace(
            fit,
            correction=correction if correction.any() else None,
            refined=fit.refined | changed,
            refinement=self.method,
            refinement_converged=self.converged,
            stability=None,
            dipoles=None,
        ).standardized()


def _whitener(sources: Array) -> Array:
    """Return the whitening that changes centred sources least."""
    cov = sources @ sources.T / sources.shape[1]
    deviation = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(deviation, deviation))
    if sources.shape[1] < 10 * len(sources) or not values[0] > 1e-12:
        raise ValueError(
            f"Too little data: {sources.shape[1]} samples do not support "
            f"{len(sources)} sources. Use more data, a lower decim or fewer components."
        )
    return np.asarray((vectors / np.sqrt(values)) @ vectors.T / deviation)


def _products(
    stretches: Stretches, n_channels: int, decim: int, courses: Array
) -> Array:
    """Sum the products of channels with courses that have every ``decim``-th sample."""
    total, done = np.zeros(()), 0
    for piece in pieces(stretches.spans, n_channels, decim):
        data = stretches.read(*piece)[:, ::decim]
        total = total + data @ courses[:, done : done + data.shape[1]].T
        done += data.shape[1]
    return total


def warn_of_preprocessing(inst: Any) -> None:
    """Warn of what SMICA's spectra do not see, but a refining ICA does."""
    if not inst.info["highpass"]:
        warn(
            "The data has not been high-pass filtered. SMICA ignores slow drifts, but "
            "the refining ICA does not. Fit on raw.copy().filter(1, None)."
        )
    if getattr(inst, "baseline", None) is not None:
        warn(
            "The epochs were baseline-corrected, which adds a random offset to each "
            "and misleads the refining ICA. Fit on epochs made with baseline=None."
        )
