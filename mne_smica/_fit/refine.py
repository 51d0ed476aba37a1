"""A second, non-Gaussian ICA on the sources of SMICA."""

import warnings
from dataclasses import dataclass, replace
from inspect import signature
from typing import Any

import numpy as np
from mne import Info
from mne.preprocessing import infomax
from mne.utils import logger, warn

from mne_smica._core.checks import check_choice, check_count
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.diversity import ALIKE, narrow_band, spectral_similarity
from mne_smica._core.linalg import Array, diagonal
from mne_smica._mne_private import INFOMAX_SEED
from mne_smica._recording.channels import quoted
from mne_smica._recording.pass_band import mains_frequencies
from mne_smica._recording.sources import stretch_sources
from mne_smica._recording.stretches import Stretches

METHODS = ("picard", "infomax", "fastica")
_DEFAULTS: dict[str, dict[str, Any]] = {
    "picard": {"ortho": False, "extended": True, "max_iter": 500},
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
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(Picard|FastICA) did not converge")
            if self.method == "fastica":
                fitted = run(whiten=False, **params).fit(white.T)
                return fitted.components_, fitted.n_iter_ < most
            _, unmixing, _, n_iter = run(
                white, whiten=False, return_n_iter=True, **params
            )
        return unmixing, n_iter + 1 < most

    def __call__(
        self, fit: Decomposition, stretches: Stretches, estimator: str, chosen: Array
    ) -> tuple[Array, bool]:
        """Return an unmixing that changes only the chosen sources, and convergence."""
        unmixing = np.eye(fit.n_components)
        if len(chosen) < 2:
            return unmixing, True
        logger.info(f"    Refining {len(chosen)} components with {self.method}")
        parts = stretch_sources(stretches, fit.filter(estimator, chosen), fit.mean)
        sources = np.hstack([part[:, :: self.decim].copy() for part in parts])
        sources -= sources.mean(axis=1, keepdims=True)
        cov = sources @ sources.T / sources.shape[1]
        deviation = np.sqrt(np.diag(cov))
        values, vectors = np.linalg.eigh(cov / np.outer(deviation, deviation))
        if sources.shape[1] < 10 * len(chosen) or not values[0] > 1e-12:
            raise ValueError(
                f"{sources.shape[1]} samples do not support {len(chosen)} distinct "
                "sources. Use more data, a lower decim or fewer components."
            )
        whitener = (vectors / np.sqrt(values)) @ vectors.T / deviation
        rotation, converged = self._unmix(whitener @ sources)
        unmixing[np.ix_(chosen, chosen)] = rotation @ whitener
        if not np.isfinite(unmixing).all():
            raise RuntimeError(f"{self.method} diverged. Try another method.")
        return unmixing, converged

    def refined(
        self, fit: Decomposition, chosen: Array, unmixing: Array, converged: bool
    ) -> Decomposition:
        """Return the decomposition with its sources unmixed."""
        if not converged:
            warn(
                f"{self.method.capitalize()} did not converge in "
                f"{self.params['max_iter']} iterations, so sources may still be mixed. "
                "Raise max_iter in fit_params, or fit fewer components."
            )
        changed = np.isin(np.arange(fit.n_components), chosen) & (len(chosen) > 1)
        return replace(
            fit.mixed(unmixing),
            refined=fit.refined | changed,
            refinement=self.method,
            refinement_converged=bool(converged),
            stability=None,
            dipoles=None,
        ).standardized()


def choose(fit: Decomposition, spare: bool, mains: tuple[float, ...]) -> Array:
    """Return the components to refine. ``spare`` omits clean narrow-band ones.

    A sinusoid is nearly Gaussian once noise is added, so a non-Gaussian ICA would
    mix it back in. Mains sources are left alone even if they are alike.
    """
    model, narrow = fit.model, narrow_band(fit.model)
    similarity = spectral_similarity(model, fit.counts) - np.eye(fit.n_components)
    peak = diagonal(model.source_cov).argmax(axis=0)
    low, high = model.edges[peak], model.edges[peak + 1]
    is_mains = np.any([np.floor(high / base) * base >= low for base in mains], axis=0)
    return np.flatnonzero(
        ~(narrow & spare & (is_mains | (similarity.max(axis=0) < ALIKE)))
    )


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


def components_to_refine(
    fit: Decomposition, info: Info, which: Any, spare: bool
) -> Array:
    """Resolve ``components``, given as a word or as checked indices."""
    if isinstance(which, str):
        check_choice("components", which, ("auto", "all"))
        return choose(fit, spare and which == "auto", mains_frequencies(info))
    if len(set(which)) < 2:
        raise ValueError(f"Refining needs 2 components or more, got {which}.")
    return np.unique(which)
