"""The SmicaICA class: its arguments, fitting, refinement and files."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from html import escape
from time import perf_counter
from typing import Any, Self

import numpy as np
from mne import Covariance, pick_info
from mne.io import BaseRaw
from mne.utils import logger, repr_html, verbose, warn

from . import _files
from ._channels import declared_rank, without_compensators
from ._core.checks import check_choice, check_count, check_size
from ._core.linalg import Array
from ._drop_in import ESTIMATORS
from ._fitting import Settings, fit_decomposition, mains_frequencies
from ._inspect import Inspect
from ._mne_private import check_ica_channels, picks_to_idx
from ._refine import METHODS, Refiner, choose, draw_seed
from ._stability import stability
from ._stretches import check_continuous, clean_stretches

# Saved beside the decomposition. MNE's blocks hold the measurement info.
_SAVED = (
    *("n_components", "freqs", "method", "fit_params", "noise", "estimator", "solver"),
    *("rank", "tol", "max_iter", "independent", "n_segments", "rng", "random_state"),
    *("allow_ref_meg", "n_pca_components", "current_fit", "exclude", "labels_"),
    *("reject_", "drop_inds_", "_refine_params"),
)


class SmicaICA(Inspect):
    """Spectral Matching ICA, as a drop-in for :class:`mne.preprocessing.ICA`.

    The data are modelled as a few sources with different spectra, plus noise on each
    sensor. There is no PCA, and sources are recovered by Wiener filtering.

    Parameters
    ----------
    n_components : int | float | "auto" | None
        The number of sources, up to the rank of the data. A float takes as many as
        PCA needs for that share of the variance. ``"auto"`` chooses by the likelihood
        of held-out data. None takes half the rank, and at most 20.
    freqs : array-like of float | None
        Band edges in Hz. None takes 40 equal bands on 1-70 Hz, narrowed to the pass
        band, fewer for short data, and with no edge near the mains frequency.
    method : "smica" | "picard" | "infomax" | "fastica"
        With any but ``"smica"``, :meth:`fit` ends with :meth:`refine`.
    fit_params : dict | None
        Arguments for that refining method.
    noise : "band" | "shared"
        Whether a channel has one noise level for each band, or one for all.
    estimator : "wiener" | "pinv"
        How sources are computed from data. It can be changed after the fit.
    solver : "quasi-newton" | "em"
        The fast solver, or the paper's plain EM.
    rank : int | dict | "info" | "full" | None
        The rank of the data, if lower than they show. None finds it from the data.
    tol : float | "auto"
        Stop when an iteration lowers the loss by less. ``"auto"`` is 3e-5, averaged
        over 10 iterations, and 1e-7 for EM.
    max_iter : int | "auto"
        The limit on the spectral fit's iterations. ``"auto"`` is 2000, and 10000 for
        EM. The refining method takes its own limit from ``fit_params``.
    independent : bool
        If False, sources may be correlated, and the fit only finds their subspace.
        The maps are then an orthonormal basis, to be separated by :meth:`refine`.
    n_segments : int
        The number of stretches of time over which source powers may vary.
    noise_cov : mne.Covariance | None
        Sets the pre-whitened units of the maps, and so the components' order and the
        pseudo-inverse. The sensor noise is fitted regardless.
    rng, random_state : int | numpy.random.Generator | None
        The seed for Infomax and for :meth:`compute_stability`. None is a fixed seed.
        The spectral fit is deterministic and needs none.
    allow_ref_meg : bool
        Whether MEG reference channels may be fitted.
    verbose : bool | str | int | None
        The level of MNE's logging during this call.

    Attributes
    ----------
    exclude : list of int
        The components that :meth:`apply` removes.
    labels_ : dict
        The components that each ``find_bads_*`` method has found.
    """

    @verbose
    def __init__(
        self,
        n_components: int | float | str | None = None,
        *,
        freqs: Any = None,
        method: str = "smica",
        fit_params: dict[str, Any] | None = None,
        noise: str = "band",
        estimator: str = "wiener",
        solver: str = "quasi-newton",
        rank: Any = None,
        tol: float | str = "auto",
        max_iter: int | str = "auto",
        independent: bool = True,
        n_segments: int = 1,
        noise_cov: Covariance | None = None,
        rng: Any = None,
        random_state: Any = None,
        allow_ref_meg: bool = False,
        verbose: Any = None,
    ) -> None:
        if rng is not None and random_state is not None:
            raise TypeError("Pass either rng or random_state, not both.")
        super().__init__(noise_cov=noise_cov, allow_ref_meg=allow_ref_meg)
        self.n_components, self.freqs = n_components, freqs
        self.method, self.fit_params = method, deepcopy(fit_params or {})
        self.noise, self.estimator, self.solver = noise, estimator, solver
        self.rank, self.tol, self.max_iter = rank, tol, max_iter
        self.independent, self.n_segments = independent, n_segments
        self.rng, self.random_state = rng, random_state
        self._refine_params: dict[str, Any] = {}
        self._settings()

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

    @verbose
    def save(self, fname: Any, *, overwrite: bool = False, verbose: Any = None) -> Self:
        """Write a file for :func:`read_smica`.

        :func:`mne.preprocessing.read_ica` opens it too, as ``estimator="pinv"``.

        Parameters
        ----------
        fname : path-like
            A name that ends in ``-ica.fif`` or ``-ica.fif.gz``.
        overwrite : bool
            Whether to replace an existing file. A failed save leaves it intact.
        verbose : bool | str | int | None
            The level of MNE's logging during this call.

        Returns
        -------
        self : SmicaICA
            This object.
        """
        self._indices("exclude", self.exclude)
        attributes = {name: getattr(self, name) for name in _SAVED}
        for name in ("rng", "random_state"):  # a generator's state is not kept
            if not isinstance(attributes[name], int | np.integer):
                attributes[name] = None
        _files.write(fname, self, self._fitted, attributes, overwrite)
        return self

    def _facts(self) -> dict[str, str]:
        fit = self._decomposition
        if fit is None:
            return {"Method": self.method, "Fit": "not fitted"}
        edges = fit.model.edges
        state = "converged" if fit.converged else "NOT converged"
        kinds = ", ".join(self.get_channel_types(unique=True))
        return {
            "Method": "smica" + (f" + {fit.refinement}" if fit.refinement else ""),
            "Components": f"{fit.n_components} components, {self.estimator} sources",
            "Channels": f"{len(self.ch_names)} channels ({kinds})",
            "Bands": f"{len(edges) - 1} bands on {edges[0]:g}-{edges[-1]:g} Hz",
            "Fit": f"{state} in {len(fit.losses)} iterations, loss {self.loss_:.4g}",
            "Excluded": f"excluding {', '.join(map(str, self.exclude)) or 'none'}",
        }

    def __repr__(self) -> str:
        """Summarise the fit on one line."""
        return f"<SmicaICA | {'; '.join(self._facts().values())}>"

    @repr_html
    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{k}</th><td>{escape(v)}</td></tr>"
            for k, v in self._facts().items()
        )
        return f'<table class="table mne-repr-table">{"".join(rows)}</table>'


def _warn_of_drifts(inst: Any) -> None:
    if not inst.info["highpass"]:
        warn(
            "The data has not been high-pass filtered. SMICA ignores slow drifts, but "
            "the refining ICA does not. Fit on raw.copy().filter(1, None)."
        )


@verbose
def read_smica(fname: Any, *, verbose: Any = None) -> SmicaICA:
    """Read a file that :meth:`SmicaICA.save` wrote.

    Parameters
    ----------
    fname : path-like
        The ``-ica.fif`` file.
    verbose : bool | str | int | None
        The level of MNE's logging during this call.

    Returns
    -------
    ica : SmicaICA
        The fitted object.
    """
    contents = _files.read(fname)
    ica = SmicaICA(noise_cov=contents.noise_cov)
    for name in _SAVED:
        setattr(ica, name, contents.attributes[name])
    ica._install(contents.fit, contents.info)
    return ica
