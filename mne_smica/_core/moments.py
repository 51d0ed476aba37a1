"""How far time courses are from Gaussian."""

import numpy as np

from mne_smica._core.linalg import Array

#: Events that take a third of the time, or less, have a larger excess kurtosis.
SPARSE = 5.0


def skewness(time_courses: Array) -> Array:
    """Return the third moment of time courses of zero mean, over the second."""
    square = time_courses * time_courses
    return np.asarray(
        (square * time_courses).mean(axis=-1) / (square.mean(axis=-1) ** 1.5 + 1e-300)
    )


def excess_kurtosis(time_courses: Array) -> Array:
    """Return the fourth moment of centred time courses, over the second, less 3."""
    square = time_courses * time_courses
    fourth = np.vecdot(square, square) / square.shape[-1]
    return np.asarray(fourth / (square.mean(axis=-1) ** 2 + 1e-300) - 3)
