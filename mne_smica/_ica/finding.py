"""The methods of SmicaICA that label components."""

from functools import wraps
from typing import Any

import numpy as np
from mne.preprocessing import ICA
from mne.utils import logger, verbose

from mne_smica._core.linalg import Array
from mne_smica._core.spectra.lines import line_share, mean_spectra
from mne_smica._fit.spectral import mains_frequencies
from mne_smica._ica.state import State
from mne_smica._recording.sources import stretch_sources
from mne_smica._recording.stretches import check_continuous, clean_stretches


class Finding(State):
    """Tells which components are artifacts."""

    @verbose
    def find_bads_line(
        self,
        inst: Any,
        freq: float | None = None,
        *,
        threshold: float = 0.5,
        verbose: Any = None,
    ) -> tuple[list[int], Array]:
        """Find the components that are mains interference, and label them "line".

        Parameters
        ----------
        inst : Raw | Epochs
            The data. BAD spans are left out.
        freq : float | None
            The mains frequency in Hz. None takes ``info["line_freq"]`` or, without
            that, whichever of 50 and 60 Hz the sources show more of.
        threshold : float
            The score above which a component counts as mains.
        verbose : bool | str | int | None
            The level of MNE's logging during this call.

        Returns
        -------
        indices : list of int
            The components found, highest score first.
        scores : ndarray, shape (n_components,)
            The share of each source's variance that lies in sharp lines at the
            frequency and its harmonics.
        """
        check_continuous(inst)
        fit, picks = self._match(inst)
        stretches = clean_stretches(inst, picks)
        sfreq, edges = stretches.sfreq, fit.model.edges
        if freq is not None and not 0 < freq < sfreq / 2:
            raise ValueError(
                f"freq must lie between 0 and {sfreq / 2:g} Hz, got {freq}."
            )
        bases = mains_frequencies(inst.info) if freq is None else (float(freq),)
        sources = stretch_sources(stretches, fit.filter(self.estimator), fit.mean)
        freqs, psd = mean_spectra(sources, stretches.window_length, sfreq)
        shares = [line_share(freqs, psd, base, edges[0]) for base in bases]
        best = int(np.argmax(np.sum(shares, axis=1)))
        scores = shares[best]
        found = [
            int(index) for index in np.argsort(-scores) if scores[index] > threshold
        ]
        if not any(edges[0] < base < edges[-1] for base in bases) and not found:
            logger.info(
                f"The fitted {edges[0]:g}-{edges[-1]:g} Hz do not include the mains"
            )
        logger.info(f"Found {len(found)} components of mains at {bases[best]:g} Hz")
        self.labels_["line"] = found
        return list(found), scores

    @wraps(ICA.find_bads_muscle)
    def find_bads_muscle(self, inst: Any, *args: Any, **kwargs: Any) -> Any:
        exclude, self.exclude = self.exclude, []  # MNE's version fails on excluded ones
        try:
            return super().find_bads_muscle(inst, *args, **kwargs)
        finally:
            self.exclude = exclude
