"""The heartbeat: sharp waves that an ECG vouches for, or whose field is a far one."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mne_smica._artifacts.evidence import Evidence, Finding
from mne_smica._artifacts.heart.beats import (
    QRS,
    Beats,
    find_beats,
    sharpened,
)
from mne_smica._artifacts.kind import Detection, Kind, Measure, locked_size
from mne_smica._core.blocks import Span
from mne_smica._core.linalg import Array
from mne_smica._signal.pulses import distances, locked
from mne_smica._signal.trials import follows

# An R wave is narrower than a response of the brain: at most so many seconds at half of
# its height.
_WIDEST_R_WAVE = 0.042
# The heart is silent in the ST segment, which lies so many seconds after the R wave.
_ST_SEGMENT = (0.08, 0.18)
# The slow wave of an epileptic discharge has over this share of the peak there.
_LARGEST_ST = 0.2
# No heart pauses for longer than this, in seconds. The beats were then missed.
_LONGEST_PAUSE = 3.0
# Other artifacts may hide the beats for this share of the time.
_MOST_MISSED = 0.15
# A far source must explain this share of a field. Of the brain's it explains less.
FAR_SHARE = 0.85
# The delay from a stimulus to its artifact varies by no more than this, in seconds.
_STIMULUS_JITTER = 0.015
# At least this share of a component's power around the beats must be locked to them.
_LOCKED_SHARE = 0.25
# A trace with under this share of the strongest component's power does not count.
_FAINTEST_TRACE = 0.03


class _Origin(NamedTuple):
    beats: Beats
    words: str


def _doubt(evidence: Evidence, index: int) -> str:
    """Say why the regular peaks of a component may not be the heart's, if so."""
    excerpt, beats = evidence.excerpt, evidence.features[index].beats
    time_course = excerpt.band(evidence.sources[[index]], 2, 45)
    n = round(_ST_SEGMENT[1] * excerpt.sfreq)
    size = np.abs(locked(time_course, beats.samples, excerpt.spans, n, n)[0][0])
    runs = ndimage.label(size > size.max() / 2)[0]
    if (runs == runs[size.argmax()]).sum() > _WIDEST_R_WAVE * excerpt.sfreq:
        return "they are wider than an R wave"
    if (
        size[n + round(_ST_SEGMENT[0] * excerpt.sfreq) :].mean()
        > _LARGEST_ST * size.max()
    ):
        return "a slow wave follows each, where the heart is silent"
    if (
        _missed(excerpt.spans, excerpt.sfreq, beats.samples)
        > _MOST_MISSED * excerpt.spans[-1][1] / excerpt.sfreq
    ):
        return "they pause, as no heart does"
    if np.quantile(np.abs(np.diff(beats.samples, 2)), 0.75) <= 1:
        return "they are exactly periodic, as no heart is"
    if (far := evidence.far_share(evidence.fit.patterns[:, index])) < FAR_SHARE:
        return f"a far source explains only {far:.0%} of their field"
    return ""


def _beats_of(evidence: Evidence, time_course: Array) -> Beats:
    spans, sfreq = evidence.scaled.spans, evidence.scaled.sfreq
    return find_beats(sharpened(time_course, spans, sfreq), spans, sfreq)


def _missed(spans: list[Span], sfreq: float, beats: Array) -> float:
    """Return the seconds that pass in pauses which no heart makes."""
    total = 0.0
    for start, stop in spans:
        inside = beats[slice(*beats.searchsorted([start, stop]))]
        pauses = np.diff([start, *inside, stop]) / sfreq
        total += pauses[pauses > _LONGEST_PAUSE].sum()
    return total


