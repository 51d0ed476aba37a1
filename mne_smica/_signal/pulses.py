"""The samples around events, and averages locked to them."""

from collections.abc import Iterable, Sequence

import numpy as np

from mne_smica._core.blocks import Span
from mne_smica._core.linalg import Array


def locked(
    time_courses: Iterable[Array],
    samples: Array,
    spans: Sequence[Span],
    before: int,
    after: int,
    signs: Array | None = None,
) -> tuple[Array, Array]:
    """Return each row's mean around some samples, and the variance of that mean."""
    index, inside = around(samples, spans, before, after)
    count = inside.sum(axis=0).clip(1)
    weights = inside * (1.0 if signs is None else signs[:, None])
    means, errors = [], []
    for time_course in time_courses:
        trials = time_course[index] * weights
        means.append(trials.sum(axis=0) / count)
        errors.append(
            (
                ((trials**2).sum(axis=0) / count - means[-1] ** 2) / (count - 1).clip(1)
            ).mean()
        )
    return np.array(means), np.array(errors)


def around(
    samples: Array, spans: Sequence[Span], before: int, after: int
) -> tuple[Array, Array]:
    """Return the indices around each sample, and whether each is in its own span."""
    bounds = np.array(spans)
    own = bounds[bounds[:, 0].searchsorted(samples, "right") - 1]
    index = samples[:, None] + np.arange(-before, after + 1)
    inside = (index >= own[:, :1]) & (index < own[:, 1:])
    return index.clip(own[:, :1], own[:, 1:] - 1), inside


def distances(samples: Array, others: Array) -> Array:
    """Return how far each sample is from the nearest of some others."""
    ends = np.r_[-np.inf, np.sort(others), np.inf]
    after = ends.searchsorted(samples)
    return np.asarray(np.minimum(ends[after] - samples, samples - ends[after - 1]))
