"""Add one known artifact to real EEG, and measure how exactly each method removes it.

The score is 10 log10(|artifact|^2 / |removed - artifact|^2), so brain signal that goes
with the artifact counts against a method. Each ICA is fitted with 20 components on a
1 Hz high-passed copy, and removes from the unfiltered data the one component that
correlates best with the artifact. For the mains, SMICA removes those of find_bads_line.
"""

import contextlib
import io

import matplotlib.pyplot as plt
import numpy as np
from common import correlations, each, eeg, options, record, save, spread, table
from meegkit.dss import dss_line
from methods import PAPER, picard_ica
from scipy.signal import butter, lfilter

from mne_smica import SmicaICA

KINDS = ("blink", "blink with tail", "muscle", "heartbeat", "mains")


def pulses(times, onsets, width):
    """Add up Gaussian pulses."""
    return np.exp(-0.5 * ((times - onsets[:, None]) / width) ** 2).sum(axis=0)


def drifting_mains(times, n_channels, rng):
    """Return 50 Hz whose phase and size wander, with a phase for each channel."""
    wander = np.cumsum(rng.normal(0, 0.01, len(times)))
    carrier = np.exp(1j * (2 * np.pi * 50 * times + wander))
    carrier *= 1 + 0.3 * np.sin(2 * np.pi * times / 37)
    gains = rng.normal(0, 5e-6, n_channels) * np.exp(
        1j * rng.normal(0, 0.3, n_channels)
    )
    return np.outer(gains, carrier).imag, carrier.imag


def artifact(kind, raw, rng):
    """Return a simulated artifact in volts, and its time course."""
    times, places = raw.times, np.array([c["loc"][:3] for c in raw.info["chs"]])

    def spot(name, width):
        distance = np.linalg.norm(places - places[raw.ch_names.index(name)], axis=1)
        return np.exp(-0.5 * (distance / width) ** 2)

    def above(freq, order, course):
        return lfilter(*butter(order, freq, "high", fs=raw.info["sfreq"]), course)

    if kind == "mains":
        return drifting_mains(times, len(places), rng)
    if kind == "heartbeat":
        beats = np.cumsum(rng.normal(60 / 70, 0.03, int(times[-1] * 70 / 60)))
        course = pulses(times, beats, 0.012) - 0.3 * pulses(times, beats + 0.03, 0.012)
        course += 0.2 * pulses(times, beats + 0.25, 0.04)
        gradient = (places - places.mean(axis=0)) @ [1, 0.5, 0]
        pattern = 80e-6 * gradient / np.abs(gradient).max()
    elif kind == "muscle":
        course = pulses(times, rng.uniform(1, times[-1] - 1, 25), 0.3)
        course *= above(20, 2, rng.standard_normal(len(times)))
        pattern = 60e-6 * spot("C5", 0.025)
    else:  # away from the real blinks, at the right temple
        course = pulses(times, rng.uniform(1, times[-1] - 1, 60), 0.08)
        course = course if kind == "blink" else above(0.3, 1, course)
        pattern = 250e-6 * spot("FT8", 0.04)
    return np.outer(pattern, course), course


def run(subject, kind):
    """Return each method's score in dB."""
    raw = eeg(subject)
    added, course = artifact(kind, raw, np.random.default_rng(subject))
    raw[:] = data = raw.get_data() + added
    filtered, cleaned = raw.copy().filter(1, None), {}
    icas = {
        "Extended Picard": picard_ica(20),
        "The paper's SMICA": SmicaICA(20, **PAPER),
        "Plain apply": SmicaICA(20, method="picard"),
    }
    for name, ica in icas.items():
        sources = ica.fit(filtered).get_sources(filtered).get_data()
        ica.exclude = [correlations(course, sources).argmax()]
        if kind == "mains" and isinstance(ica, SmicaICA):
            ica.exclude = ica.find_bads_line(filtered, 50)[0]
        cleaned[name] = ica.apply(raw.copy()).get_data()
    cleaned["Targeted"] = ica.apply(raw.copy(), targeted=True).get_data()
    if kind == "mains":
        notched = raw.copy().notch_filter(50, method="spectrum_fit")
        cleaned["spectrum_fit"] = notched.get_data()
        centred = (data - data.mean(axis=1, keepdims=True)).T
        with contextlib.redirect_stdout(io.StringIO()):
            cleaned["ZapLine"] = dss_line(centred, 50, raw.info["sfreq"], nremove=2)[
                0
            ].T
    power = added.var(axis=1).sum()
    return {
        name: 10 * np.log10(power / (data - after - added).var(axis=1).sum())
        for name, after in cleaned.items()
    }


def main():
    """Print the table and draw the figure."""
    args = options(__doc__)
    subjects, kinds = ([1], KINDS[-1:]) if args.quick else (range(1, 11), KINDS)
    results = {k: each(run, [(s, k) for s in subjects], args.jobs) for k in kinds}
    scores = {
        k: {n: [r[n] for r in runs] for n in runs[0]} for k, runs in results.items()
    }
    names = list(scores["mains"])
    rows = [
        [n, *(spread(s[n]) if n in s else "" for s in scores.values())] for n in names
    ]
    for peer in ("Extended Picard", "spectrum_fit", "ZapLine"):
        wins = [
            record(s["Targeted"], s[peer]) if peer in s else "" for s in scores.values()
        ]
        rows.append([f"Won / lost to {peer}", *wins])
    title = f"Score in dB: median (quartiles) of {len(subjects)} subjects"
    table(title, ["Method", *(kind.capitalize() for kind in kinds)], rows)

    fig, axes = plt.subplots(
        1, len(KINDS), figsize=(13, 3), sharey=True, layout="constrained"
    )
    for ax, kind in zip(axes, kinds, strict=False):
        for row, values in enumerate(scores[kind].values()):
            ax.plot(values, [row] * len(values), "o", color="C0", alpha=0.4)
            ax.plot(np.median(values), row, "|", color="k", markersize=16)
        ax.set(title=f"Simulated {kind}", xlabel="Score (dB)")
    axes[0].set_yticks(range(len(names)), names)
    axes[0].invert_yaxis()
    save(fig, args, "artifacts")


if __name__ == "__main__":
    main()
