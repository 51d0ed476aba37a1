"""Which components are the brain's, and what the others are.

Each piece of evidence gives a number from 0 to 1 that is a half at its limit, and a
component's score is the least of them. So it counts as the brain's only if all agree.
"""

from typing import Any, NamedTuple

import numpy as np
from mne import Info

from mne_smica._artifacts.features import is_broad, spectral_slope, split_lines
from mne_smica._artifacts.heart.kind import FAR_SHARE
from mne_smica._artifacts.lines.kind import FASTEST_RHYTHM
from mne_smica._artifacts.map_evidence import MapEvidence
from mne_smica._artifacts.muscle.broadband import MUSCLE_FROM
from mne_smica._artifacts.muscle.kind import LEAST_SLOPE, is_focal
from mne_smica._artifacts.muscle.removal import SINGLE_SENSOR
from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import Array
from mne_smica._core.rhythms import Rhythms
from mne_smica._core.source_spectra import SourceSpectra
from mne_smica._recording.origins import (
    DIPOLE_HANDICAP,
    FEWEST_FOR_A_DIPOLE,
    GOOD_FIT,
    Shares,
)
from mne_smica._recording.pass_band import mains_frequencies
from mne_smica._signal.fields import explained
from mne_smica._signal.mains import aliased
from mne_smica._sources.spectra import measured_range
from mne_smica._sources.template import beyond_the_skull

# One patch of cortex leaves under this share of its map to a dipole in a sphere.
_DIPOLAR = 0.1
# The eyes are the likeliest source of a field that they explain well. A dipole must
# then leave this many times less than they do.
_OVER_THE_EYES = 10
_TEMPLATE_ERROR = 0.01  # metres by which a dipole in the cortex may miss the template
_BANDS = (1, 4, 8, 13, 30, FASTEST_RHYTHM)  # Hz: delta, theta, alpha, beta and gamma
# Even 1/f³, the steepest background of an awake cortex, has this share of its power
# above 4 Hz. Blinks, sweat and movement are slower still.
_LEAST_FAST = 0.06
_CLEAR_RHYTHM = 3.0  # dB, which is twice the background
_BY_LABEL = {"ecg": "heart", "line": "line", "muscle": "muscle", "ch_noise": "sensor"}


class Kinds(NamedTuple):
    """One value for each component."""

    names: list[str]
    brain_scores: Array


def _fields(evidence: MapEvidence) -> tuple[Shares, Array]:
    """Return what each origin explains, or NaN, and if the eyes would turn sideways."""
    fit, types = evidence.fit, evidence.types[evidence.peaks]
    shares, sideways = np.full((4, len(types)), np.nan), np.zeros(len(types), bool)
    for kind in {"eeg", "mag", "grad"} & set(types):
        origins, own = evidence.origins[kind], types == kind
        if origins.n_places >= FEWEST_FOR_A_DIPOLE and origins.has_head:
            shares[:, own] = origins.shares(fit.patterns[:, own])
            maps = origins.referenced(fit.patterns[:, own])
            eyes = origins.eyes[:, 0].reshape(len(maps), -1, 3).sum(axis=1)
            sideways[own] = explained(maps, eyes[:, :1]) > explained(maps, eyes[:, 1:])
    return Shares(*shares), sideways


def _by_field(evidence: MapEvidence, shares: Shares) -> Array:
    """Score how well a dipole in the brain explains each map, and its rivals do not."""
    fit, left = evidence.fit, (1 - shares.brain).clip(1e-9)
    outside = np.full(len(left), -np.inf)
    if fit.dipoles is not None and fit.mni is not None:
        known = np.isfinite(fit.dipoles[:, 0])
        left[known] = (1 - fit.dipoles[known, 3] / 100).clip(1e-9)
        outside[known] = beyond_the_skull(fit.mni[known, 0, :3])
    is_eeg = evidence.types[evidence.peaks] == "eeg"
    # Each rival's share, and how many times less than it a dipole has to leave.
    rivals = [
        (shares.sensor, DIPOLE_HANDICAP),
        (
            shares.eyes,
            np.where(shares.eyes > GOOD_FIT, _OVER_THE_EYES, DIPOLE_HANDICAP),
        ),
        # On a helmet, it is the far sources that have more parameters than a dipole.
        (shares.far, np.where(is_eeg, DIPOLE_HANDICAP, 1 / DIPOLE_HANDICAP)),
    ]
    scores = [(1 - share) / (1 - share + lead * left) for share, lead in rivals]
    scores += [1 - 0.5 * left / _DIPOLAR, 1 - 0.5 * outside / _TEMPLATE_ERROR]
    return np.asarray(np.min(scores, axis=0))


