"""Layout and scalp maps."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from mne import Info, pick_info
from mne.defaults import DEFAULTS
from mne.viz import plot_topomap

from mne_smica._core.checks import check_choice
from mne_smica._core.linalg import Array
from mne_smica._recording.head import mappable_types, placed

Titles = dict[int, tuple[str, bool]]  #: a component's title, and if it is excluded


def layout(
    axes: Any, n_items: int, widths: list[float], height: float, columns: int
) -> tuple[Any, Array]:
    """Return a figure and one row of axes for each item: the user's, or new ones."""
    shape = n_items, len(widths)
    if axes is not None:
        axes = np.array(axes, dtype=object).ravel()
        if axes.size != np.prod(shape):
            raise ValueError(
                f"axes must hold {np.prod(shape)} Axes, {shape[1]} for each of "
                f"{n_items} items, got {axes.size}."
            )
        return axes[0].figure, axes.reshape(shape)
    columns = min(columns, n_items)
    rows = -(-n_items // columns)
    # Half inches are exact in pixels. MNE 1.13's Report shears an image that is not.
    inches = np.ceil(2 * np.array([columns * sum(widths), rows * height]) + 0.5) / 2
    fig, grid = plt.subplots(
        rows,
        columns * len(widths),
        figsize=tuple(inches),
        width_ratios=widths * columns,
        layout="constrained",
        squeeze=False,
    )
    grid = grid.reshape(-1, len(widths))
    for unused in grid[n_items:].ravel():
        unused.remove()
    return fig, grid[:n_items]


def map_type(info: Info, ch_type: str | None) -> str | None:
    """Return the sensor type to draw maps of, or None if none has positions."""
    available = mappable_types(info)
    if ch_type is None:
        return available[0] if available else None
    if not available:
        raise ValueError("Maps need sensor positions. Call raw.set_montage before fit.")
    check_choice("ch_type", ch_type, available)
    return ch_type


def draw_map(
    ax: Any, values: Array, info: Info, ch_type: str | None, **style: Any
) -> Any:
    """Draw one value per channel on the scalp, and return the image."""
    if ch_type is None:
        ax.set_axis_off()
        return None
    rows = placed(info, ch_type)
    sensors = pick_info(info, rows, verbose="error")
    return plot_topomap(
        values[rows], sensors, axes=ax, show=False, contours=0, **style
    )[0]


def draw_title(ax: Any, text: str, excluded: bool) -> None:
    """Name a component, in grey if it is excluded."""
    ax.set_title(literal(text), fontsize=9, color="gray" if excluded else "black")


def draw_pattern(ax: Any, pattern: Array, info: Info, ch_type: str | None) -> None:
    """Draw a map with white at zero. Gradiometer pairs show as their RMS."""
    style: dict[str, Any] = {"cmap": "Reds", "vlim": (0, None)}
    if ch_type not in (None, "grad"):
        limit = np.abs(pattern[np.array(info.get_channel_types()) == ch_type]).max()
        style = {"cmap": "RdBu_r", "vlim": (-limit, limit)}
    draw_map(ax, pattern, info, ch_type, sensors=False, **style)


def power_unit(ch_type: str) -> str:
    """Return the label for a spectrum in MNE's display units."""
    unit = DEFAULTS["units"].get(ch_type, "AU")
    return f"dB (({unit})²/Hz)" if "/" in unit else f"dB ({unit}²/Hz)"


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")
