"""The effect of cleaning, for reports."""

from typing import Any

import numpy as np
from mne import Info
from mne.defaults import DEFAULTS

from mne_smica._core.spectra.lines import mean_spectra
from mne_smica._recording.channels import find_channels
from mne_smica._recording.samples import clean_stretches
from mne_smica._viz.common import layout, literal, power_unit


def plot_before_and_after(info: Info, original: Any, cleaned: Any) -> Any:
    """For each channel type, draw its most changed 10 seconds and its mean spectrum."""
    picks, types = find_channels(info.ch_names, original.info), info.get_channel_types()
    kinds = list(dict.fromkeys(types))
    fig, grid = layout(None, len(kinds), [6.5, 4.0], 2.8, 1)
    for kind, (left, right) in zip(kinds, grid, strict=True):
        rows, scale = picks[np.array(types) == kind], DEFAULTS["scalings"].get(kind, 1)
        both = [clean_stretches(inst, rows) for inst in (original, cleaned)]
        sfreq, n_window = both[0].sfreq, both[0].window_length
        spans = both[0].pieces(round(10 * sfreq), n_window)
        change = np.array(
            [(both[0].read(*s) - both[1].read(*s)).var(axis=1) for s in spans]
        )
        # The very largest change is often a glitch, and not typical of the artifacts.
        span = np.argsort(change.sum(axis=1))[len(spans) * 3 // 4]
        row = change[span].argmax()
        for stretches, label, color in zip(
            both, ("Before", "After"), ("C3", "k"), strict=True
        ):
            trace = scale * stretches.read(*spans[span])[row]
            times = np.arange(*spans[span]) / sfreq
            left.plot(times, trace - np.median(trace), color, linewidth=0.7)
            freqs, psd = mean_spectra(
                (stretches.read(*s) for s in spans), n_window, sfreq
            )
            shown = (freqs >= 0.5) & (freqs <= 130)
            decibels = 10 * np.log10(scale**2 * psd.mean(axis=0)[shown])
            right.plot(freqs[shown], decibels, color, linewidth=0.9, label=label)
        name = literal(original.ch_names[rows[row]])
        left.set(
            xlabel="Time (s)", ylabel=DEFAULTS["units"].get(kind, "AU"), title=name
        )
        right.set(
            xlabel="Frequency (Hz)", ylabel=power_unit(kind), title=f"Mean of {kind}"
        )
        right.legend()
    return fig
