"""When and where something was removed."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from mne_smica._artifacts.record import Removal
from mne_smica._mne_private import plt_show
from mne_smica._viz.common import layout, literal


def plot_removal(removal: Removal, axes: Any, show: bool) -> Any:
    """Draw the removed amplitude by channel and time, above the estimators at work."""
    if axes is None:
        fig, axes = plt.subplots(
            2,
            figsize=(11, 5.5),
            height_ratios=[4, 1],
            sharex=True,
            layout="constrained",
        )
    fig, ((top, bottom),) = layout(axes, 1, [1, 1], 1, 1)
    clock = removal.clock
    kinds, n_cells = list(removal.power), removal.n_cells * len(clock.onsets)
    power = np.array([*removal.power.values(), np.zeros((len(removal.names), n_cells))])
    # Each column shows the largest of its cells, so that no event falls between pixels.
    cuts = np.arange(0, n_cells, -(-n_cells // 1000))
    size = np.sqrt(np.maximum.reduceat(power, cuts, axis=2))
    end = clock.length / clock.sfreq if clock.is_raw else len(clock.onsets)
    style = {
        "aspect": "auto",
        "interpolation": "nearest",
        "cmap": "Reds",
        "vmin": 0,
        "vmax": 2,
    }
    image = top.imshow(
        np.linalg.norm(size, axis=0),
        extent=(0, end, len(removal.names) - 0.5, -0.5),
        **style,
    )
    ticks = range(0, len(removal.names), -(-len(removal.names) // 32))
    top.set_yticks(ticks, [literal(removal.names[i]) for i in ticks], fontsize=7)
    top.set_title("What was removed")
    rows = max(len(kinds), 1)
    bottom.imshow(size[:rows].max(axis=1), extent=(0, end, rows - 0.5, -0.5), **style)
    bottom.set_yticks(range(rows), kinds or ["nothing"], fontsize=8)
    bottom.set_xlabel("Time (s)" if clock.is_raw else "Epoch")
    fig.colorbar(image, ax=[top, bottom], label="RMS, over the usual RMS", extend="max")
    plt_show(show)
    return fig
