"""The heartbeat: sharp waves that an ECG vouches for, or whose field is a far one."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mne_smica._core.blocks import Span
from mne_smica._core.eye_events import distances
from mne_smica._core.filters.beats import (
    QRS,
    Beats,
    estimate_beats,
    find_beats,
    sharpened,
)
from mne_smica._core.filters.subtraction import Estimate, subtract
from mne_smica._core.filters.trials import follows
from mne_smica._core.linalg import Array
from mne_smica._core.pulses import locked
from mne_smica._find.evidence import Evidence, Finding
from mne_smica._kinds.kind import Found, Kind, Measure, locked_size
from mne_smica._remove.targeted import Remover

_WIDEST_PEAK = 0.042  # seconds at half height: an R wave is narrower than a response
_ST = (0.08, 0.18)  # seconds after the R wave: the flat ST segment
_QUIET_ST = 0.2  # of the peak. The slow wave of an epileptic discharge has more
_PAUSED = 0.15  # of the time, in which other artifacts may hide the beats
_FAR = 0.85  # of a field. A constant and a gradient explain up to 0.8 of a cortical one
_JITTER = 0.015  # seconds by which the delay from a stimulus to its artifact may vary
_OWN = 0.25  # of a component's power around the beats, the least that is locked to them
_HELD = (
    0.03  # of the strongest component's power: a fainter trace is not worth a source
)
_LONGEST_PAUSE = 3.0  # seconds without a beat, beyond which the beats were missed


class _Origin(NamedTuple):
    beats: Beats
    words: str


def _doubt(evidence: Evidence, index: int) -> str:
    """Say why the regular peaks of a component may not be the heart's, if so."""
    excerpt, beats = evidence.excerpt, evidence.traits[index].beats
    course = excerpt.band(evidence.sources[[index]], 2, 45)
    n = round(_ST[1] * excerpt.sfreq)
    size = np.abs(locked(course, beats.samples, excerpt.spans, n, n)[0][0])
    runs = ndimage.label(size > size.max() / 2)[0]
    if (runs == runs[size.argmax()]).sum() > _WIDEST_PEAK * excerpt.sfreq:
        return "they are wider than an R wave"
    if size[n + round(_ST[0] * excerpt.sfreq) :].mean() > _QUIET_ST * size.max():
        return "a slow wave follows each, where the heart is silent"
    if (
        _missed(excerpt.spans, excerpt.sfreq, beats.samples)
        > _PAUSED * excerpt.spans[-1][1] / excerpt.sfreq
    ):
        return "they pause, as no heart does"
    if np.quantile(np.abs(np.diff(beats.samples, 2)), 0.75) <= 1:
        return "they are exactly periodic, as no heart is"
    if (far := evidence.far_share(evidence.fit.patterns[:, index])) < _FAR:
        return f"a far source explains only {far:.0%} of their field"
    return ""


def _beats_of(evidence: Evidence, course: Array) -> Beats:
    spans, sfreq = evidence.canvas.spans, evidence.canvas.sfreq
    return find_beats(sharpened(course, spans, sfreq), spans, sfreq)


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
        for name, course in evidence.ecg.items()
        if (beats := _beats_of(evidence, course)).is_heart
    ]
    regular = [
        k for k in evidence.outside_the_head() if evidence.traits[k].beats.is_heart
    ]
    regular.sort(key=lambda k: -evidence.traits[k].beats.likeness)
    left, canvas = [], evidence.canvas
    if not origins or _missed(canvas.spans, canvas.sfreq, origins[0].beats.samples):
        for k in regular:
            beats = _beats_of(evidence, evidence.whole_sources([k])[0])
            if origins:  # where the lead was on, it vouches for the component
                apart = distances(origins[0].beats.samples, beats.samples)
                more = len(beats.samples) > len(apart)
                if more and np.median(apart) < QRS * evidence.canvas.sfreq:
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
    if follows(origins[0].beats.samples, evidence.stimuli, _JITTER * canvas.sfreq):
        return None, [
            f"The regular sharp waves of {origins[0].words.split(',')[0]} were left, "
            "as they follow the stimuli and so are no heartbeat."
        ]
    return origins[0], []


def find(evidence: Evidence) -> Found:
    """Find the beats, and the components whose sharp waves are locked to them."""
    (origin, left), excerpt = _heartbeats(evidence), evidence.excerpt
    if origin is None:
        return Found(remove=_remove_unseen, left=left)
    beats, words = origin
    samples, n = excerpt.locate(beats.samples)[1], round(QRS * excerpt.sfreq)
    sharp = sharpened(evidence.sources, excerpt.spans, excerpt.sfreq)
    means, errors = locked(sharp, samples, excerpt.spans, n, n)
    power = (means**2).mean(axis=1)
    shares = (power - errors) / (power + (len(samples) - 1) * errors + 1e-300)
    sizes = power * (evidence.maps**2).sum(axis=0)
    sure = (shares > _OWN) & (power > 8 * errors)
    sure &= sizes > _HELD * sizes[sure].max(initial=0)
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
        for k in np.flatnonzero(sure).tolist()
    ]
    missed = _missed(evidence.canvas.spans, evidence.canvas.sfreq, beats.samples)
    if findings and missed > 2 * _LONGEST_PAUSE:
        left = [
            f"The heartbeat was left for {missed:.0f} s in which no beats were found."
        ]
    return Found(findings, partial(_remove, beats), partial(_measure, beats), left)


def _remove(beats: Beats, remover: Remover, rows: list[int], kept: list[int]) -> None:
    canvas = remover.canvas("beats")
    for k in rows:
        source = remover.sources([k])[0]
        subtract(canvas, estimate_beats(canvas, remover.maps[:, k], source, beats))


def _remove_unseen(remover: Remover, rows: list[int], kept: list[int]) -> None:
    """Remove the heart's components whole, from epochs too short to show its rhythm."""
    if rows and remover.is_short:
        whole = Estimate.of(remover.maps[:, rows], remover.sources(rows))
        subtract(remover.canvas("always"), whole)


def _measure(beats: Beats, evidence: Evidence, data: Array) -> list[Measure]:
    excerpt = evidence.excerpt
    samples, n = excerpt.locate(beats.samples)[1], round(0.1 * excerpt.sfreq)
    size = locked_size(excerpt, samples, (n, n), (3, 40))
    relative = size(data) / np.sqrt(len(data))  # to the channels' usual amplitude
    words = f"{len(beats.samples)} beats"
    measure = Measure(KIND.label, "heart", words, size, samples, (n, n))
    return [measure] if relative > 0.02 else []


KIND = Kind("ecg", "cardiac", "heart beat", find)
