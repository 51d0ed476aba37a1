"""The method of SmicaICA that cleans."""

from numbers import Integral
from typing import Any

import numpy as np
from mne.io import BaseRaw
from mne.utils import logger, verbose

from mne_smica._core.checks import check_choice
from mne_smica._core.linalg import Array
from mne_smica._ica.state import State
from mne_smica._mne_private import check_preload
from mne_smica._recording.reading import sample_range
from mne_smica._remove.baseline import check_baseline, reapply_baseline
from mne_smica._remove.linear import Cleaner


class Removing(State):
    """Takes components out of data."""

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
            At or under ``n_components_`` it means ``denoise=True``, unless that is
            the rank of the data, when all is kept.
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
        axes = self._kept_axes(n_pca_components)[: 0 if denoise else None]
        fit, picks = self._match(inst)
        check_preload(inst, "ica.apply")
        check_baseline(inst, on_baseline)
        logger.info(f"Removing {len(removed)} of {fit.n_components} SMICA components")
        cleaner = Cleaner.build(fit, self.estimator, removed, axes)
        if isinstance(inst, BaseRaw):
            cleaner.clean_raw(inst, picks, sample_range(inst, start, stop))
        else:
            cleaner.clean_epochs(inst, picks)
        if on_baseline == "reapply":
            reapply_baseline(inst)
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
        if max(number, self.n_components_) >= self._fitted.rank:
            return np.asarray(self.pca_components_)
        return np.asarray(
            self.pca_components_[: number if number > self.n_components_ else 0]
        )
