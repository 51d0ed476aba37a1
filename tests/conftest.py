import os
from pathlib import Path

import matplotlib
import mne
import pytest
from threadpoolctl import threadpool_limits

from mne_smica import SmicaICA, simulate_raw

matplotlib.use("agg")
mne.set_log_level("warning")
if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def _simulated():
    raw, truth = simulate_raw(duration=60, n_brain=5)
    return raw, truth, SmicaICA(8).fit(raw)


@pytest.fixture
def raw(_simulated):
    """One minute of simulated EEG, with 5 brain sources and 3 artifacts."""
    return _simulated[0].copy()


@pytest.fixture
def truth(_simulated):
    return _simulated[1]


@pytest.fixture
def ica(_simulated):
    """The fit to ``raw``."""
    return _simulated[2].copy()


@pytest.fixture(scope="session")
def _quiet():
    raw = simulate_raw(duration=60, n_brain=8, artifacts=[])[0]
    return raw, SmicaICA(10, method="picard").fit(raw.copy().filter(1, None))


@pytest.fixture
def quiet(_quiet):
    """One minute of simulated EEG without artifacts."""
    return _quiet[0].copy()


@pytest.fixture
def quiet_ica(_quiet):
    """The fit to ``quiet``."""
    return _quiet[1].copy()


@pytest.fixture(scope="session")
def data_path():
    if not os.environ.get("MNE_SMICA_DATA"):
        pytest.skip("MNE_SMICA_DATA does not name the folder of real recordings")
    return Path(os.environ["MNE_SMICA_DATA"])
