"""Narrow lines: the mains, or a line whose field no source in the brain makes."""

from functools import partial
from itertools import product

import numpy as np
from scipy import fft

from mne_smica._core.blocks import Span, cut, spread
from mne_smica._core.filters.carriers import SAME_LINE
from mne_smica._core.linalg import Array
from mne_smica._core.pulses import around
from mne_smica._core.spectra.covariances import WINDOW
from mne_smica._core.spectra.lines import find_lines, window_spectra
from mne_smica._find.evidence import Evidence, Finding
from mne_smica._kinds.kind import Found, Kind, Measure
from mne_smica._recording.pass_band import mains_frequencies
from mne_smica._remove.targeted import Remover

_WINDOWS = 40  # from all over the recording, in which a line of 3 dB shows
_OFF_NOMINAL = 0.01  # of its frequency: grids keep the mains within this (EN 50160)
_PLACED = 0.05  # Hz: the error of a line's frequency
_FOLDED = 7  # harmonics that are strong enough to pass an amplifier's filter and alias
_STRONG = 10  # times the power beside it, at which a line's map is known well
_SHARP = 15  # times the power beside it, which no alpha or beta rhythm reaches
_STOPPED = 1e-4  # of the usual density, under which a peak is the ripple of a filter
_RHYTHMS = 45.0  # Hz: the brain has no narrow rhythms of its own above this
_BRAIN_MAP = 0.6  # of a map: a dipole or smooth fields explain more of the brain's
_FAR = 0.9  # of a magnetic field, what sources outside the helmet must explain
_OWN = 0.2  # of a component's power, the least in lines that marks it
_EVOKED = 2  # times the power at other times, at which a line belongs to a stimulus


def _windows(spans: list[Span], sfreq: float) -> list[Span]:
    n = min(round(WINDOW * sfreq), int(np.median(np.diff(spans))))
    return spread(cut(spans, n, n), _WINDOWS)


def _peaks(evidence: Evidence) -> tuple[Array, Array]:
    """Return the frequencies and heights of the lines in any type of sensor."""
    canvas, types = evidence.canvas, evidence.types
    windows = (canvas.read(*at) for at in _windows(canvas.spans, canvas.sfreq))
    freqs, psd, count = window_spectra(windows, canvas.sfreq)
    means = np.array([psd[types == kind].mean(axis=0) for kind in np.unique(types)])
    lines, heights = find_lines(freqs, means, 4 * count)
    sure = np.isin(lines, find_lines(freqs, means, count)[0])
    for base in mains_frequencies(evidence.info):  # there, a lower peak is no chance
        sure |= np.abs(lines - base * np.round(lines / base)) < _OFF_NOMINAL / 5 * lines
    sure &= (heights > _SHARP) | (lines > _RHYTHMS)
    level = means.max(axis=0)
    sure &= np.interp(lines, freqs, level) > _STOPPED * np.median(level[freqs < 30])
    found = dict(zip(lines[sure].tolist(), heights[sure].tolist(), strict=True))
    for line in (
        line
        for fact in evidence.traits
        if fact.line_share > _OWN
        for line in fact.lines
    ):
        if all(abs(line - other) > SAME_LINE for other in found):
            found[line] = 0
    return np.array(list(found)), np.array(list(found.values()))


def _mains(lines: Array, evidence: Evidence) -> Array:
    """Flag the harmonics and aliases of the mains, among lines in order of height.

    Without a frequency in the header, the mains is that of the highest line that fits.
    """
    sfreq, bases = evidence.canvas.sfreq, mains_frequencies(evidence.info)
    orders = np.arange(1, max(_FOLDED, sfreq / 2 / min(bases)) + 1)

    def folded(base: float) -> Array:
        return np.abs((base * orders + sfreq / 2) % sfreq - sfreq / 2)

    for line, base in product(lines, bases):
        # The mains shows as itself, folded or not, or as a harmonic beside a notch.
        direct = (base * orders < sfreq / 2) | (orders == 1)
        near = np.abs(lines[:, None] - folded(base)) < _OFF_NOMINAL * base * orders
        near &= direct
        if (own := near[lines == line][0]).any():
            # Aliases fall among the brain's rhythms, and must fit more closely.
            off = (line - folded(base)[own][0]) / orders[own][0]
            exact = min(
                base + off, base - off, key=lambda f: abs(folded(f) - line).min()
            )
            aliases = np.abs(lines[:, None] - folded(exact)) < _PLACED * (2 + orders)
            return np.asarray((near | aliases).any(axis=1))
    return np.zeros(len(lines), bool)


def _amplitudes(evidence: Evidence, windows: list[Span], freq: float) -> Array:
    """Return each channel's complex amplitude in windows of one length: (p, n)."""
    n = windows[0][1] - windows[0][0]
    wave: Array = np.hanning(n) * np.exp(
        -2j * np.pi * freq * np.arange(n) / evidence.canvas.sfreq
    )
    wave -= wave.mean()
    return np.transpose([evidence.canvas.read(*at) @ wave for at in windows])


