"""Each component's map beside its dipole."""

from typing import Any

import numpy as np
from matplotlib.patches import Circle
from mne import Info

from mne_smica._core.decomposition import Decomposition
from mne_smica._mne_private import plt_show
from mne_smica._sources.atlas import regions
from mne_smica._viz.brain import VIEWS, brain_lines, draw_brain, draw_dipole
from mne_smica._viz.common import Titles, draw_pattern, draw_title, layout, map_type


def plot_dipoles(
    fit: Decomposition,
    info: Info,
    titles: Titles,
    ch_type: str | None,
    axes: Any,
    show: bool,
) -> Any:
    """Draw maps beside three views of their dipoles, each in its confidence limit."""
    assert fit.dipoles is not None and fit.mni is not None
    ch_type, lines = map_type(info, ch_type), brain_lines()
    columns = int(np.ceil(np.sqrt(len(titles) / 4)))
    fig, grid = layout(axes, len(titles), [1.3, 1.3, 1.3, 1.5], 1.7, columns)
    for index, (left, *views) in zip(titles, grid, strict=True):
        draw_pattern(left, fit.maps[:, index], info, ch_type)
        (name, excluded), place = titles[index], 1e3 * fit.mni[index, 0, :3]
        draw_title(left, f"{name}\nRV {100 - fit.dipoles[index, 3]:.1f} %", excluded)
        for ax, view in zip(views, VIEWS, strict=True):
            draw_brain(ax, view, lines)
            draw_dipole(ax, view, fit.mni[index], "C3", 5)
            if fit.confidence_radius is not None:
                centre = tuple(place[VIEWS[view]])
                radius = 1e3 * fit.confidence_radius[index]
                ax.add_patch(
                    Circle(centre, radius, color="C3", alpha=0.15, linewidth=0)
                )
        region = (regions(place[None]) or [""])[0]
        coordinates = ", ".join(str(round(value)) for value in place)
        views[1].set_title(f"{region}\nMNI {coordinates} mm", fontsize=8)
    plt_show(show)
    return fig
