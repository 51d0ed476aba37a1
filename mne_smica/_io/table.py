"""One row of facts for each component."""

from typing import Any

import numpy as np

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
