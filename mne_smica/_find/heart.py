"""Heartbeats."""

from typing import Any

import numpy as np
from mne import BaseEpochs
from mne.io import BaseRaw
from mne.preprocessing import find_ecg_events
from mne.utils import warn
from scipy import ndimage

from mne_smica._core.filters.beats import Beats, find_beats, sharpened
from mne_smica._core.pulses import locked
from mne_smica._find.evidence import INTRACRANIAL, Evidence, Finding

FEWEST_BEATS = 20  # with 15, noise passes for the heart by chance


def check_beats(inst: Any, options: dict[str, Any]) -> bool:
    """Warn if MNE's phase locking would rest on few beats. Tell if there are any."""
    if isinstance(inst, BaseRaw):
        names = "ch_name", "l_freq", "h_freq", "reject_by_annotation"
        chosen = {name: options[name] for name in names}
        n_beats = len(find_ecg_events(inst, **chosen, verbose="error")[0])
    elif isinstance(inst, BaseEpochs):
        n_beats = len(inst.events)
    else:
        return True  # MNE refuses this itself
    if n_beats < FEWEST_BEATS:
        warn(
            f"Too few heartbeats: found {n_beats}, and with under {FEWEST_BEATS} any "
            "component can pass by chance. Use more data, check the ECG channel, or "
            "pass method='correlation'."
        )
    return n_beats > 1


def heartbeats(evidence: Evidence) -> tuple[Beats | None, str]:
    """Return the beats of a sound ECG channel or else a source, and its name."""
    excerpt = evidence.excerpt
    for name, course in evidence.ecg.items():
        beats = find_beats(
            sharpened(course, excerpt.spans, excerpt.sfreq),
            excerpt.spans,
            excerpt.sfreq,
        )
        if beats.is_heart:
            return beats, name
    hearts = [
        k
        for k, fact in enumerate(evidence.traits)
        if fact.beats.is_heart and _is_qrs(evidence, k)
    ]
    if not hearts:
        return None, ""
    best = max(hearts, key=lambda k: evidence.traits[k].beats.likeness)
    return evidence.traits[best].beats, f"component {best}"


def _is_qrs(evidence: Evidence, index: int) -> bool:
    """Tell a heart from a response to regular stimuli, which is slower or exact."""
    excerpt, beats = evidence.excerpt, evidence.traits[index].beats
    course, n = (
        excerpt.band(evidence.sources[[index]], 2, 45),
        round(0.15 * excerpt.sfreq),
    )
    size = np.abs(locked(course, beats.samples, excerpt.spans, n, n)[0][0])
    runs = ndimage.label(size > size.max() / 2)[0]
    width = (runs == runs[size.argmax()]).sum() / excerpt.sfreq
    varies = np.quantile(np.abs(np.diff(beats.samples, 2)), 0.75) > 1
    return bool(
        width < 0.042
        and varies
        and evidence.types[evidence.peaks[index]] not in INTRACRANIAL
    )


def find_heart(evidence: Evidence) -> list[Finding]:
    """Return the components whose sharp waves are locked to the heartbeat."""
    (beats, origin), excerpt = heartbeats(evidence), evidence.excerpt
    if beats is None:
        return []
    count, n = len(beats.samples), round(0.06 * excerpt.sfreq)
    sharp = sharpened(evidence.sources, excerpt.spans, excerpt.sfreq)
    means, errors = locked(sharp, beats.samples, excerpt.spans, n, n)
    power = (means**2).mean(axis=1)
    shares = (power - errors) / (power + (count - 1) * errors + 1e-300)
    sizes = power * (evidence.maps**2).sum(axis=0)
    sure = (shares > 0.25) & (power > 8 * errors)
    # A faint trace of the heart in a brain source is not worth that source.
    sure &= sizes > 0.03 * sizes[sure].max(initial=0)
    return [
        Finding(
            k,
            "ecg",
            "heart",
            float(shares[k]),
            f"{shares[k]:.0%} of its power around {count} beats of {origin}, "
            f"{60 / beats.period:.0f} a minute, is locked to them",
        )
        for k in np.flatnonzero(sure).tolist()
    ]
