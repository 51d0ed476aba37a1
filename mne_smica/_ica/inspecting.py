"""The methods of SmicaICA that show what its model knows."""

from typing import Any

from mne import Dipole
from mne.utils import verbose

from mne_smica._core.diversity import ALIKE
from mne_smica._core.linalg import Array, diagonal
from mne_smica._fit.dipoles import fit_dipoles
from mne_smica._fit.quality import log_likelihood, similar_pairs
from mne_smica._ica.state import State
from mne_smica._io.table import component_columns, data_frame
from mne_smica._recording.reading import check_continuous


class Inspecting(State):
    """Reads the fitted model, and leaves its components as they are."""

    @property
    def freqs_(self) -> Array:
        """The band edges in Hz, of shape (n_bands + 1,)."""
        return self._fitted.model.edges.copy()

    @property
    def patterns_(self) -> Array:
        """The maps in the channels' own units, of shape (n_channels, n_components)."""
        return self._fitted.patterns.copy()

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
        """Whether the spectral fit reached ``tol``, and any refinement its own."""
        return self._fitted.converged and self._fitted.refinement_converged

    def score(self, inst: Any) -> float:
        """Compute the likelihood of data under the fitted model.

        Parameters
        ----------
        inst : Raw | Epochs
            The data, preprocessed like those of the fit. BAD spans are left out, and
            so are bands above their Nyquist frequency.

        Returns
        -------
        score : float
            The mean log-likelihood per vector of Fourier coefficients, in nats.
            Higher is better. Compare only fits with the same channels, rank and bands.
        """
        check_continuous(inst)
        return log_likelihood(*self._match(inst), inst)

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
        return similar_pairs(self._fitted, threshold)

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
        Bipolar channels with names such as ``"Fp1-F7"`` are modelled as pairs.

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
        dipoles, self._decomposition = fit_dipoles(
            fit, self.info, indices, bem, trans, cov, n_jobs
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
        return data_frame(columns).rename_axis("component")
