"""Deciding which components are eyes, heart and mains."""

from typing import Any

import mne
import numpy as np
from mne.preprocessing import find_ecg_events
from scipy.stats import kurtosis

from mne_smica._ica.smica import SmicaICA
from mne_smica._recording.electrodes import electrode

# MNE's default z-score of 3 cannot be reached with 10 components or fewer.
_EYE_CORRELATION, _SURE_EYE_CORRELATION = 0.4, 0.6
_HEART_CORRELATION = 0.5
_HEART_LOCKING = 0.3
_FEWEST_BEATS = 20  # with 15, noise reaches that locking by chance
_BLINK_KURTOSIS = 3.0
_FRONTAL = (("fp1", "fpz", "fp2"), ("af7", "af3", "afz", "af4", "af8"), ("f7", "f8"))


def _channels(inst: Any, kind: str) -> list[str]:
    return [inst.ch_names[row] for row in mne.pick_types(inst.info, **{kind: True})]


def _frontal(inst: Any) -> list[str]:
    """Return the electrodes nearest to the eyes, by name or else by position."""
    eeg = _channels(inst, "eeg")
    for row in _FRONTAL:
        if found := [name for name in eeg if electrode(name) in row]:
            return found
    ahead = {c["ch_name"]: c["loc"][1] for c in inst.info["chs"] if c["ch_name"] in eeg}
    return sorted((n for n in eeg if ahead[n] > 0.06), key=ahead.__getitem__)[-2:]


def _mark_eyes(ica: SmicaICA, inst: Any, names: list[str] | None) -> list[str]:
    names = names or _channels(inst, "eog")
    notes = []
    if not names:
        if not (names := _frontal(inst)):
            return ["No EOG channel or frontal electrode: eyes were not looked for."]
        notes = [f"No EOG channel: used the frontal electrodes {', '.join(names)}."]
    found, scores = ica.find_bads_eog(
        inst, names, _EYE_CORRELATION, measure="correlation"
    )
    # A channel near the eyes follows the frontal brain too. Blinks differ by being
    # rare and large. Other eye movements need a close match with a true EOG channel.
    sure = ica.score_sources(inst, score_func=kurtosis) > _BLINK_KURTOSIS
    if not set(names) & set(ica.ch_names):
        sure |= np.abs(np.atleast_2d(scores)).max(axis=0) > _SURE_EYE_CORRELATION
    ica.labels_["eog"] = [index for index in found if sure[index]]
    return notes


def _mark_heart(ica: SmicaICA, inst: Any, name: str | None) -> list[str]:
    name = name or next(iter(_channels(inst, "ecg")), None)
    if name is None and "meg" not in inst:
        return ["No ECG channel: the heart was not looked for."]
    if isinstance(inst, mne.io.BaseRaw):
        beats = find_ecg_events(inst, ch_name=name, l_freq=8, h_freq=16)[0]
        if len(beats) < _FEWEST_BEATS:
            return [
                f"Found {len(beats)} heartbeats, and need {_FEWEST_BEATS}: the heart "
                "was not looked for."
            ]
        found, scores = ica.find_bads_ecg(inst, name, _HEART_LOCKING)
        # With few beats, a faint trace of the heart passes any fixed threshold.
        ica.labels_["ecg"] = [i for i in found if scores[i] > scores.max() / 2]
    elif name is not None:  # phase locking would find the epochs' own evoked response
        ica.find_bads_ecg(
            inst, name, _HEART_CORRELATION, method="correlation", measure="correlation"
        )
    else:
        return ["Epochs with no ECG channel: the heart was not looked for."]
    return [] if name else ["No ECG channel: took the heartbeats from the MEG sensors."]


def mark_artifacts(
    ica: SmicaICA,
    inst: Any,
    eog: list[str] | None = None,
    ecg: str | None = None,
) -> list[str]:
    """Set ``labels_`` and ``exclude``. Return notes on what was used or lacking."""
    notes = _mark_eyes(ica, inst, eog) + _mark_heart(ica, inst, ecg)
    ica.find_bads_line(inst)
    found = [ica.labels_.get(label, []) for label in ("eog", "ecg", "line")]
    ica.exclude = np.unique(np.concatenate(found)).astype(int).tolist()
    return notes
