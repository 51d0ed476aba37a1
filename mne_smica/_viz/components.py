"""Plots with one panel for each component."""

from typing import Any

import numpy as np
from matplotlib.patches import Circle, Polygon
from mne import Info

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array, diagonal
from mne_smica._mne_private import plt_show
from mne_smica._viz.common import draw_map, layout, literal, map_type

Titles = dict[int, tuple[str, bool]]  #: a component's title, and if it is excluded
# The axes of each view, and the direction of the nose in it.
_VIEWS = {"top": (0, 1, (0, 1)), "back": (0, 2, None), "right": (1, 2, (1, 0))}


def _title(ax: Any, text: str, excluded: bool) -> None:
    ax.set_title(literal(text), fontsize=9, color="gray" if excluded else "black")


def _draw_pattern(ax: Any, pattern: Array, info: Info, ch_type: str | None) -> None:
    """Draw a map with white at zero. Gradiometer pairs show as their RMS."""
    style: dict[str, Any] = {"cmap": "Reds", "vlim": (0, None)}
    if ch_type not in (None, "grad"):
        limit = np.abs(pattern[np.array(info.get_channel_types()) == ch_type]).max()
        style = {"cmap": "RdBu_r", "vlim": (-limit, limit)}
    draw_map(ax, pattern, info, ch_type, sensors=False, **style)


def plot_spectra(
    fit: Decomposition,
    info: Info,
    titles: Titles,
    ch_type: str | None,
    axes: Any,
    show: bool,
) -> Any:
    """Draw maps beside spectra."""
    ch_type, columns = map_type(info, ch_type), 4 if len(titles) <= 20 else 5
    fig, grid = layout(axes, len(titles), [1.1, 1.9], 1.35, columns)
    decibels = 10 * np.log10(np.maximum(diagonal(fit.model.source_cov), 1e-30))
    top = decibels[:, list(titles)].max() + 3
    for place, (index, (left, right)) in enumerate(zip(titles, grid, strict=True)):
        _draw_pattern(left, fit.maps[:, index], info, ch_type)
        right.stairs(decibels[:, index], fit.model.edges, baseline=None, color="C0")
        right.set(xlim=fit.model.edges[[0, -1]], ylim=(top - 50, top))
        right.tick_params(labelsize=8)
        right.spines[["top", "right"]].set_visible(False)
        _title(right, *titles[index])
        if axes is not None or place >= len(titles) - columns:
            right.set_xlabel("Frequency (Hz)", fontsize=8)
        if axes is not None or place % columns == 0:
            right.set_ylabel("dB (AU²/Hz)", fontsize=8)
    plt_show(show)
    return fig


def _draw_dipole(ax: Any, view: str, dipole: Array, head: Array) -> None:
    first, second, nose = _VIEWS[view]
    plane = [first, second]
    centre, radius, place = 1e3 * head[plane], 1e3 * head[3], 1e3 * dipole[plane]
    outline = {"fill": False, "color": "0.4", "linewidth": 1}
    ax.add_patch(Circle(tuple(centre), radius, **outline))
    if nose is not None:
        ahead, side = radius * np.array(nose), 0.12 * radius * np.array(nose[::-1])
        corners = centre + np.array([ahead - side, 1.14 * ahead, ahead + side])
        ax.add_patch(Polygon(corners, closed=False, **outline))
    ax.plot(*np.column_stack([place, place + 30 * dipole[4:][plane]]), color="C3")
    ax.plot(*place, "o", color="C3", markersize=4)
    low, high = centre - 1.2 * radius, centre + 1.2 * radius
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set(xticks=[round(place[0])], yticks=[round(place[1])])
    ax.tick_params(labelsize=7, pad=1, length=2)
    ax.grid(color="0.85", linewidth=0.5)
    ax.spines[:].set_visible(False)
    ax.set_xlabel(f"{'xyz'[first]} (mm)", fontsize=7, labelpad=0)
    ax.set_ylabel(f"{'xyz'[second]} (mm)", fontsize=7, labelpad=0)
    ax.set_title(view, fontsize=8, color="0.4", pad=1)


def plot_dipoles(
    fit: Decomposition,
    info: Info,
    titles: Titles,
    ch_type: str | None,
    axes: Any,
    show: bool,
) -> Any:
    """Draw maps beside three views of their dipoles."""
    assert fit.dipoles is not None and fit.head is not None
    ch_type = map_type(info, ch_type)
    columns = int(np.ceil(np.sqrt(len(titles) / 4)))
    fig, grid = layout(axes, len(titles), [1.3] * 4, 1.45, columns)
    for index, (left, *views) in zip(titles, grid, strict=True):
        _draw_pattern(left, fit.maps[:, index], info, ch_type)
        name, excluded = titles[index]
        _title(left, f"{name}\nRV {100 - fit.dipoles[index, 3]:.1f} %", excluded)
        for ax, view in zip(views, _VIEWS, strict=True):
            _draw_dipole(ax, view, fit.dipoles[index], fit.head)
    plt_show(show)
    return fig
