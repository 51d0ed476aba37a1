"""A second, non-Gaussian ICA on the sources of SMICA."""

from dataclasses import dataclass, replace
from inspect import signature
from typing import Any

import numpy as np
from mne.preprocessing import infomax
from mne.utils import logger

from mne_smica._core.checks import check_choice, check_count
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.diversity import ALIKE, narrow_band, spectral_similarity
from mne_smica._core.linalg import Array, diagonal
from mne_smica._mne_private import INFOMAX_SEED
from mne_smica._recording.channels import quoted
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
        params = {**_DEFAULTS[method], **(fit_params or {})}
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

    def _unmix(self, white: Array) -> Array:
        """Run the ICA, starting from the sources as they are."""
        run, identity = _algorithm(self.method), np.eye(len(white))
        if self.method == "infomax":
            return np.asarray(run(white.T, **{INFOMAX_SEED: self.seed}, **self.params))
        params = {"w_init": identity, **self.params}
        if self.method == "picard":
            return np.asarray(
                run(white, whiten=False, random_state=self.seed, **params)[1]
            )
        fitted = run(whiten=False, random_state=self.seed, **params).fit(white.T)
        return np.asarray(fitted.components_)

    def __call__(
        self, fit: Decomposition, stretches: Stretches, estimator: str, chosen: Array
    ) -> Array:
        """Return the unmixing of all sources, which changes the chosen ones only."""
        unmixing = np.eye(fit.n_components)
        if len(chosen) < 2:
            return unmixing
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
        unmixing[np.ix_(chosen, chosen)] = self._unmix(whitener @ sources) @ whitener
        if not np.isfinite(unmixing).all():
            raise RuntimeError(f"{self.method} diverged. Try another method.")
        return unmixing

    def refined(
        self, fit: Decomposition, chosen: Array, unmixing: Array
    ) -> Decomposition:
        """Return the decomposition with its sources unmixed."""
        changed = np.isin(np.arange(fit.n_components), chosen) & (len(chosen) > 1)
        return replace(
            fit.mixed(unmixing),
            refined=fit.refined | changed,
            refinement=self.method,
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
