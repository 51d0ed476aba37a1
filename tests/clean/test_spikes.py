"""Spikes near the eyes stay, while the blinks and glances among them go."""

import numpy as np
import pytest
from helpers import canvas_of, eyes, plus, pulses
from scipy import ndimage

from mne_smica import clean
from mne_smica._core.eye_events import Slow
from mne_smica._core.filters.spikes import without_spikes
from mne_smica._core.foci import find_foci
from mne_smica._find.eye_views import View
from mne_smica._kinds.eyes import _spikes

TIMES = np.arange(6000) / 50
SPANS = [(0, len(TIMES))]
ONSETS = np.arange(3, 117, 5.3)


def background(seed):
    """Return 15 correlated channels of noise, and a field with a clearness of 1."""
    rng = np.random.default_rng(seed)
    mixing, way = rng.standard_normal((15, 15)), rng.standard_normal(15)
    mixing += 6 * np.eye(15)
    noise = mixing @ rng.standard_normal((15, len(TIMES)))
    return noise, mixing @ way / np.linalg.norm(way)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("unit", [1e-6, -1e3])
def test_a_focus_is_found_with_its_times_and_field(seed, unit):
    noise, field = background(seed)
    data = noise + np.outer(12 * field, pulses(TIMES, ONSETS, 0.015))
    focus = next(find_foci(unit * data, SPANS, 50))
    assert np.abs(focus.samples[:, None] / 50 - ONSETS).min(axis=0).max() < 0.03
    assert len(focus.samples) <= len(ONSETS) + 1
    assert np.sign(unit) * np.corrcoef(focus.field, field)[0, 1] > 0.97


@pytest.mark.parametrize("seed", range(5))
def test_what_goes_both_ways_or_comes_twice_is_no_focus(seed):
    noise, field = background(seed)
    both = pulses(TIMES, ONSETS[::2], 0.015) - pulses(TIMES, ONSETS[1::2], 0.015)
    for course in both, pulses(TIMES, ONSETS[:2], 0.015):
        for focus in find_foci(noise + np.outer(12 * field, course), SPANS, 50):
            assert abs(np.corrcoef(focus.field, field)[0, 1]) < 0.9
    assert not list(find_foci(0 * noise, SPANS, 50))


def test_a_few_spikes_are_found_in_two_hours_of_blinks():
    rng, n = np.random.default_rng(0), 360_000
    data, (blink, spike) = rng.standard_normal((15, n)), np.eye(15)[:2, :, None]
    data[:, 100::200] += 30 * blink
    samples = np.arange(5000, n, 90_000)
    data[:, samples] += 12 * spike
    found = [focus.samples for focus in find_foci(data, [(0, n)], 50)]
    assert len(found[0]) > 1700 and np.isin(samples, found[1]).all()


@pytest.mark.parametrize(
    ("explained", "taken_for", "protected"),
    [(0.55, "glances", True), (0.9, "glances", False), (0.55, "blinks", False)],
)
def test_a_focus_whose_events_passed_for_the_eyes(explained, taken_for, protected):
    noise, field = background(0)
    data = noise + np.outer(12 * field, pulses(TIMES, ONSETS, 0.015))
    view = View(data, [], [], lambda _: np.array([explained]), 0.93, True, "")
    view = view._replace(imitates=lambda found: np.corrcoef(found, field)[0, 1] > 0.9)
    events = [np.empty(0), 50 * ONSETS][:: -1 if taken_for == "blinks" else 1]
    assert len(_spikes(Slow(canvas_of(data, sfreq=50)), view, *events)) == protected


def test_an_estimator_sees_no_spikes_and_all_else():
    rng, times = np.random.default_rng(0), np.arange(12_000) / 200
    onsets = np.arange(2, 58, 4)
    wave = pulses(times, onsets, 0.015) + 0.5 * pulses(times, onsets + 0.16, 0.055)
    spikes = np.outer(30 * rng.standard_normal(12), wave)
    noise = rng.standard_normal(spikes.shape)
    seen = without_spikes(canvas_of(noise + spikes), [200 * onsets]).read(0, 12_000)
    assert abs(np.vdot(seen - noise, spikes)) < 0.05 * np.vdot(spikes, spikes)
    apart = np.abs(times[:, None] - onsets).min(axis=1) > 0.5
    np.testing.assert_array_equal(seen[:, apart], (noise + spikes)[:, apart])


def test_spikes_outside_the_spans_are_passed_over():
    canvas = canvas_of(np.random.default_rng(0).standard_normal((4, 2000)), [(0, 1000)])
    assert without_spikes(canvas, [np.array([1200, 1500, 1800])]) is canvas


def dipole(raw, name):
    """Return the map of a radial dipole under an electrode, with a peak of 1."""
    places = np.array([ch["loc"][:3] for ch in raw.info["chs"][:32]])
    way = places[raw.ch_names.index(name)] - [0, 0, 0.04]
    away = places - [0, 0, 0.04] - 0.6 * way
    field = away @ way / np.linalg.norm(away, axis=1) ** 3
    return field / field.max()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["F7", "F8"])
def test_they_stay_among_blinks_and_glances(quiet, name):
    rng, times = np.random.default_rng(0), quiet.times
    gaze = ndimage.gaussian_filter1d(rng.uniform(-1, 1, 40).repeat(300), 3)
    ocular = np.outer(8e-5 * eyes(quiet, [1, 0, 0]), gaze)
    blinks = pulses(times, np.arange(1.2, 59, 2.3), 0.06)
    ocular += np.outer(2e-4 * eyes(quiet, [0, 0.2, 1]), blinks)
    onsets = np.arange(2.2, 58, 4.1)
    wave = pulses(times, onsets, 0.015) + 0.45 * pulses(times, onsets + 0.16, 0.055)
    spikes = np.outer(-1.2e-4 * dipole(quiet, name), wave)
    raw = plus(quiet, ocular + spikes)
    cleaned = clean(raw, n_components=12, kinds="eog", verbose="error")[0]
    left = cleaned.get_data("eeg") - quiet.get_data("eeg")
    parts = np.array([x - x.mean(axis=1, keepdims=True) for x in (spikes, ocular)])
    shares = np.linalg.lstsq(parts.reshape(2, -1).T, left.ravel())[0]
    assert shares == pytest.approx([1, 0], abs=0.08)
