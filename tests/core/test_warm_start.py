"""The single-precision start of Picard."""

import numpy as np
import pytest
from picard import picard

from mne_smica._core.warm_start import warm_start


@pytest.mark.parametrize("seed", range(6))
def test_it_unmixes_and_leaves_picard_nothing_to_do(seed):
    rng = np.random.default_rng(seed)
    q, n = rng.integers(3, 9), rng.choice([3000, 20_000])
    sources = rng.laplace(size=(q, n))
    sources[0], sources[1] = rng.uniform(-1, 1, n), sources[1] ** 3
    sources -= sources.mean(axis=1, keepdims=True)
    white = np.linalg.svd(rng.standard_normal((q, q)) @ sources, False)[2] * n**0.5
    start, _ = warm_start(white, 3e-3, 100)
    match = np.abs(np.corrcoef(sources, start @ white)[:q, q:])
    assert match.max(axis=1).min() > 0.99
    options = {"ortho": False, "extended": True, "whiten": False, "tol": 3e-3}
    assert picard(white, w_init=start, return_n_iter=True, **options)[3] <= 1
