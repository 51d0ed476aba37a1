"""The simulator, on which most other tests rest."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import welch

from mne_smica import simulate_raw


@pytest.mark.parametrize(
    ("sensors", "n_sensors"), [("biosemi16", 16), ("mag", 102), ("grad", 204)]
)
def test_the_truth_adds_up_to_the_data(sensors, n_sensors):
    raw, truth = simulate_raw(sensors, duration=30, n_brain=3)
    assert raw.ch_names[n_sensors:] == ["EOG", "ECG"]
    noise = raw.get_data()[:n_sensors] - truth.patterns @ truth.sources
    assert_allclose(noise.std(axis=1), truth.noise_std, rtol=0.05)
    assert 2 < truth.noise_std.max() / truth.noise_std.min() <= 4
    assert_allclose(truth.sources.std(axis=1), 1)


def test_sources_are_what_their_names_say():
    raw, truth = simulate_raw(n_brain=2, line_freq=60)
    assert truth.names == ["brain 0", "brain 1", "blink", "heartbeat", "mains"]
    freqs, psd = welch(truth.sources, 200, nperseg=400)
    above = freqs > 5
    assert freqs[above][psd[0, above].argmax()] == pytest.approx(10, abs=1)
    assert freqs[psd[4].argmax()] == raw.info["line_freq"] == 60
    strongest = [raw.ch_names[row] for row in np.abs(truth.patterns).argmax(axis=0)]
    assert strongest[0].startswith("O") and strongest[2].startswith("Fp")
    assert mne.preprocessing.find_ecg_events(raw)[2] == pytest.approx(70, abs=2)


def test_a_blink_is_symmetric_in_eeg_and_antisymmetric_in_meg():
    raw, truth = simulate_raw(duration=2, n_brain=1)
    left, right = truth.patterns[[raw.ch_names.index(n) for n in ("Fp1", "Fp2")], 1]
    assert min(left, right) > 0.4 * np.abs(truth.patterns[:, 1]).max()
    raw, truth = simulate_raw("mag", duration=2, n_brain=1)
    extremes = truth.patterns[:, 1].argsort()[[0, -1]]
    x = sorted(raw.info["chs"][row]["loc"][0] for row in extremes)
    assert x[0] < -0.02 and x[1] > 0.02


def test_activity_is_added_and_changes_nothing_else():
    plain = simulate_raw(duration=20, n_brain=2)[0]
    raw, truth = simulate_raw(duration=20, n_brain=2, activity=["spikes", "spindles"])
    assert truth.names[2:5] == ["spikes", "spindles", "blink"]
    added = raw.get_data("eeg") - plain.get_data("eeg")
    assert_allclose(added, truth.patterns[:, 2:4] @ truth.sources[2:4], atol=1e-15)
    assert -added.min() == pytest.approx(150e-6, rel=0.2)


def test_the_seed_decides():
    first, same, other = (simulate_raw(duration=2, rng=s)[0][:][0] for s in (1, 1, 2))
    assert_array_equal(first, same)
    assert (first != other).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensors": "cap"}, "sensors"),
        ({"artifacts": ["sneeze"]}, "sneeze"),
        ({"duration": 1}, "duration >= 2"),
        ({"sfreq": 80}, "Mains at 50"),
        ({"n_brain": 0}, "n_brain"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_raw(**options)