def _is_evoked(evidence: Evidence, freq: float) -> bool:
    """Tell whether a line is stronger after some stimulus than before it."""
    canvas = evidence.canvas
    for onsets, length in evidence.stimuli:
        n = min(length, round(canvas.sfreq / 2))
        inside = around(onsets, canvas.spans, n, n)[1].all(axis=1)
        if len(whole := spread(onsets[inside].tolist(), _WINDOWS)) >= 10:
            before, after = (
                (
                    np.abs(
                        _amplitudes(
                            evidence, [(at + lag, at + lag + n) for at in whole], freq
                        )
                    )
                    ** 2
                )
                for lag in (-n, 0)
            )
            best = (before + after).sum(axis=1).argmax()
            if np.mean(after[best] > _EVOKED * before[best]) > 0.75:
                return True
    return False


def _map_evidence(evidence: Evidence, freq: float) -> str:
    """Say why the field of a line is not the brain's, if it is not."""
    canvas = evidence.canvas
    values = _amplitudes(evidence, _windows(canvas.spans, canvas.sfreq), freq)
    field = np.linalg.svd(np.c_[values.real, values.imag], full_matrices=False)[0][:, 0]
    field = field * evidence.fit.model.scale
    if evidence.types[np.abs(field / evidence.fit.model.scale).argmax()] == "eeg":
        share = evidence.brain_share(field)
        return f"the brain's fields explain only {share:.0%} of its map" * (
            share < _BRAIN_MAP
        )
    share = evidence.far_share(field)
    return f"sources outside the helmet explain {share:.0%} of its field" * (
        share > _FAR
    )


def find(evidence: Evidence) -> Found:
    """Find the lines in the channels, and the components that hold them."""
    lines, heights = _peaks(evidence)
    why, left = {}, []
    for line, height, is_mains in zip(
        lines.tolist(), heights, _mains(lines, evidence), strict=True
    ):
        reason = "it is the mains, or a harmonic or alias of it" if is_mains else ""
        if not is_mains and height > _STRONG:
            reason = _map_evidence(evidence, line)
        if reason and _is_evoked(evidence, line):
            left.append(
                f"The line at {line:.1f} Hz was left, as it follows the stimuli."
            )
        elif reason:
            why[line] = reason
    unknown = [f for f in lines if f not in why and f"{f:.1f} Hz" not in "".join(left)]
    if unknown:
        left.append(
            f"Lines at {', '.join(f'{f:.1f}' for f in sorted(unknown[:10]))} Hz were "
            "left, as they may be the brain's: they are not the mains, and their maps "
            "do not rule the brain out. If they are a device's, use a notch filter."
        )
    findings = []
    for k, fact in enumerate(evidence.traits):
        own = [f for line in fact.lines for f in why if abs(f - line) <= SAME_LINE]
        if fact.line_share > _OWN and own and abs(own[0] - fact.lines[0]) <= SAME_LINE:
            listed = ", ".join(f"{freq:.1f}" for freq in own[:4])
            words = f"{fact.line_share:.0%} of its power is in lines at {listed} Hz; "
            words += why[own[0]]
            findings.append(Finding(k, KIND.label, "line", fact.line_share, words))
    return Found(
        findings,
        partial(_remove, list(why)),
        partial(_measure, list(why)),
        left,
    )


def _remove(
    lines: list[float], remover: Remover, rows: list[int], kept: list[int]
) -> None:
    """Remove the lines, which are spread over many components, unless those stay."""
    for k in kept:
        own = remover.traits(k).lines
        lines = [f for f in lines if all(abs(f - other) > SAME_LINE for other in own)]
    remover.remove_lines(lines)


def _measure(lines: list[float], evidence: Evidence, data: Array) -> list[Measure]:
    """Measure the power in the lines' main lobes, above the spectrum beside them."""
    if not lines:
        return []
    sfreq = evidence.excerpt.sfreq
    windows = _windows(evidence.excerpt.spans, sfreq)
    freqs = fft.rfftfreq(windows[0][1] - windows[0][0], 1 / sfreq)
    bins = np.abs(freqs - np.array(lines)[:, None]) / freqs[1]

    def size(data: Array) -> float:
        mean = window_spectra((data[:, a:b] for a, b in windows), sfreq)[1].mean(axis=0)
        excess = [
            (mean[d <= 2.5] - np.median(mean[(d > 2.5) & (d < 7)])).sum() for d in bins
        ]
        return float(np.sqrt(np.clip(excess, 0, None).sum() * freqs[1]))

    words = f"lines at {', '.join(f'{f:.1f}' for f in lines[:5])} Hz"
    return [Measure(KIND.label, "line", words, size)]


KIND = Kind("line", "line-noise", "line noise", find)