def _heartbeats(evidence: Evidence) -> tuple[_Origin | None, list[str]]:
    """Return the beats of an ECG or of a component, and what was left in doubt."""
    origins = [
        _Origin(beats, name)
        for name, time_course in evidence.ecg.items()
        if (beats := _beats_of(evidence, time_course)).is_heart
    ]
    regular = [
        k for k in evidence.outside_the_head() if evidence.features[k].beats.is_heart
    ]
    regular.sort(key=lambda k: -evidence.features[k].beats.likeness)
    left, scaled = [], evidence.scaled
    if not origins or _missed(scaled.spans, scaled.sfreq, origins[0].beats.samples):
        for k in regular:
            beats = _beats_of(evidence, evidence.whole_sources([k])[0])
            if origins:  # where the lead was on, it vouches for the component
                apart = distances(origins[0].beats.samples, beats.samples)
                more = len(beats.samples) > len(apart)
                if more and np.median(apart) < QRS * evidence.scaled.sfreq:
                    words = f"component {k}, which {origins[0].words} confirms"
                    origins = [_Origin(beats, words)]
                    break
            elif doubt := _doubt(evidence, k):
                left.append(
                    f"The regular sharp waves of component {k} were left, as they may "
                    f"be the brain's: {doubt}."
                )
            elif beats.is_heart:
                far = evidence.far_share(evidence.fit.patterns[:, k])
                words = f"component {k}, whose field a far source explains to {far:.0%}"
                if np.isnan(far):  # few sensors, or no positions
                    words = f"component {k}, whose waveform is typical"
                origins, left = [_Origin(beats, words)], []
                break
    if not origins:
        return None, left
    if follows(
        origins[0].beats.samples, evidence.stimuli, _STIMULUS_JITTER * scaled.sfreq
    ):
        return None, [
            f"The regular sharp waves of {origins[0].words.split(',')[0]} were left, "
            "as they follow the stimuli and so are no heartbeat."
        ]
    return origins[0], []


def find(evidence: Evidence) -> Detection:
    """Find the beats, and the components whose sharp waves are locked to them."""
    (origin, left), excerpt = _heartbeats(evidence), evidence.excerpt
    if origin is None:
        return Detection(left=left)
    beats, words = origin
    samples, n = excerpt.locate(beats.samples)[1], round(QRS * excerpt.sfreq)
    sharp = sharpened(evidence.sources, excerpt.spans, excerpt.sfreq)
    means, errors = locked(sharp, samples, excerpt.spans, n, n)
    power = (means**2).mean(axis=1)
    shares = (power - errors) / (power + (len(samples) - 1) * errors + 1e-300)
    sizes = power * (evidence.maps**2).sum(axis=0)
    accepted = (shares > _LOCKED_SHARE) & (power > 8 * errors)
    accepted &= sizes > _FAINTEST_TRACE * sizes[accepted].max(initial=0)
    findings = [
        Finding(
            k,
            KIND.label,
            "heart",
            float(shares[k]),
            f"{shares[k]:.0%} of its power around {len(beats.samples)} beats, "
            f"{60 / beats.period:.0f} a minute, is locked to them; "
            f"they are from {words}",
        )
        for k in np.flatnonzero(accepted).tolist()
    ]
    missed = _missed(evidence.scaled.spans, evidence.scaled.sfreq, beats.samples)
    if findings and missed > 2 * _LONGEST_PAUSE:
        left = [
            f"The heartbeat was left for {missed:.0f} s in which no beats were found."
        ]
    marked = [finding.component for finding in findings]
    leads = {f"ecg/{name}": marked for name in evidence.ecg if marked}
    return Detection(findings, partial(_measure, beats), left, leads)


def _measure(beats: Beats, evidence: Evidence, data: Array) -> list[Measure]:
    excerpt = evidence.excerpt
    samples, n = excerpt.locate(beats.samples)[1], round(0.1 * excerpt.sfreq)
    size = locked_size(excerpt, samples, (n, n), (3, 40))
    relative = size(data) / np.sqrt(len(data))  # to the channels' usual amplitude
    words = f"{len(beats.samples)} beats"
    measure = Measure(KIND.label, "heart", words, size, samples, (n, n))
    return [measure] if relative > 0.02 else []


KIND = Kind("ecg", "cardiac", "heart beat", find)
