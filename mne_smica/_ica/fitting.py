"""The methods of SmicaICA that estimate its components."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from time import perf_counter
from typing import Any, Self

import numpy as np
from mne import pick_info
from mne.io import BaseRaw
from mne.utils import logger, verbose, warn

from mne_smica._core.checks import check_choice, check_count, check_size
from mne_smica._core.decomposition import ESTIMATORS
from mne_smica._core.linalg import Array
from mne_smica._fit.refine import METHODS, Refiner, choose, draw_seed
from mne_smica._fit.spectral import Settings, fit_decomposition, mains_frequencies
from mne_smica._fit.stability import stability
from mne_smica._ica.state import State
from mne_smica._mne_private import check_ica_channels, picks_to_idx
from mne_smica._recording.channels import declared_rank, without_compensators
from mne_smica._recording.stretches import check_continuous, clean_stretches


class Fitting(State):
    """Fits, refines and refits."""

    _refine_params: dict[str, Any]

    def _seed(self) -> int:
        return draw_seed(self.random_state if self.rng is None else self.rng)

    def _settings(self) -> Settings:
        check_choice("method", self.method, ("smica", *METHODS))
        check_choice("estimator", self.estimator, ESTIMATORS)
        return Settings.of(self)

    @verbose
    def fit(
        self,
        inst: Any,
        picks: Any = None,
        start: Any = None,
        stop: Any = None,
        decim: int | None = None,
        reject: dict[str, float] | None = None,
        flat: dict[str, float] | None = None,
        tstep: float = 2.0,
        reject_by_annotation: bool = True,
        verbose: Any = None,
        *,
        empty_room: Any = None,
    ) -> Self:
        """Fit the model. If that fails, an earlier fit stays as it was.

        Parameters
        ----------
        inst : Raw | Epochs
            The data. A Raw need not be preloaded.
        picks : str | array-like | None
            The channels. None takes all data channels that are not marked bad.
        start, stop : int | float | None
            The stretch of a Raw: an int counts samples, a float seconds.
        decim : int | None
            The refining method uses every ``decim``-th sample of the sources. The
            spectra always use all samples, so they cannot alias.
        reject, flat : dict | None
            Peak-to-peak limits by channel type, for dropping steps of a Raw.
        tstep : float
            The length of those steps, in seconds.
        reject_by_annotation : bool
            Whether to leave out the BAD spans of a Raw.
        verbose : bool | str | int | None
            The level of MNE's logging during this call.
        empty_room : Raw | None
            An MEG recording without a subject, filtered like ``inst``. The noise is
            then fixed to its spectral covariances, and not fitted.

        Returns
        -------
        self : SmicaICA
            The fitted object. A second fit resets ``exclude`` and ``labels_``.
        """
        began, settings = perf_counter(), self._settings()
        check_continuous(inst)
        check_count("decim", 1 if decim is None else decim)
        refiner = None
        if self.method != "smica":
            refiner = Refiner.parse(self.method, self.fit_params, decim, self._seed())
            _warn_of_drifts(inst)
        elif self.fit_params:
            warn("fit_params are for a refining method, and method='smica' has none.")
        is_raw = isinstance(inst, BaseRaw)
        if not is_raw and any(x is not None for x in (start, stop, reject, flat)):
            warn("start, stop, reject and flat apply to Raw only, and are ignored.")
        picks = picks_to_idx(inst.info, picks, with_ref_meg=self.allow_ref_meg)
        check_ica_channels(picks, inst.info, allow_ref_meg=self.allow_ref_meg)
        check_size(len(picks), 1)
        info = pick_info(without_compensators(inst.info), picks)
        rank = declared_rank(self.rank, inst, info)

        logger.info(f"Fitting SMICA to {len(picks)} channels")
        stretches = clean_stretches(
            inst,
            picks,
            start=start,
            stop=stop,
            reject=reject,
            flat=flat,
            tstep=tstep,
            reject_by_annotation=reject_by_annotation,
        )
        fit = fit_decomposition(settings, info, stretches, rank, empty_room)
        if refiner is not None:
            chosen = choose(fit, settings.independent, mains_frequencies(info))
            unmixing = refiner(fit, stretches, self.estimator, chosen)
            fit = refiner.refined(fit, chosen, unmixing)

        if self.current_fit != "unfitted":
            self.exclude, self.labels_ = [], {}
        self._install(fit, info)
        self.current_fit: str = "raw" if is_raw else "epochs"
        self.reject_ = deepcopy(reject if is_raw else inst.reject)
        self.drop_inds_ = stretches.dropped
        self._refine_params = {"fit_params": self.fit_params, "decim": decim}
        logger.info(f"Fitting SMICA took {perf_counter() - began:.1f} s")
        return self

    @verbose
    def refine(
        self,
        inst: Any,
        method: str = "picard",
        components: str | Sequence[int] = "auto",
        fit_params: dict[str, Any] | None = None,
        *,
        decim: int | None = None,
        reject_by_annotation: bool = True,
        verbose: Any = None,
    ) -> Self:
        """Separate sources of like spectra, with a non-Gaussian ICA on the sources.

        The components change in place, so ``exclude`` and ``labels_`` are reset.

        Parameters
        ----------
        inst : Raw | Epochs
            High-passed data. On a Raw, the ``reject`` of the fit holds again.
        method : "picard" | "infomax" | "fastica"
            The second ICA. Picard and Infomax are extended by default, and Picard is
            not orthogonal.
        components : "auto" | "all" | list of int
            Those to refine. ``"auto"`` leaves out narrow-band sources that SMICA has
            separated cleanly, such as the mains.
        fit_params : dict | None
            Arguments for the method. None takes those of the constructor, if they
            were given for this method.
        decim : int | None
            Use every ``decim``-th sample of the sources.
        reject_by_annotation : bool
            Whether to leave out the BAD spans of a Raw.
        verbose : bool | str | int | None
            The level of MNE's logging during this call.

        Returns
        -------
        self : SmicaICA
            The refined object.
        """
        fit = self._fitted
        check_continuous(inst)
        if fit_params is None and method == self.method:
            fit_params = self.fit_params
        refiner = Refiner.parse(method, fit_params, decim, self._seed())
        if isinstance(components, str):
            check_choice("components", components, ("auto", "all"))
            spare = self.independent and components == "auto"
            chosen = choose(fit, spare, mains_frequencies(self.info))
        else:
            chosen = np.unique(self._indices("components", components))
            if len(chosen) < 2:
                raise ValueError(
                    f"Refining needs 2 components or more, got {components}."
                )
        matched, picks = self._match(inst)
        _warn_of_drifts(inst)
        stretches = clean_stretches(
            inst, picks, reject=self.reject_, reject_by_annotation=reject_by_annotation
        )
        unmixing = refiner(matched, stretches, self.estimator, chosen)
        self._install(refiner.refined(fit, chosen, unmixing), self.info)
        self.exclude, self.labels_ = [], {}
        self._refine_params = {"fit_params": deepcopy(fit_params), "decim": decim}
        return self

    @verbose
    def compute_stability(
        self,
        inst: Any,
        n_resamples: int = 20,
        *,
        n_jobs: int | None = None,
        verbose: Any = None,
    ) -> Array:
        """Score each component by how well it recurs in refits on resampled data.

        The data are cut into about 20 stretches, which are drawn with replacement.
        Each refit starts afresh, and is refined if this object is.

        Parameters
        ----------
        inst : Raw | Epochs
            The data of the fit. BAD spans are left out.
        n_resamples : int
            The number of refits.
        n_jobs : int | None
            The number of refits to run in parallel.
        verbose : bool | str | int | None
            The level of MNE's logging during this call.

        Returns
        -------
        scores : ndarray, shape (n_components,)
            From 0 to 1: the mean correlation of a source with its match in a refit,
            less the match's strongest leak from another source.
        """
        check_continuous(inst)
        check_count("n_resamples", n_resamples)
        fit, picks = self._match(inst)
        seed, refiner = self._seed(), None
        if fit.refinement is not None:
            refiner = Refiner.parse(fit.refinement, seed=seed, **self._refine_params)
        scores = stability(
            fit,
            self._settings(),
            clean_stretches(inst, picks, reject=self.reject_),
            refiner,
            self.estimator,
            mains_frequencies(self.info),
            n_resamples,
            seed,
            n_jobs,
        )
        self._decomposition = replace(self._fitted, stability=scores)
        return scores.copy()


def _warn_of_drifts(inst: Any) -> None:
    if not inst.info["highpass"]:
        warn(
            "The data has not been high-pass filtered. SMICA ignores slow drifts, but "
            "the refining ICA does not. Fit on raw.copy().filter(1, None)."
        )
