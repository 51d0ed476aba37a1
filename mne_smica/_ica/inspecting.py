"""The methods of SmicaICA that show what its model knows."""

from dataclasses import replace
from typing import Any

import numpy as np
from mne import Dipole
from mne.utils import logger, verbose

from mne_smica._core.diversity import ALIKE, spectral_similarity
from mne_smica._core.linalg import Array, diagonal
from mne_smica._core.spectra.bands import check_edges, check_resolution
from mne_smica._fit.dipoles import fit_dipoles
from mne_smica._ica.state import State
from mne_smica._io.table import component_columns
from mne_smica._recording.head import head_sphere
from mne_smica._recording.stretches import check_continuous, clean_stretches


class Inspecting(State):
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
