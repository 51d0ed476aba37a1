"""Dipolarity and pairwise mutual information of decompositions of real EEG.

A map counts as dipolar if one dipole in a sphere model leaves under 10 % of its
variance, after average referencing and with no noise whitening. Every Picard here is
plain Infomax (extended=False), on all components.
"""

import matplotlib.pyplot as plt
import methods
import mne
import numpy as np
from common import each, eeg, options, save, table

from mne_smica import SmicaICA

INFOMAX = {"extended": False, "tol": 1e-4}


def dipole_grid(info):
    """Return an orthonormal basis of the fields at each point of a 4 mm grid.

    Searching it gives the residual variance of ``mne.fit_dipole`` to a fraction of a
    percent, fast enough for tens of thousands of maps.
    """
    sphere = mne.make_sphere_model("auto", "auto", info)
    grid = mne.setup_volume_source_space(sphere=sphere, pos=4.0, mindist=5.0)
    fields = mne.make_forward_solution(info, None, grid, sphere)["sol"]["data"]
    fields = (fields - fields.mean(axis=0)).reshape(len(fields), -1, 3)
    return np.linalg.qr(fields.transpose(1, 0, 2))[0].mT.astype(np.float32, order="C")


def residual_variance(maps, grid):
    """Return the share of each map's variance that the best dipole leaves."""
    maps = maps - maps.mean(axis=0)
    maps = (maps / np.linalg.norm(maps, axis=0)).astype(np.float32)
    fitted = (grid.reshape(-1, len(maps)) @ maps).reshape(len(grid), 3, -1)
    return 1 - (fitted**2).sum(axis=1).max(axis=0)


def entropy(codes):
    """Return the entropy of a histogram, in nats."""
    shares = np.bincount(codes) / len(codes)
    return -(shares[shares > 0] * np.log(shares[shares > 0])).sum()


def mutual_information(sources):
    """Return the mean over pairs of sources, from histograms of equal bins."""
    n_bins = round(3 * np.log2(1 + sources.shape[1] / 10))
    unit = (sources - sources.min(axis=1, keepdims=True)) / np.ptp(
        sources, axis=1, keepdims=True
    )
    codes = np.minimum((n_bins * unit).astype(int), n_bins - 1)
    alone = [entropy(code) for code in codes]
    pairs = zip(*np.triu_indices(len(codes), 1), strict=True)
    return np.mean(
        [alone[i] + alone[j] - entropy(n_bins * codes[i] + codes[j]) for i, j in pairs]
    )


def decompositions(raw, q):
    """Yield each method's name, maps and sources."""
    yield "Sphering (control)", *methods.sphering(raw, q)
    picard = methods.picard_ica(q)
    picard.fit_params.update(INFOMAX)
    yield "PCA + Picard", *methods.parts(picard.fit(raw), raw)
    yield "JDIAG", *methods.jdiag(raw, q)
    yield "SOBI", *methods.sobi(raw, q)
    paper = SmicaICA(q, **methods.PAPER).fit(raw).refine(raw, "picard", "all", INFOMAX)
    yield "The paper's, + Picard", *methods.parts(paper, raw)
    fitted = SmicaICA(q).fit(raw)
    yield "SMICA alone", *methods.parts(fitted, raw)
    yield (
        "Wiener + Picard",
        *methods.parts(fitted.refine(raw, "picard", "all", INFOMAX), raw),
    )


def run(subject, q, grid):
    """Return for each method the percentage of dipolar maps, and 1000 times the PMI."""
    return {
        name: (
            100 * np.mean(residual_variance(maps, grid) < 0.1),
            1e3 * mutual_information(sources),
        )
        for name, maps, sources in decompositions(eeg(subject).filter(1, None), q)
    }


def main():
    """Print the tables and draw the figure."""
    args = options(__doc__)
    subjects = range(1, 3 if args.quick else 16)
    numbers = [10] if args.quick else [10, 20]
    grid = dipole_grid(eeg(1).info)
    runs = each(run, [(s, q, grid) for q in numbers for s in subjects], args.jobs)
    names = list(runs[0])
    values = np.reshape(
        [list(r.values()) for r in runs], (len(numbers), len(subjects), -1, 2)
    )

    fig, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    titles = "Dipolar maps (%)", "Pairwise mutual information (millinats)"
    for ax, title, scores in zip(axes, titles, values.T, strict=True):
        rows = []
        for name, score in zip(names, scores, strict=True):  # (subjects, numbers)
            mean, deviation = score.mean(axis=0), score.std(axis=0, ddof=1)
            rows.append(
                [
                    name,
                    *(
                        f"{m:.1f} ± {d:.1f}"
                        for m, d in zip(mean, deviation, strict=True)
                    ),
                ]
            )
            ax.errorbar(
                numbers, mean, deviation / len(subjects) ** 0.5, marker=".", label=name
            )
        lead = (
            scores[names.index("Wiener + Picard")] - scores[names.index("PCA + Picard")]
        )
        rows.append(
            [
                "Wiener above / below PCA",
                *(f"{(x > 0).sum()} / {(x < 0).sum()}" for x in lead.T),
            ]
        )
        table(f"{title}: mean ± SD of {len(subjects)} subjects", ["q", *numbers], rows)
        ax.set(xlabel="Number of components", ylabel=title)
    axes[1].legend(title="Mean ± standard error", fontsize=8)
    save(fig, args, "dipolarity")


if __name__ == "__main__":
    main()
