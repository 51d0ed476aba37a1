"""Plots of the noise, the goodness of fit and the choice of a number of sources."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from mne import Info, pick_info
from mne.defaults import DEFAULTS

from mne_smica._core.decomposition import Decomposition
from mne_smica._mne_private import picks_to_idx, plt_show
from mne_smica._recording.head import mappable_types
from mne_smica._viz.common import draw_map, layout, literal, power_unit


def plot_noise(
    fit: Decomposition, info: Info, picks: Any, axes: Any, show: bool
) -> Any:
    """Draw an image and a map of the noise for each channel type."""
    edges = fit.model.edges
    picks = picks_to_idx(info, picks, "all", exclude=())
    types = np.array(info.get_channel_types(picks))
    kinds = list(dict.fromkeys(types.tolist()))
    fig, grid = layout(axes, len(kinds), [6.0, 3.2], 4.2, 1)
    for kind, (left, right) in zip(kinds, grid, strict=True):
        rows = picks[types == kind]
        sensors = pick_info(info, rows, verbose="error")
        unit = DEFAULTS["units"].get(kind, "AU")
        power = fit.model.noise_power[:, rows] * DEFAULTS["scalings"].get(kind, 1) ** 2
        decibels = 10 * np.log10(power.T)
        # Powers that ran to zero would take up most of the colour scale.
        floor = np.quantile(decibels, 0.02)
        image = left.pcolormesh(
            edges, np.arange(len(rows) + 1) - 0.5, decibels, vmin=floor
        )
        ticks = range(0, len(rows), -(-len(rows) // 64))
        left.set_yticks(
            ticks,
            [literal(sensors.ch_names[i]) for i in ticks],
            fontsize=7 if len(ticks) <= 32 else 5,
        )
        left.set(
            xlabel="Frequency (Hz)", ylabel="Channel", title=f"Sensor noise ({kind})"
        )
        left.invert_yaxis()
        fig.colorbar(image, ax=left, label=power_unit(kind), extend="min")

        amplitude = np.sqrt(np.diff(edges) @ power)
        mappable = kind if kind in mappable_types(sensors) else None
        image = draw_map(
            right, amplitude, sensors, mappable, cmap="Reds", vlim=(0, None)
        )
        if image is not None:
            right.set_title(f"{edges[0]:g}-{edges[-1]:g} Hz")
            fig.colorbar(image, ax=right, label=f"RMS ({unit})", shrink=0.6)
    plt_show(show)
    return fig


def plot_fit(fit: Decomposition, axes: Any, show: bool) -> Any:
    """Draw the mismatch in each band, and the loss at each iteration."""
    fig, ((left, right),) = layout(axes, 1, [4.5, 4.0], 3.0, 1)
    left.stairs(fit.band_loss, fit.model.edges, fill=True)
    left.set(xlabel="Frequency (Hz)", ylabel="2 KL (nats)", title="Mismatch by band")
    left.set_xlim(fit.model.edges[[0, -1]])
    right.plot(np.arange(1, len(fit.losses) + 1), fit.losses)
    state = "Converged" if fit.converged else "Not converged"
    right.set(xlabel="Iteration", ylabel="Loss (nats)", title=state)
    plt_show(show)
    return fig


def plot_selection(fit: Decomposition, axes: Any, show: bool) -> Any:
    """Draw the held-out likelihood, and mark the choice."""
    if fit.selection is None:
        raise RuntimeError("There is no curve. Fit with n_components='auto' first.")
    fig, ((ax,),) = layout(axes, 1, [5.0], 3.2, 1)
    numbers, scores = fit.selection.T
    ax.plot(numbers, scores - scores.max(), ".-")
    ax.axvline(fit.n_components, color="C3", label=f"Chosen: {fit.n_components}")
    ax.set(
        xlabel="Number of components",
        ylabel="Held-out score\n(nats, from the best)",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="lower right")
    plt_show(show)
    return fig
