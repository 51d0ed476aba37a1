"""MNE's ICA interface, made to run on sources that are filtered band by band."""

from functools import wraps
from numbers import Integral
from typing import Any

import numpy as np
from mne import BaseEpochs, Evoked, Info
from mne.io import BaseRaw
from mne.preprocessing import ICA
from mne.utils import logger, verbose, warn

from ._channels import quoted
from ._core.checks import check_choice
from ._core.linalg import Array
from ._core.threads import single_threaded_blas
from ._decomposition import Decomposition
from ._mne_private import check_preload, picks_to_idx
from ._sources import Cleaner, epoch_sources, match, raw_sources
from ._stretches import epochs_array, sample_range

ESTIMATORS = ("wiener", "pinv")


class NotFittedError(RuntimeError, AttributeError):
    """MNE's error for an unfitted ICA, which also makes ``hasattr`` false."""


class DropIn(ICA):
    """Overrides each place where ``ICA`` assumes one unmixing matrix."""

    estimator: str
    exclude: list[int]
    labels_: dict[str, list[int]]
    _decomposition: Decomposition | None = None

    @property
    def _fitted(self) -> Decomposition:
        if self._decomposition is None:
            raise NotFittedError("This SmicaICA is not fitted. Call fit(raw) first.")
        return self._decomposition

    @property
    def n_components_(self) -> int:
        """The number of components that were fitted."""
        return self._fitted.n_components

    @single_threaded_blas()
    def _install(self, fit: Decomposition, info: Info) -> None:
        """Adopt a decomposition, and fill the attributes that MNE's own code reads."""
        axes, variance = fit.principal_axes()
        self._decomposition, self.info, self.ch_names = fit, info, info.ch_names
        self.n_samples_, self.n_iter_ = fit.n_samples, len(fit.losses)
        per_type = self.noise_cov is None
        self.pre_whitener_ = (
            fit.model.scale[:, None] if per_type else fit.whitener
        ).copy()
        self.pca_components_, self.pca_explained_variance_ = axes, variance
        self.pca_mean_ = fit.whitener @ fit.mean
        self.mixing_matrix_ = axes[: fit.n_components] @ fit.maps
        self.unmixing_matrix_ = np.linalg.inv(self.mixing_matrix_)
        self._update_ica_names()

    def _indices(self, name: str, indices: Any, allow_empty: bool = True) -> Array:
        """Check component indices. None stands for all."""
        n_components = self._fitted.n_components
        if indices is None:
            return np.arange(n_components)
        if isinstance(indices, slice):
            return np.arange(n_components)[indices]
        values = np.ravel(
            np.array(list(indices) if isinstance(indices, set) else indices, object)
        )
        if not (allow_empty or values.size):
            raise ValueError(
                f"{name} is empty. Name a component, or pass None for all."
            )
        for value in values:
            whole = isinstance(value, Integral) and not isinstance(value, bool)
            if not whole or not 0 <= value < n_components:
                raise ValueError(
                    f"{name} holds {value!r}, but the components are numbered from 0 "
                    f"to {n_components - 1}."
                )
        return values.astype(int)

    def _match(self, inst: Any) -> tuple[Decomposition, Array]:
        if not isinstance(inst, BaseRaw | BaseEpochs | Evoked):
            raise TypeError(
                f"inst must be Raw, Epochs or Evoked, got {type(inst).__name__}."
            )
        check_choice("estimator", self.estimator, ESTIMATORS)
        return match(self._fitted, self.info, inst)

    def _transform_raw(
        self, raw: BaseRaw, start: Any, stop: Any, reject_by_annotation: bool = False
    ) -> Array:
        fit, picks = self._match(raw)
        bank, wanted = fit.filter(self.estimator), sample_range(raw, start, stop)
        return raw_sources(raw, picks, bank, fit.mean, wanted, reject_by_annotation)

    def _transform_epochs(
        self, epochs: BaseEpochs | Evoked, concatenate: bool
    ) -> Array:
        fit, picks = self._match(epochs)
        sources = epoch_sources(epochs, picks, fit.filter(self.estimator), fit.mean)
        return np.hstack(list(sources)) if concatenate else sources

    def _transform_evoked(self, evoked: Evoked) -> Array:
        return self._transform_epochs(evoked, concatenate=True)

    def _sources_as_evoked(
        self, evoked: Evoked, add_channels: list[str] | None
    ) -> Evoked:
        # MNE's version names a single added channel but leaves its data out.
        out = super()._sources_as_evoked(evoked, add_channels)
        added = evoked.data[
            [evoked.ch_names.index(name) for name in add_channels or []]
        ]
        out.data = np.vstack([out.data[: self.n_components_], added])
        return out

    def get_components(self) -> Array:
        """Get the maps of the components, in MNE's pre-whitened units.

        Returns
        -------
        components : ndarray, shape (n_channels, n_components)
            See ``patterns_`` for the same maps in volts and tesla.
        """
        return self._fitted.maps

    def get_sources(
        self, inst: Any, add_channels: Any = None, start: Any = None, stop: Any = None
    ) -> Any:
        """Estimate the sources, with the filter that ``estimator`` names.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked
            The data, at any sampling rate.
        add_channels : list of str | None
            Channels of ``inst`` to append.
        start, stop : int | float | None
            The stretch of a Raw: an int counts samples, a float seconds.

        Returns
        -------
        sources : Raw | Epochs | Evoked
            One channel for each component.
        """
        self._indices("exclude", self.exclude)
        if isinstance(inst, BaseRaw):
            start, stop = sample_range(inst, start, stop)
        elif isinstance(inst, BaseEpochs):
            inst.drop_bad()  # MNE copies the epochs before reading would drop any
        if add_channels is None or not len(add_channels):
            return super().get_sources(inst, None, start, stop)
        added = [add_channels] if isinstance(add_channels, str) else list(add_channels)
        if missing := [name for name in added if name not in inst.ch_names]:
            raise ValueError(f"add_channels names {quoted(missing)}, not in the data.")
        # MNE labels added channels in the data's order, whatever order it got.
        sources = super().get_sources(
            inst, sorted(added, key=inst.ch_names.index), start, stop
        )
        return sources.reorder_channels(self._ica_names + added)

    @verbose
    def apply(
        self,
        inst: Any,
        include: Any = None,
        exclude: Any = None,
        n_pca_components: int | float | None = None,
        start: Any = None,
        stop: Any = None,
        *,
        on_baseline: str = "warn",
        denoise: bool = False,
        verbose: Any = None,
    ) -> Any:
        """Subtract components from the data, in place.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked
            The preloaded data, at any sampling rate and with any filter.
        include : array-like of int | None
            The components to keep. If given, ``exclude`` is ignored.
        exclude : array-like of int | None
            Components to remove besides those in the ``exclude`` attribute.
        n_pca_components : int | float | None
            How many directions of the data to keep, those of the components first.
            At or under ``n_components_`` it means ``denoise=True``.
        start, stop : int | float | None
            The stretch of a Raw to clean: an int counts samples, a float seconds.
        on_baseline : "warn" | "raise" | "ignore" | "reapply"
            What to do about baseline-corrected data, whose baseline may shift.
        denoise : bool
            Whether to drop the sensor noise too, and return the kept sources alone.
        verbose : bool | str | int | None
            The level of MNE's logging during this call.

        Returns
        -------
        inst : Raw | Epochs | Evoked
            The object that was passed, cleaned.
        """
        check_choice("on_baseline", on_baseline, ("warn", "raise", "ignore", "reapply"))
        removed = np.union1d(
            self._indices("exclude", self.exclude),
            self._indices("exclude", [] if exclude is None else exclude),
        )
        kept = self._indices("include", [] if include is None else include)
        if kept.size:
            removed = np.setdiff1d(self._indices("include", None), kept)
        axes = self._kept_axes(0 if denoise else n_pca_components)
        fit, picks = self._match(inst)
        check_preload(inst, "ica.apply")
        baseline = getattr(inst, "baseline", None)
        if baseline is not None and on_baseline in ("warn", "raise"):
            message = (
                "The data passed to apply() was baseline-corrected, and cleaning may "
                "shift the baseline. Pass on_baseline='reapply' to correct it again."
            )
            if on_baseline == "raise":
                raise ValueError(message)
            warn(message)

        logger.info(f"Removing {len(removed)} of {fit.n_components} SMICA components")
        cleaner = Cleaner.build(fit, self.estimator, removed, axes)
        if isinstance(inst, BaseRaw):
            cleaner.clean_raw(inst, picks, sample_range(inst, start, stop))
        else:
            cleaner.clean_epochs(inst, picks)
        if baseline is not None and on_baseline == "reapply":
            inst.apply_baseline(baseline)
        return inst

    def _kept_axes(self, n_pca_components: Any) -> Array:
        """Return the directions in which to keep what is not a source."""
        number = self.n_pca_components if n_pca_components is None else n_pca_components
        if number is None:
            return np.asarray(self.pca_components_)
        n_channels = len(self.ch_names)
        if not 0 <= number <= (n_channels if isinstance(number, Integral) else 1):
            raise ValueError(
                f"n_pca_components must be an int up to {n_channels}, or a share of "
                f"the variance up to 1, got {number!r}."
            )
        number = self._check_n_pca_components(number)
        return np.asarray(
            self.pca_components_[: number if number > self.n_components_ else 0]
        )

    def get_explained_variance_ratio(
        self, inst: Any, *, components: Any = None, ch_type: Any = None
    ) -> dict[str, float]:
        """Get the share of the data's variance that components explain.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked
            The data. BAD spans and channels that were not fitted do not count.
        components : int | array-like of int | None
            The components to take together. None takes all.
        ch_type : str | list of str | None
            The channel types to report. None reports all that were fitted.

        Returns
        -------
        ratios : dict
            The share for each channel type.
        """
        indices = self._indices("components", components)
        fit, picks = self._match(inst)
        bank = fit.filter(self.estimator, indices)
        if isinstance(inst, BaseRaw):
            sources = raw_sources(inst, picks, bank, fit.mean, (0, inst.n_times), True)
            data = inst.get_data(picks, reject_by_annotation="omit")
        else:
            sources = np.hstack(list(epoch_sources(inst, picks, bank, fit.mean)))
            data = np.hstack(list(epochs_array(inst, picks)))
        rest = data - fit.mean[:, None] - fit.model.patterns[:, indices] @ sources
        kinds = (
            self.get_channel_types(unique=True)
            if ch_type is None
            else np.ravel(ch_type)
        )
        ratios = {}
        for kind in kinds:
            rows = picks_to_idx(self.info, str(kind), exclude=())
            # As in MNE, variance is taken across channels, and then averaged over time.
            axis = 0 if len(rows) > 1 else 1
            ratios[str(kind)] = float(
                1 - rest[rows].var(axis).mean() / data[rows].var(axis).mean()
            )
        return ratios

    @wraps(ICA.find_bads_muscle)
    def find_bads_muscle(self, inst: Any, *args: Any, **kwargs: Any) -> Any:
        exclude, self.exclude = self.exclude, []  # MNE's version fails on excluded ones
        try:
            return super().find_bads_muscle(inst, *args, **kwargs)
        finally:
            self.exclude = exclude
