"""Facts about a fit, and one row of them for each component."""

from typing import Any

import numpy as np
from mne import Info

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import diagonal


def component_columns(
    fit: Decomposition, labels: dict[str, Any], exclude: list[int]
) -> dict[str, Any]:
    """Return the table's columns by name."""
    model, indices = fit.model, range(fit.n_components)
    power = diagonal(model.source_cov)
    variance = diagonal(fit.wiener_cov) * (fit.maps**2).sum(axis=0)
    total = np.trace(fit.whitener @ fit.data_cov @ fit.whitener.T)
    centres = (model.edges[:-1] + model.edges[1:]) / 2
    # MNE also keeps labels such as "eog/0/Fpz", which repeat "eog" by channel.
    kinds = {name: found for name, found in labels.items() if "/" not in name}
    columns = {
        "explained_variance": variance / total,
        "peak_freq": centres[power.argmax(axis=0)],
        "labels": [
            ", ".join(k for k, found in kinds.items() if i in found) for i in indices
        ],
        "excluded": [index in exclude for index in indices],
    }
    if fit.stability is not None:
        columns["stability"] = fit.stability
    if fit.dipoles is not None:
        columns.update(zip("xyz", fit.dipoles.T[:3], strict=True))
        columns["residual_variance"] = 1 - fit.dipoles[:, 3] / 100
    return columns


def fit_facts(
    fit: Decomposition, info: Info, estimator: str, exclude: list[int]
) -> dict[str, str]:
    """Summarise a fit in a few phrases."""
    edges, kinds = fit.model.edges, ", ".join(info.get_channel_types(unique=True))
    state = "converged" if fit.converged else "NOT converged"
    second = f" + {fit.refinement}" if fit.refinement else ""
    if not fit.refinement_converged:
        second += " (NOT converged)"
    return {
        "Method": f"smica{second}",
        "Components": f"{fit.n_components} components, {estimator} sources",
        "Channels": f"{info['nchan']} channels ({kinds})",
        "Bands": f"{len(edges) - 1} bands on {edges[0]:g}-{edges[-1]:g} Hz",
        "Fit": f"{state} in {len(fit.losses)} iterations, loss {fit.losses[-1]:.4g}",
        "Excluded": f"excluding {', '.join(map(str, exclude)) or 'none'}",
    }


def data_frame(columns: Any) -> Any:
    """Return a pandas table, or say that pandas is missing."""
    try:
        from pandas import DataFrame
    except ImportError:
        raise ImportError("to_data_frame needs pandas: pip install pandas") from None
    return DataFrame(columns)
