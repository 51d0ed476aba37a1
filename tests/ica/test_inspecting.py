"""What only SMICA can show: the likelihood, mains, the table and the plots."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from helpers import component, mixture
from numpy.testing import assert_allclose

from mne_smica import SmicaICA, simulate_raw, spectral_covariances


@pytest.mark.mostly_slow
@pytest.mark.parametrize("freq", [50, 60])
@pytest.mark.parametrize("declared", [False, True])
def test_find_bads_line(freq, declared):
    raw, truth = simulate_raw(duration=40, n_brain=4, line_freq=freq)
    raw.info["line_freq"] = freq if declared else None
    ica = SmicaICA(7).fit(raw)
    expected = [component(ica, truth, "mains")]
    for inst in (raw, mne.make_fixed_length_epochs(raw, 0.7)):
        found, scores = ica.find_bads_line(inst)
        assert found == ica.labels_["line"] == expected
        assert np.sort(scores)[-2] < 0.1 < 0.9 < scores.max()
    assert ica.find_bads_line(raw, 110 - freq)[0] == []


def test_a_harmonic_with_its_own_pattern():
    times, rng = np.arange(20_000) / 500, np.random.default_rng(0)
    lines = np.sin(2 * np.pi * np.outer([50.03, 150.09], times))
    raw, _ = mixture(
        np.vstack([lines, rng.standard_normal(20_000).cumsum()]), sfreq=500
    )
    ica = SmicaICA(3, freqs=np.arange(2, 200, 5)).fit(raw)
    assert len(ica.find_bads_line(raw)[0]) == 2


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(4))
def test_no_line_without_mains_even_with_spare_components(seed):
    raw, _ = simulate_raw(duration=30, n_brain=4, artifacts=[], rng=seed)
    raw.info["line_freq"] = None
    assert SmicaICA(12).fit(raw).find_bads_line(raw)[0] == []


def test_score_is_the_gaussian_likelihood(ica, raw):
    covs, counts = spectral_covariances(raw.get_data("eeg"), 200, ica.freqs_)
    a = ica.patterns_
    expected = []
    for cov, power, noise in zip(
        covs / 100, ica.source_power_, ica.noise_power_, strict=True
    ):
        model = a * power @ a.T + np.diag(noise)
        expected.append(
            -np.trace(np.linalg.solve(model, cov)) - np.linalg.slogdet(np.pi * model)[1]
        )
    assert ica.score(raw) == pytest.approx(
        np.average(expected, weights=counts), abs=0.3
    )


def test_score_prefers_the_true_model_on_new_data(raw):
    scores = [
        SmicaICA(q).fit(raw, stop=30.0).score(raw.copy().crop(30)) for q in (5, 8, 16)
    ]
    assert np.argmax(scores) == 1


def test_table(ica, raw, truth):
    ica.exclude = ica.find_bads_line(raw)[0]
    table = ica.to_data_frame()
    mains = table.loc[component(ica, truth, "mains")]
    assert (mains["labels"], mains["excluded"]) == ("line", True)
    assert mains["peak_freq"] == pytest.approx(50, abs=1)
    total = raw.filter(1, 70, l_trans_bandwidth=0.1).get_data("eeg").var(axis=1).sum()
    assert mains["explained_variance"] == pytest.approx(
        (truth.patterns[:, -1] ** 2).sum() / total, rel=0.15
    )
    assert table["explained_variance"].is_monotonic_decreasing and len(table) == 8


def test_power_outside_the_bands_explains_nothing_after_refining(raw):
    edges = np.linspace(3, 70, 31)
    ica = SmicaICA(8, freqs=edges, method="picard").fit(raw.filter(1, None))
    welch = {"n_fft": 800, "n_overlap": 400, "window": "cosine"}
    sources, data = (
        x.compute_psd(fmin=3, fmax=70, picks=picks, **welch).get_data().sum(axis=1)
        for x, picks in ((ica.get_sources(raw), "all"), (raw, "eeg"))
    )
    expected = sources * (ica.patterns_**2).sum(axis=0) / data.sum()
    assert_allclose(ica.to_data_frame()["explained_variance"], expected, rtol=0.03)


def test_plot_spectra(ica):
    ica.labels_["$\\x$"] = [5]
    fig = ica.plot_spectra([5, 2], show=False)
    fig.canvas.draw()
    assert sum(fig.axes[0].images[0].get_clim()) == 0
    own, axes = plt.subplots(1, 2)
    assert ica.plot_spectra(0, axes=axes, show=False) is own
    with pytest.raises(ValueError, match="16 Axes"):
        ica.plot_spectra(axes=axes)


def test_plot_noise_and_fit(raw):
    ica = SmicaICA(8, weighting="count").fit(raw)
    image = ica.plot_noise(show=False).axes[0].collections[0].get_array()
    assert_allclose(image, 10 * np.log10(1e12 * ica.noise_power_.T))
    left, right = ica.plot_fit(show=False).axes
    bands = left.patches[0].get_data().values
    assert np.average(bands, weights=np.diff(ica.freqs_)) == pytest.approx(ica.loss_)
    assert right.lines[0].get_ydata()[-1] == ica.loss_
    with pytest.raises(RuntimeError, match="n_components='auto'"):
        ica.plot_selection()


def test_plots_without_positions_and_with_mixed_types(raw):
    ica = SmicaICA(8).fit(raw.set_montage(None))
    assert not ica.plot_spectra(0, show=False).axes[0].images
    assert not ica.plot_noise(show=False).axes[1].images
    raw, _ = simulate_raw("meg", duration=20, n_brain=2, artifacts=[])
    ica = SmicaICA(2).fit(raw, picks=range(60))
    assert ica.plot_spectra(ch_type="grad", show=False).axes[0].images
    assert len(ica.plot_noise(show=False).axes) == 8


def test_score_weighs_bands_by_their_coefficients(raw):
    ica = SmicaICA(8, freqs=[1, 3, 6, 12, 90]).fit(raw)
    a, scores = ica.patterns_, []
    covs, counts = spectral_covariances(raw.get_data("eeg"), 200, ica.freqs_)
    for cov, power, noise in zip(
        covs, ica.source_power_, ica.noise_power_, strict=True
    ):
        model = a * power @ a.T + np.diag(noise)
        fit = np.trace(np.linalg.solve(model, cov / 100))
        scores.append(-fit - np.linalg.slogdet(np.pi * model)[1])
    assert ica.score(raw) == pytest.approx(np.average(scores, weights=counts), abs=0.3)
    assert abs(ica.score(raw) - np.mean(scores)) > 2


def test_score_at_a_lower_rate_uses_the_bands_that_are_left(ica, raw):
    narrow = SmicaICA(8, freqs=ica.freqs_[ica.freqs_ <= 75]).fit(raw)
    raw.resample(150)
    assert ica.score(raw) == pytest.approx(narrow.score(raw), abs=0.2)