def _by_band(spectra: SourceSpectra, power: Array) -> Array:
    """Sum (q, n_freqs) densities in each of the brain's bands."""
    bands = np.digitize(spectra.freqs, _BANDS)[:, None] == np.arange(1, len(_BANDS))
    return np.asarray(power @ bands)


def _is_line(spectra: SourceSpectra, index: int, info: Info) -> bool:
    """Tell whether most of a source is lines that no brain makes, aliased or not."""
    lines, share, _ = split_lines(
        spectra.freqs, spectra.power[index], round(spectra.n_windows) + 1
    )
    mains = aliased(np.array(mains_frequencies(info)), info["sfreq"])
    return share > 0.5 and bool(
        lines[0] > FASTEST_RHYTHM or np.abs(lines[0] - mains).min() < spectra.freqs[1]
    )


def kinds_of(
    fit: Decomposition,
    info: Info,
    spectra: SourceSpectra,
    rhythms: Rhythms,
    labels: dict[str, Any],
) -> Kinds:
    """Judge each component. One that has an artifact's label is that artifact."""
    evidence, (low, high) = MapEvidence(fit, info), measured_range(fit, info)
    shares, sideways = _fields(evidence)
    passed = spectra.freqs >= low  # What a high-pass has left is no evidence.
    power, noise = (
        _by_band(spectra, passed * x) for x in (spectra.power, spectra.noise)
    )
    fast = power[:, 1:].sum(axis=1) / power.sum(axis=1).clip(1e-300)
    field = _by_field(evidence, shares)
    # Where no field can be tested, it takes a rhythm that is faster than the eyes are.
    height = np.where(rhythms.freq > _BANDS[1], rhythms.height, 0)
    by_rhythm = np.minimum(height / (height + _CLEAR_RHYTHM), fast)
    field = np.where(np.isnan(field), by_rhythm, field)
    above_noise = (power / (power + noise).clip(1e-300)).max(axis=1)
    scores, names = np.min([field, above_noise, fast / (fast + _LEAST_FAST)], 0), []
    freqs, maps = spectra.freqs[spectra.freqs <= high], evidence.maps
    for k, psd in enumerate(spectra.power[:, : len(freqs)]):
        # A spectrum that is broad, does not fall and has no rhythm is a muscle's. A
        # muscle has a fast hump too, but no skull has spread its map.
        rise, focal = spectral_slope(freqs, psd) - LEAST_SLOPE, is_focal(maps[:, k])
        fastest = MUSCLE_FROM if focal else FASTEST_RHYTHM
        if rhythms.freq[k] < fastest or not is_broad(freqs, psd):
            rise = -np.inf
        beats = fit.has_beats is not None and bool(fit.has_beats[k])
        eyes = "eye movement" if sideways[k] else "blink"
        labelled = {**_BY_LABEL, "eog": eyes}
        found = [name for key, name in labelled.items() if k in labels.get(key, ())]
        tests = {
            "line": _is_line(spectra, k, info),
            eyes: shares.are_ocular[k] and not field[k] >= 0.5,
            "heart": beats and shares.far[k] > FAR_SHARE,
            "muscle": rise > 0 and focal and not field[k] >= 0.5,
            "sensor": evidence.on_one_sensor[k] > SINGLE_SENSOR,
        }
        if evidence.outside[evidence.peaks[k]] or tests["line"]:
            found += [name for name, holds in tests.items() if holds]
        scores[k] = 0 if found or beats else min(scores[k], 0.5 - rise / 2)
        names.append(found[0] if found else "brain" if scores[k] >= 0.5 else "other")
    return Kinds(names, scores.clip(0, 1))
