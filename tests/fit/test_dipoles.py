"""Dipoles of components."""

import mne
import numpy as np
import pytest
from helpers import cosines, project
from numpy.testing import assert_allclose

from mne_smica import SmicaICA, read_smica, simulate_raw
from mne_smica._recording.head import head_sphere


def distances(ica, truth, sources, **kwargs):
    """Fit the component of each true source. Return the errors in mm, and the fit."""
    order = cosines(truth.sources.T, sources.T)[1]
    dipoles = ica.fit_dipoles(picks=order, **kwargs)
    return 1e3 * np.linalg.norm(dipoles.pos - truth.positions, axis=1), dipoles


def prepare_ssp(raw):
    """Project out a homogeneous field."""
    return project(raw, np.array([channel["loc"][11] for channel in raw.info["chs"]]))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("sensors", "prepare", "bound"),
    [
        ("biosemi64", lambda raw: raw, 5),
        ("biosemi64", lambda raw: raw.set_eeg_reference(), 5),
        ("biosemi64", lambda raw: raw.set_eeg_reference(["Cz"]), 5),
        (
            "biosemi64",
            lambda raw: raw.set_eeg_reference(projection=True).apply_proj(),
            5,
        ),
        ("mag", lambda raw: raw, 2),
        ("mag", prepare_ssp, 2),
        ("mag", lambda raw: prepare_ssp(raw).apply_proj(), 2),
        ("meg", lambda raw: raw.pick(range(0, 306, 4)), 2),
    ],
)
def test_simulated_dipoles_are_found(sensors, prepare, bound):
    raw, truth = simulate_raw(sensors, n_brain=3, artifacts=[])
    ica = SmicaICA(3).fit(prepare(raw))
    errors, dipoles = distances(ica, truth, sources=ica.get_sources(raw).get_data())
    assert isinstance(dipoles, mne.Dipole)
    assert errors.max() < bound and dipoles.gof.min() > 95


def test_amplitude_and_orientation_reproduce_the_pattern():
    raw, _ = simulate_raw("mag", duration=40, n_brain=2, artifacts=[])
    ica = SmicaICA(2).fit(raw)
    sphere = mne.make_sphere_model((0, 0, 0.03), None)
    dipoles = ica.fit_dipoles(sphere, cov=mne.make_ad_hoc_cov(raw.info))
    forward = mne.make_forward_dipole(dipoles, sphere, raw.info)[0]["sol"]["data"]
    residual = ((forward * dipoles.amplitude - ica.patterns_) ** 2).sum(axis=0)
    assert_allclose(
        100 - 100 * residual / (ica.patterns_**2).sum(axis=0), dipoles.gof, atol=0.1
    )


@pytest.mark.slow
def test_bem_and_trans():
    raw, truth = simulate_raw("mag", duration=60, n_brain=2, artifacts=[])
    centre = head_sphere(raw.info)[0]
    shift = np.array([0.01, -0.02, 0.03])
    surface = mne.surface._get_ico_surface(3)
    surface = {
        "rr": 0.09 * surface["rr"] + centre + shift,
        "tris": surface["tris"],
        "id": mne.io.constants.FIFF.FIFFV_BEM_SURF_ID_BRAIN,
        "sigma": 0.3,
        "coord_frame": mne.io.constants.FIFF.FIFFV_COORD_MRI,
    }
    bem = mne.make_bem_solution([mne.surface.complete_surface_info(surface)])
    trans = mne.Transform("head", "mri", mne.transforms.translation(*shift))
    ica = SmicaICA(2).fit(raw)
    errors, _ = distances(
        ica, truth, sources=ica.get_sources(raw).get_data(), bem=bem, trans=trans
    )
    assert errors.max() < 3


def test_table_plot_and_file_of_a_refined_fit(raw, tmp_path):
    ica = SmicaICA(8, method="picard").fit(raw.filter(1, None))
    dipoles = ica.fit_dipoles(picks=[3, 0])
    ica.save(tmp_path / "a-ica.fif")
    ica = read_smica(tmp_path / "a-ica.fif")
    table = ica.to_data_frame()
    assert_allclose(table.loc[[3, 0], ["x", "y", "z"]], dipoles.pos)
    assert_allclose(table.loc[[3, 0], "residual_variance"], 1 - dipoles.gof / 100)
    assert table["x"].isna().sum() == 6
    fig = ica.plot_dipoles(show=False)
    assert len(fig.axes) == 8
    assert f"RV {100 - dipoles.gof[1]:.1f} %" in fig.axes[0].get_title()
    assert_allclose(fig.axes[1].lines[1].get_xydata()[0], 1e3 * dipoles.pos[1, :2])
    assert "x" not in ica.refine(raw).to_data_frame()


def test_missing_positions(raw):
    ica = SmicaICA(8).fit(raw.set_montage(None))
    with pytest.raises(ValueError, match=r"'Fp1'.*set_montage"):
        ica.fit_dipoles()
    ica.info.set_montage("biosemi32")
    assert ica.fit_dipoles(picks=0).gof[0] > 95


def test_each_sensor_type_counts_by_its_amplitude():
    """In their own units, gradiometers would drown the magnetometers."""
    raw, _ = simulate_raw("meg", duration=30, n_brain=2, artifacts=[])
    ica = SmicaICA(2).fit(raw, picks=range(0, 306, 4))
    weights = mne.Covariance(ica.pre_whitener_[:, 0] ** 2, ica.ch_names, [], [], 1)
    alike = mne.Covariance(np.full(len(ica.ch_names), 1e-24), ica.ch_names, [], [], 1)
    default, weighted, unweighted = (
        ica.fit_dipoles(cov=cov, picks=0).pos for cov in (None, weights, alike)
    )
    assert_allclose(default, weighted, atol=1e-9)
    assert np.abs(default - unweighted).max() > 1e-5


@pytest.mark.slow
def test_the_rank_after_maxwell_filtering_is_known():
    raw, truth = simulate_raw("meg", duration=40, n_brain=3, artifacts=[])
    raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0, 0.04))
    ica = SmicaICA(3).fit(raw)
    errors, dipoles = distances(ica, truth, sources=ica.get_sources(raw).get_data())
    assert errors.max() < 4 and dipoles.gof.min() > 95
