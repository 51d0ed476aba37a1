"""The ways in which a recording can show that something comes from the eyes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mne_smica._core import fields
from mne_smica._core.eye_events import Slow
from mne_smica._core.linalg import Array
from mne_smica._core.pulses import skewness
from mne_smica._find.evidence import Evidence
from mne_smica._recording.source_fields import Scalp, meg_eye_fields

# Degrees from straight up towards the nose. A lid that slides over the cornea, or an
# eye that turns, changes the eye's dipole across the line of sight. The frontal lobe
# lies higher, and a dipole at the eyes imitates it only if it leans back.
_TILTS = (8.0, 25.0)
_NEAR = 0.085  # metres from an eye: F7 and AF3 are nearer, and F3 is not
_TOO_NEAR = 0.04  # metres: nearer than this, the shape of the face decides the field
_SMOOTH = 15  # maps, which hold the fields of all dipoles to within 1 % of their power
_ENOUGH = 8  # electrodes: with fewer, two fields explain much of any map
# Of a mean field. The eyes leave 1-5 % of a blink, and 15 % or more of a frontal wave.
_EXPLAINED = 0.93
_EXPLAINED_MEG = 0.7  # as the place of the eyes in the helmet is known less well
_SHARED = 0.25  # of a field: with less, under half of its amplitude looks like the eyes
_EOG_OVER_EEG = 1.5  # in amplitude. The brain is nearer to the scalp than to the EOG
UNPLACED = "their waveform is typical, and no position near the eyes is known"


class View(NamedTuple):
    """Courses that follow the eyes, and a test of the field that goes with them."""

    data: Array  #: the channels whose field is tested
    upward: list[Array]  #: in which a blink is positive
    sideways: list[Array]
    score: Callable[[Array], Array]  #: of each of (p, n) fields, from 0 to 1
    needed: float  #: the score that shows the eyes
    conclusive: bool  #: whether that score is enough, whatever the waveform
    words: str  #: for a score, given as {}
    is_a_fit: bool = (
        False  #: whether the score is the share that the eyes' model explains
    )
    #: Tells whether a field is the brain's and could yet be mistaken for the eyes'.
    imitates: Callable[[Array], bool] | None = None


def _signed(courses: Array) -> list[Array]:
    """Turn courses such that their large pulses are positive."""
    return list(courses * np.where(skewness(courses.astype(float)) < 0, -1, 1)[:, None])


def _scalp_view(evidence: Evidence, slow: Slow) -> View | None:
    """Test fields against two dipoles in the eyes that turn together."""
    scalp = Scalp.of(evidence.info)
    if not scalp.rows.size or scalp.from_eyes.min() > _NEAR:
        return None
    scalp = scalp.where(scalp.from_eyes > _TOO_NEAR)
    if len(scalp.rows) < 2:
        return None
    right = scalp.seen(partial(fields.eye_fields, eyes=fields.EYES))[:, 0]
    _, ahead, up = scalp.seen(partial(fields.eye_fields, eyes=fields.LIDS)).T
    blinks = [np.sin(a) * ahead + np.cos(a) * up for a in np.radians(_TILTS)]
    sets = np.stack([np.column_stack([right, blink]) for blink in blinks], axis=1)
    # What is rougher than any dipole is the electrodes' own noise, and does not count.
    brain = scalp.seen(fields.brain_fields)
    smooth = np.linalg.svd(brain.reshape(len(right), -1), False)[0][:, :_SMOOTH]
    axes, sizes, _ = np.linalg.svd(
        np.c_[smooth, sets.reshape(len(up), -1) / np.linalg.norm(up)], False
    )
    basis = scalp.referenced(axes[:, sizes > 1e-6]).T
    sets = np.tensordot(basis, sets, 1)
    # Electrodes with much noise of their own count less in the fit of those maps.
    rest = scalp.referenced(np.eye(len(right))) - basis.T @ basis
    noise = np.diag(rest @ evidence.fit.data_cov[np.ix_(scalp.rows, scalp.rows)] @ rest)
    weights = 1 / np.sqrt(noise + np.median(noise) + 1e-300)
    design = np.c_[basis.T, np.full(len(right), scalp.second is None)]
    fitting = np.linalg.pinv(weights[:, None] * design)[:-1] * weights
    data = slow.channels(scalp.rows, fitting)
    sideways, upward = np.linalg.pinv(sets[:, 0], rcond=0.1) @ data
    far = basis @ scalp.seen(np.asarray)

    def imitates(field: Array) -> bool:
        eyes, afar, dipole = (
            fields.explained(field[:, None], model)[0]
            for model in (sets, far, np.tensordot(basis, brain, 1))
        )
        cerebral = fields.BETTER * (1 - dipole) < 1 - max(eyes, afar)
        return bool(cerebral and _SHARED < eyes < _EXPLAINED)

    return View(
        data,
        [upward],
        [sideways],
        lambda maps: fields.explained(maps, sets),
        _EXPLAINED,
        scalp.n_electrodes >= _ENOUGH,
        "the eyes explain {:.0%} of their field",
        True,
        imitates if scalp.n_electrodes >= fields.FOR_A_DIPOLE else None,
    )


def _eog_view(evidence: Evidence, slow: Slow) -> View | None:
    """Test whether an EOG channel shows a field more clearly than any EEG channel."""
    live = [x for x in evidence.eog.values() if np.ptp(x) > 0]
    eeg = np.flatnonzero(evidence.types == "eeg")
    if not live or not evidence.outside.any():
        return None
    eog = slow.of(np.array(live))
    data = np.vstack([eog, slow.channels(eeg)])
    for row in data:  # an EOG may have another gain, so each counts by its background
        row /= np.quantile(np.abs(row), 0.25) or 1

    def score(maps: Array) -> Array:
        near = np.abs(maps[: len(eog)]).max(axis=0)
        far = np.abs(maps[len(eog) :]).max(axis=0, initial=0)
        return np.asarray(near / (near + far + 1e-300))

    return View(
        data,
        _signed(eog),
        list(eog),
        score,
        _EOG_OVER_EEG / (1 + _EOG_OVER_EEG),
        False,
        "their clearness in the EOG is {:.0%} of that in EOG and EEG together",
    )


def _meg_view(evidence: Evidence, slow: Slow) -> View | None:
    """Test fields against the eyes' dipoles in a spherical conductor."""
    rows, model = meg_eye_fields(evidence.info)
    if not rows.size:
        return None
    model, data = evidence.as_recorded(rows, model), slow.channels(rows)
    axes, sizes, _ = np.linalg.svd(model, full_matrices=False)
    axes = axes[:, sizes > 0.01 * sizes[0]]
    sideways, upward = np.linalg.pinv(model[:, [0, 2]] + model[:, [3, 5]]) @ data
    return View(
        data,
        _signed(upward[None]),
        [sideways],
        lambda maps: fields.explained(maps, axes),
        _EXPLAINED_MEG,
        False,
        "the eyes explain {:.0%} of their magnetic field",
    )


def _unplaced_view(evidence: Evidence, slow: Slow) -> View | None:
    """Take the sparse sources, of which only the waveforms can tell."""
    rows = [
        k
        for k in evidence.outside_the_head()
        if evidence.on_one_sensor[k] < 0.98 and evidence.traits[k].slow_share > 0.3
    ]
    if not rows:
        return None
    courses = slow.of(evidence.whole_sources(rows))
    return View(
        courses,
        _signed(courses),
        list(courses),
        lambda maps: np.ones(maps.shape[1]),
        0,
        False,
        UNPLACED,
    )


def eye_views(evidence: Evidence, slow: Slow) -> list[View]:
    """Return the views that a recording allows, the most telling first."""
    views = [view(evidence, slow) for view in (_scalp_view, _eog_view, _meg_view)]
    if not (views[0] or views[2] or evidence.is_placed):
        views.append(_unplaced_view(evidence, slow))
    return [view for view in views if view]
