"""Dipoles in a transparent brain, in the coordinates of MNI."""

from functools import cache
from typing import Any

import numpy as np
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from mne.utils import warn
from scipy.spatial import ConvexHull

from mne_smica._core.linalg import Array
from mne_smica._sources.atlas import INSTALL
from mne_smica._sources.template import template_skull

#: The two axes of MNI that each view shows.
VIEWS = {"top": [0, 1], "back": [0, 2], "right": [1, 2]}
_LIMITS = np.array([[-85, 85], [-115, 85], [-75, 95]])  # mm
_MOMENT = 25  # mm: how long a dipole's line is


@cache
def outline(view: str) -> Array:
    """Return the corners of the template's inner skull as seen from one side, in mm."""
    points = 1e3 * template_skull()[:, VIEWS[view]]
    corners = ConvexHull(points).vertices
    return points[np.r_[corners, corners[0]]]


@cache
def _glass(view: str) -> dict[str, Any]:
    """Return the lines of nilearn's glass brain, as one quick collection."""
    from nilearn.plotting.glass_brain import plot_brain_schematics

    ax = Figure().subplots()
    plot_brain_schematics(ax, "xyz"[3 - sum(VIEWS[view])])
    return {
        "paths": [
            (line.get_transform() - ax.transData).transform_path(line.get_path())
            for line in ax.patches
        ],
        "edgecolors": [line.get_edgecolor() for line in ax.patches],
        "linewidths": [0.4 * line.get_linewidth() for line in ax.patches],
    }


def brain_lines() -> dict[str, dict[str, Any]]:
    """Return what to draw in each view. Without the extra, it is only an outline."""
    try:
        return {view: _glass(view) for view in VIEWS}
    except ImportError:
        warn(f"The brain is drawn as an outline. For its folds and names: {INSTALL}")
        return {
            view: {"paths": [Path(outline(view))], "edgecolors": "0.4"}
            for view in VIEWS
        }


def draw_brain(ax: Any, view: str, lines: dict[str, dict[str, Any]]) -> None:
    """Draw an empty brain, with the left hemisphere on the left."""
    ax.add_collection(PathCollection(**lines[view], facecolors="none", alpha=0.7))
    (left, right), (low, high) = _LIMITS[VIEWS[view]]
    ax.set(xlim=(left, right), ylim=(low, high), aspect="equal")
    ax.set_axis_off()
    if view != "right":
        for x, side in (left + 5, "L"), (right - 5, "R"):
            ax.text(x, high, side, fontsize=7, color="0.4", ha="center", va="top")


def draw_dipole(ax: Any, view: str, sides: Array, color: Any, size: float) -> None:
    """Draw the (2, 6) places and moments of a dipole and of its mirror, if any."""
    for row in sides[np.isfinite(sides[:, 0])]:
        place = 1e3 * row[VIEWS[view]]
        tip = place + _MOMENT * row[3:][VIEWS[view]]
        ax.plot(*np.column_stack([place, tip]), color=color, linewidth=size / 3.5)
        ax.plot(*place, "o", color=color, markersize=size)
