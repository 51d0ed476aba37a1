"""The methods of SmicaICA that show what its model knows."""

from dataclasses import replace
from typing import Any

import numpy as np
from mne import Dipole
from mne.utils import logger, verbose

from ._core.bands import check_edges, check_resolution
from ._core.diversity import ALIKE, spectral_similarity
from ._core.linalg import Array, diagonal
from ._dipoles import fit_dipoles
from ._drop_in import DropIn
from ._fitting import mains_frequencies
from ._head import head_sphere
from ._line_noise import line_share, mean_spectra
from ._sources import stretch_sources
from ._stretches import check_continuous, clean_stretches
from ._table import component_columns


class Inspect(DropIn):
    """Reads the fitted model, and leaves its components as they are."""

    @property
    def freqs_(self) -> Array:
        """The band edges in Hz, of shape (n_bands + 1,)."""
        return self._fitted.model.edges.copy()

    @property
    def patterns_(self) -> Array:
        """The maps in the channels' own units, of shape (n_channels, n_components)."""
        return self._fitted.model.patterns.copy()

    @property
    def source_power_(self) -> Array:
        """The sources' spectra per Hz, of shape (n_bands, n_components)."""
        return diagonal(self._fitted.model.source_cov).copy()

    @property
    def noise_power_(self) -> Array:
        """The noise spectra in units² per Hz, of shape (n_bands, n_channels)."""
        return self._fitted.model.noise_power.copy()

    @property
    def loss_(self) -> float:
        """The weighted mean over bands of twice the KL divergence from the data."""
        return float(self._fitted.losses[-1])

    @property
    def converged_(self) -> bool:
        """Whether the spectral fit reached ``tol``."""
        return self._fitted.converged

    def score(self, inst: Any) -> float:
        """Compute the likelihood of data under the fitted model.

        Parameters
        ----------
        inst : Raw | Epochs
            The data, preprocessed like those of the fit. BAD spans are left out.

        Returns
        -------
        score : float
            The mean log-likelihood per vector of Fourier coefficients, in nats.
            Higher is better. Compare only fits with the same channels, rank and bands.
        """
        check_continuous(inst)
        fit, picks = self._match(inst)
        stretches = clean_stretches(inst, picks)
        edges = check_edges(fit.model.edges, stretches.sfreq)
        check_resolution(edges, stretches.lengths.max() / stretches.sfreq)
        spectra = stretches.resolving(edges).spectra(edges)
        return float(
            np.average(fit.model.log_likelihood(spectra), weights=spectra.counts)
        )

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

    @verbose
    def find_similar_spectra(
        self, threshold: float = ALIKE, *, verbose: Any = None
    ) -> list[tuple[int, int, float]]:
        """Find the pairs of components that SMICA alone cannot separate reliably.

        Parameters
        ----------
        threshold : float
            The similarity above which a pair is listed. Spectra that are proportional,
            to within sampling error, have a similarity of 1.
        verbose : bool | str | int | None
            The level of MNE's logging during this call.

        Returns
        -------
        pairs : list of (int, int, float)
            Two components and their similarity, most similar first. Pairs that
            :meth:`refine` has already been run on are left out.
        """
        fit = self._fitted
        similarity = spectral_similarity(fit.model, fit.counts)
        listed = np.triu(similarity > threshold, 1) & ~np.outer(
            fit.refined, fit.refined
        )
        pairs = [
            (i, j, float(similarity[i, j])) for i, j in np.argwhere(listed).tolist()
        ]
        if pairs:
            involved = sorted({index for pair in pairs for index in pair[:2]})
            logger.info(
                f"{len(pairs)} pairs of components have like spectra and may be mixed. "
                f"Separate them with refine(inst, components={involved})."
            )
        return sorted(pairs, key=lambda pair: -pair[2])

    @verbose
    def fit_dipoles(
        self,
        bem: Any = None,
        trans: Any = None,
        cov: Any = None,
        picks: Any = None,
        *,
        n_jobs: int | None = None,
        verbose: Any = None,
    ) -> Dipole:
        """Fit one current dipole to each component's map.

        The result is also kept for :meth:`plot_dipoles` and :meth:`to_data_frame`.

        Parameters
        ----------
        bem : path-like | mne.bem.ConductorModel | None
            The head model. None fits a sphere to the head shape or the sensors.
        trans : path-like | mne.transforms.Transform | None
            The transform between head and MRI, which a BEM needs.
        cov : mne.Covariance | None
            Weights for the sensors. None weighs all sensors of a type alike, and
            each type by the inverse of its variance in the data.
        picks : int | array-like of int | None
            The components. None takes all.
        n_jobs : int | None
            The number of dipoles to fit in parallel.
        verbose : bool | str | int | None
            The level of MNE's logging during this call.

        Returns
        -------
        dipoles : mne.Dipole
            One entry for each pick, in head coordinates. Amplitudes are those of a
            source at one standard deviation, and the times mean nothing.
        """
        fit, indices = self._fitted, self._indices("picks", picks, allow_empty=False)
        dipoles = fit_dipoles(fit, self.info, indices, bem, trans, cov, n_jobs)
        table = (
            np.full((fit.n_components, 7), np.nan)
            if fit.dipoles is None
            else fit.dipoles.copy()
        )
        table[indices] = np.column_stack([dipoles.pos, dipoles.gof, dipoles.ori])
        self._decomposition = replace(
            fit, dipoles=table, head=np.r_[head_sphere(self.info)]
        )
        return dipoles

    def to_data_frame(self) -> Any:
        """Make a table with one row for each component. This needs pandas.

        Returns
        -------
        table : pandas.DataFrame
            The columns are ``explained_variance`` (a share of the fitted range),
            ``peak_freq`` (the centre of the strongest band, in Hz), ``labels`` and
            ``excluded``. :meth:`compute_stability` adds ``stability``, and
            :meth:`fit_dipoles` adds ``x``, ``y``, ``z`` (in metres) and
            ``residual_variance`` (a share).
        """
        columns = component_columns(self._fitted, self.labels_, self.exclude)
        try:
            from pandas import DataFrame
        except ImportError:
            raise ImportError(
                "to_data_frame needs pandas: pip install pandas"
            ) from None
        return DataFrame(columns).rename_axis("component")

    def plot_spectra(
        self,
        picks: Any = None,
        ch_type: str | None = None,
        *,
        axes: Any = None,
        show: bool = True,
    ) -> Any:
        """Plot each component's map beside its fitted spectrum.

        Parameters
        ----------
        picks : int | array-like of int | None
            The components. None takes all.
        ch_type : "mag" | "grad" | "eeg" | None
            The sensors of the maps. None takes the first of these that has positions.
        axes : array-like of Axes | None
            Two for each component: one for the map and one for the spectrum.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ._viz.components import plot_spectra

        indices = self._indices("picks", picks, allow_empty=False)
        return plot_spectra(
            self._fitted, self.info, self._titles(indices), ch_type, axes, show
        )

    def plot_dipoles(
        self,
        picks: Any = None,
        ch_type: str | None = None,
        *,
        axes: Any = None,
        show: bool = True,
    ) -> Any:
        """Plot each component's map beside its dipole, seen from three sides.

        Parameters
        ----------
        picks : int | array-like of int | None
            The components. None takes those that :meth:`fit_dipoles` has fitted, or
            all if it has not been called. Missing dipoles are fitted with its defaults.
        ch_type : "mag" | "grad" | "eeg" | None
            The sensors of the maps. None takes the first of these that has positions.
        axes : array-like of Axes | None
            Four for each component: the map, and the views from top, back and right.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ._viz.components import plot_dipoles

        table = self._fitted.dipoles
        known = np.flatnonzero([] if table is None else np.isfinite(table[:, 0]))
        indices = (
            known
            if picks is None and known.size
            else self._indices("picks", picks, allow_empty=False)
        )
        if (missing := np.setdiff1d(indices, known)).size:
            self.fit_dipoles(picks=missing)
        return plot_dipoles(
            self._fitted, self.info, self._titles(indices), ch_type, axes, show
        )

    def plot_noise(
        self, picks: Any = None, *, axes: Any = None, show: bool = True
    ) -> Any:
        """Plot the fitted sensor noise by channel and frequency, and on the scalp.

        Parameters
        ----------
        picks : str | array-like | None
            The channels, by name, type or index. None takes all that were fitted.
        axes : array-like of Axes | None
            Two for each channel type: one for the image and one for the map.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ._viz.model import plot_noise

        return plot_noise(self._fitted, self.info, picks, axes, show)

    def plot_fit(self, *, axes: Any = None, show: bool = True) -> Any:
        """Plot how well the model fits each band, and how the solver converged.

        Parameters
        ----------
        axes : array-like of Axes | None
            Two axes.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ._viz.model import plot_fit

        return plot_fit(self._fitted, axes, show)

    def plot_selection(self, *, axes: Any = None, show: bool = True) -> Any:
        """Plot the held-out likelihood from which ``n_components="auto"`` chose.

        Parameters
        ----------
        axes : Axes | None
            The axes.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ._viz.model import plot_selection

        return plot_selection(self._fitted, axes, show)

    def _titles(self, indices: Array) -> dict[int, tuple[str, bool]]:
        """Return for each component its name with labels, and if it is excluded."""
        labels = component_columns(self._fitted, self.labels_, self.exclude)["labels"]
        return {
            index: (
                f"{self._ica_names[index]} {labels[index]}".strip(),
                index in self.exclude,
            )
            for index in indices.tolist()
        }
