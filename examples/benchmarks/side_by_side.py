"""Each method's heartbeat, blink, brain and mains components on real MEG and EEG.

Components are picked by one rule for all methods: the best correlation with a heart or
eye signal, the largest share of alpha (8-13 Hz), and the largest share of mains. The
leak is the height of the 60 Hz line over the spectrum beside it, so 0 dB is none.
"""

import matplotlib.pyplot as plt
import methods
import mne
import numpy as np
from common import correlations, eeg, meg, options, save, table
from scipy.signal import welch

METHODS = {
    "PCA + Picard": methods.picard,
    "JDIAG": methods.jdiag,
    "SOBI": methods.sobi,
    "The paper's SMICA": lambda raw, q: methods.smica(raw, q, **methods.PAPER),
    "The paper's, by EM": lambda raw, q: methods.smica(
        raw, q, solver="em", **methods.PAPER
    ),
    "SMICA": methods.smica,
    "SMICA + Picard": lambda raw, q: methods.smica(raw, q, method="picard"),
}


def compare(name, raw, targets, q, args):
    """Draw one row for each method, and print the leaks."""
    chosen_methods = {k: m for k, m in METHODS.items() if args.em or "EM" not in k}
    sfreq, kinds = raw.info["sfreq"], [*targets, "brain", "mains"]
    fig, axes = plt.subplots(
        len(chosen_methods),
        3 * len(kinds),
        figsize=(4.6 * len(kinds), 1.6 * len(chosen_methods)),
        width_ratios=[1, 1.5, 2] * len(kinds),
        layout="constrained",
    )
    rows = []
    for (method, decompose), row in zip(chosen_methods.items(), axes, strict=True):
        maps, sources = decompose(raw, q)
        sources = sources / sources.std(axis=1, keepdims=True)
        freqs, psd = welch(sources, sfreq, nperseg=round(2 * sfreq))
        line, beside = np.abs(freqs - 60) <= 0.6, np.abs(np.abs(freqs - 60) - 3) <= 1.5
        chosen = [correlations(target, sources).argmax() for target in targets.values()]
        chosen += [
            psd[:, band].sum(axis=1).argmax()
            for band in ((freqs >= 8) & (freqs <= 13), line)
        ]
        leak = 10 * np.log10(psd[:, line].mean(axis=1) / psd[:, beside].mean(axis=1))
        rows.append([method, *(f"{leak[index]:.1f}" for index in chosen)])
        for kind, index, (left, middle, right) in zip(
            kinds, chosen, row.reshape(-1, 3), strict=True
        ):
            limit = np.abs(maps[:, index]).max()
            mne.viz.plot_topomap(
                maps[:, index],
                raw.info,
                axes=left,
                sensors=False,
                contours=0,
                cmap="RdBu_r",
                vlim=(-limit, limit),
                show=False,
            )
            middle.plot(freqs, 10 * np.log10(psd[index]), linewidth=0.8)
            middle.set(xlim=(1, 70), ylim=(-65, 5))
            shown = raw.times < 8
            right.plot(raw.times[shown], sources[index, shown], "k", linewidth=0.5)
            right.set(yticks=[], title=f"{method}: {kind}")
            right.title.set_size(9)
    for middle, right in zip(axes[-1, 1::3], axes[-1, 2::3], strict=True):
        middle.set(xlabel="Frequency (Hz)", ylabel="dB (AU²/Hz)")
        right.set_xlabel("Time (s)")
    table(f"{name}: the mains line in each component, in dB", ["Method", *kinds], rows)
    save(fig, args, f"side_by_side_{name.lower()}")


def main():
    """Run on both recordings."""
    args = options(__doc__, em=True)
    q = 8 if args.quick else 20
    if (raw := meg(["mag", "eog"])) is not None:
        eyes = raw.get_data("eog")[0]
        raw.pick("mag")
        # There is no ECG channel. The heart dominates the mean of the magnetometers.
        heart = raw.copy().filter(8, 30).get_data().mean(axis=0)
        compare("MEG", raw, {"heartbeat": heart, "blink": eyes}, q, args)
    raw = eeg(5).filter(1, None)  # a subject with strong mains
    eyes = raw.copy().filter(None, 10).get_data("Fpz")[0]
    compare("EEG", raw, {"blink": eyes}, q, args)


if __name__ == "__main__":
    main()
