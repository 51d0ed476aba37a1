"""Add one known artifact to real EEG, and measure how exactly each method removes it.

The score is 10 log10(|artifact|^2 / |removed - artifact|^2), so brain signal that goes
with the artifact counts against a method. Each ICA is fitted with 20 components on a
1 Hz high-passed copy, and removes from the unfiltered data the one component that
correlates best with the artifact.
"""

import contextlib
import io

import matplotlib.pyplot as plt
import numpy as np
from common import correlations, each, eeg, options, save, spread, table
from meegkit.dss import dss_line
from methods import picard_ica

from mne_smica import SmicaICA

KINDS = ("blink", "heartbeat", "mains")


def pulses(times, onsets, width):
    """Add up Gaussian pulses."""
    return np.exp(-0.5 * ((times - onsets[:, None]) / width) ** 2).sum(axis=0)


def artifact(kind, raw, rng):
    """Return a simulated pattern in volts, and its time course."""
    times, places = raw.times, np.array([c["loc"][:3] for c in raw.info["chs"]])
    if kind == "blink":  # away from the real blinks, at the right temple
        distance = np.linalg.norm(places - places[raw.ch_names.index("FT8")], axis=1)
        onsets = rng.uniform(1, times[-1] - 1, 60)
        return 250e-6 * np.exp(-0.5 * (distance / 0.04) ** 2), pulses(
            times, onsets, 0.08
        )
    if kind == "heartbeat":
        beats = np.cumsum(rng.normal(60 / 70, 0.03, int(times[-1] * 70 / 60)))
        course = pulses(times, beats, 0.012) - 0.3 * pulses(times, beats + 0.03, 0.012)
        gradient = (places - places.mean(axis=0)) @ [1, 0.5, 0]
        course += 0.2 * pulses(times, beats + 0.25, 0.04)
        return 80e-6 * gradient / np.abs(gradient).max(), course
    return 5e-6 * rng.standard_normal(len(places)), np.sin(2 * np.pi * 50 * times)


def decompositions(filtered):
    """Yield each method's name and its fitted ICA."""
    yield "Picard", picard_ica(20).fit(filtered)
    ica = SmicaICA(20).fit(filtered)
    yield "SMICA", ica
    pinv = ica.copy()
    pinv.estimator = "pinv"
    yield "SMICA, pinv", pinv
    yield "SMICA + Picard", ica.copy().refine(filtered)
    yield "SMICA + Picard, all", ica.copy().refine(filtered, components="all")
    ica = SmicaICA(20, n_segments=4).fit(filtered)
    yield "4 segments", ica
    yield "4 segments + Picard", ica.copy().refine(filtered)


def run(subject, kind):
    """Return each method's score in dB."""
    raw = eeg(subject)
    pattern, course = artifact(kind, raw, np.random.default_rng(subject))
    added = np.outer(pattern, course)
    raw[:] = data = raw.get_data() + added
    filtered, cleaned = raw.copy().filter(1, None), {}
    for name, ica in decompositions(filtered):
        best = correlations(course, ica.get_sources(filtered).get_data()).argmax()
        cleaned[name] = ica.apply(raw.copy(), exclude=[best]).get_data()
    if kind == "mains":
        cleaned["Notch filter"] = raw.copy().notch_filter(50).get_data()
        mean = data.mean(axis=1, keepdims=True)  # ZapLine drops it, to no purpose here
        with contextlib.redirect_stdout(io.StringIO()):
            zapped = dss_line((data - mean).T, 50, raw.info["sfreq"], nremove=1)[0]
        cleaned["ZapLine"] = zapped.T + mean
    return {
        name: 10 * np.log10((added**2).sum() / ((data - after - added) ** 2).sum())
        for name, after in cleaned.items()
    }


def main():
    """Print the table and draw the figure."""
    args = options(__doc__)
    subjects = [1] if args.quick else range(1, 11)
    results = {k: each(run, [(s, k) for s in subjects], args.jobs) for k in KINDS}
    scores = {
        k: {n: [r[n] for r in runs] for n in runs[0]} for k, runs in results.items()
    }
    rows = [
        [n, *(spread(scores[k][n]) if n in scores[k] else "" for k in KINDS)]
        for n in scores["mains"]
    ]
    table(
        f"Score in dB: median (quartiles) of {len(subjects)} subjects",
        ["Method", *KINDS],
        rows,
    )

    fig, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
    for ax, kind in zip(axes, KINDS, strict=True):
        for row, values in enumerate(scores[kind].values()):
            ax.plot(values, [row] * len(values), "o", color="C0", alpha=0.4)
            ax.plot(np.median(values), row, "|", color="k", markersize=16)
        ax.set(title=f"Simulated {kind} in real EEG", xlabel="Score (dB)")
    axes[0].set_yticks(range(len(rows)), list(scores["mains"]))
    axes[0].invert_yaxis()
    save(fig, args, "artifacts")


if __name__ == "__main__":
    main()
