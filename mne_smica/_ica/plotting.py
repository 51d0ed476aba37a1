"""The plots that SmicaICA adds to those of MNE."""

from typing import Any

import numpy as np

from mne_smica._core.linalg import Array
from mne_smica._ica.state import State
from mne_smica._io.table import component_columns


class Plotting(State):
    """Draws the fitted model. matplotlib is slow to load, so each imports on use."""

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
        from mne_smica._viz.components import plot_spectra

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
        from mne_smica._viz.components import plot_dipoles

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
        from mne_smica._viz.model import plot_noise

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
        from mne_smica._viz.model import plot_fit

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
        from mne_smica._viz.model import plot_selection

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
