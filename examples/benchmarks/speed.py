"""Loss, time and memory of SMICA beside plain EM and MNE's other ICAs, in one run."""

import importlib.util
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
from common import eeg, meg, options, save, table, timed
from methods import picard_ica
from scipy.optimize import linear_sum_assignment

from mne_smica import SmicaICA, fit_covariances, simulate_raw, spectral_covariances

# The losses that the code of the paper's authors (pierreablin/smica) reached with its
# defaults, by data and number of components. They were measured once, and not here.
AUTHORS = {
    **dict(
        zip(
            [(s, 20) for s in range(1, 6)],
            [13.7766, 9.6582, 8.5155, 6.9076, 5.9148],
            strict=True,
        )
    ),
    **dict(
        zip(
            [(s, 40) for s in range(1, 6)],
            [6.4866, 5.8197, 4.8294, 4.3697, 3.4063],
            strict=True,
        )
    ),
    ("MEG", 20): 65.0935,
    ("MEG", 40): 45.1543,
    ("MEG", 100): 37.9931,
}


def recordings(quick):
    """Yield the name, number of components and Raw of each row."""
    for name, q in [(1, 20)] if quick else AUTHORS:
        raw = meg() if name == "MEG" else eeg(name).filter(1, None)
        if raw is not None:
            yield name, q, raw


def matched(first, second):
    """Return the median absolute correlation between matched columns."""
    q = first.shape[1]
    similarity = np.abs(np.corrcoef(first.T, second.T)[:q, q:])
    return np.median(similarity[linear_sum_assignment(-similarity)])


def solvers(quick):
    """Compare the two solvers on the covariances of one Fourier transform."""
    rows, n_em = [], 100 if quick else 10_000
    for name, q, raw in recordings(quick):
        edges = np.linspace(1, 70, 21 if name == "MEG" else 41)
        covs, counts = spectral_covariances(raw.get_data(), raw.info["sfreq"], edges)
        fast, seconds = timed(fit_covariances, covs, q, weights=counts)
        tight = fit_covariances(covs, q, weights=counts, tol=3e-7, max_iter=10_000)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "SMICA did not converge")
            em, em_seconds = timed(
                fit_covariances,
                covs,
                q,
                weights=counts,
                solver="em",
                tol=0,
                max_iter=n_em,
            )
        losses = [f"{loss:.4f}" for loss in (AUTHORS[name, q], em.loss, fast.loss)]
        agreement = f"{matched(fast.mixing, tight.mixing):.4f}"
        rows.append(
            [
                name,
                q,
                *losses,
                fast.converged,
                agreement,
                em_seconds,
                seconds,
                em_seconds / seconds,
            ]
        )
    header = [
        "Data",
        "q",
        "Authors",
        "EM",
        "Ours",
        "Converged",
        "r",
        "EM (s)",
        "Ours (s)",
        "Ratio",
    ]
    table(
        f"Loss and time of fit_covariances, beside {n_em} EM iterations", header, rows
    )
    ratios = [row[-1] for row in rows]
    print(f"EM / ours: median {np.median(ratios):.1f}, worst {min(ratios):.1f}")


def others(quick):
    """Compare whole fits."""
    rows = []
    for name, q, raw in recordings(quick):
        if q == 100:
            continue
        ours, picard = (timed(ica.fit, raw)[1] for ica in (SmicaICA(q), picard_ica(q)))
        chained = timed(SmicaICA(q, method="picard").fit, raw)[1]
        row = [name, q, ours, chained, picard]
        for method in ("fastica", "infomax", "jamica"):
            # AMICA takes long enough to be timed on one row only.
            known = mne.utils.check_version("mne", "1.13") and importlib.util.find_spec(
                "jamica"
            )
            if method == "jamica" and (quick or not known or (name, q) != (1, 20)):
                row.append("n/a")
            else:
                ica = mne.preprocessing.ICA(q, method=method, random_state=0)
                row.append(timed(ica.fit, raw)[1])
        rows.append([*row, picard / ours])
    header = [
        "Data",
        "q",
        "SMICA",
        "+ Picard",
        "Picard",
        "FastICA",
        "Infomax",
        "jamica",
        "Ratio",
    ]
    table("Seconds for the whole fit. The ratio is Picard / SMICA", header, rows)
    print(
        "Picard / SMICA on EEG: median "
        f"{np.median([r[-1] for r in rows if r[0] != 'MEG']):.1f}"
    )


def peak(function, *args, **kwargs):
    """Return the most memory that a call adds, in MB."""
    tracemalloc.start()
    function(*args, **kwargs)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / 1e6


def large(quick):
    """Compare fitting and cleaning on large simulated recordings."""
    cases = [
        ("EEG 64 ch, 250 Hz", "biosemi64", 3600, 250, 20, None),
        ("MEG 306 ch, 1000 Hz", "meg", 600, 1000, 60, 5),
    ]
    fits, applies = [], []
    for name, sensors, seconds, sfreq, q, decim in (
        [("EEG 32 ch", "biosemi32", 40, 200, 6, 2)] if quick else cases
    ):
        raw = simulate_raw(sensors, duration=seconds, sfreq=sfreq, n_brain=q - 3)[
            0
        ].filter(1, None)
        size = 8e-6 * raw.n_times * len(raw.ch_names)
        ours, our_time = timed(SmicaICA(q).fit, raw)
        theirs, their_time = timed(picard_ica(q).fit, raw, decim=decim)
        memory = peak(SmicaICA(q).fit, raw)
        label = f"{name}, {seconds} s"
        fits.append(
            [
                label,
                q,
                round(size),
                our_time,
                their_time,
                their_time / our_time,
                round(memory),
            ]
        )
        applies.append(cleaning(label, raw, ours, theirs))
    raw = eeg(1).filter(1, None)
    applies.append(
        cleaning(
            "Subject 1 (real)",
            raw,
            SmicaICA(20).fit(raw),
            picard_ica(20).fit(raw, decim=4),
        )
    )
    header = [
        "Simulated data",
        "q",
        "Data (MB)",
        "SMICA (s)",
        "Picard (s)",
        "Ratio",
        "SMICA (MB)",
    ]
    table("Fits. Picard has decim=5 on the MEG", header, fits)
    table(
        "Removing 3 components",
        ["Data", "SMICA (s)", "ICA (s)", "SMICA / ICA", "Memory / data"],
        applies,
    )


def cleaning(label, raw, ours, theirs):
    """Return a row on the cost of ``apply``."""
    seconds = [
        min(timed(ica.apply, raw.copy(), exclude=[0, 1, 2])[1] for _ in range(2))
        for ica in (ours, theirs)
    ]
    memory = peak(ours.apply, raw.copy(), exclude=[0, 1, 2])
    return [
        label,
        *seconds,
        seconds[0] / seconds[1],
        memory / (8e-6 * raw.n_times * len(raw.ch_names)),
    ]


def growth(quick, args):
    """Vary one size at a time, on simulated EEG that is read from disk."""
    base = {"duration": 120, "channels": 64, "components": 20, "bands": 40}
    sizes = {
        "duration": (120, 1200, 3600),
        "channels": (32, 64, 128, 256),
        "components": (10, 20, 40),
        "bands": (20, 40, 200),
    }
    fig, axes = plt.subplots(1, 4, figsize=(11, 2.8), sharey=True, layout="constrained")
    rows = []
    for ax, (name, values) in zip(axes, sizes.items(), strict=True):
        values = values[: 1 if quick else None]
        for value in values:
            size = {**base, name: value}
            q, freqs = size["components"], np.linspace(1, 70, size["bands"] + 1)
            raw = simulate_raw(
                f"biosemi{size['channels']}", duration=size["duration"], n_brain=q - 3
            )[0]
            covs, counts = spectral_covariances(raw.get_data("eeg"), 200, freqs)
            solver = timed(fit_covariances, covs, q, weights=counts)[1]
            with tempfile.TemporaryDirectory() as folder:
                raw.save(Path(folder, "a_raw.fif"))
                lazy, ica = (
                    mne.io.read_raw_fif(Path(folder, "a_raw.fif")),
                    SmicaICA(q, freqs=freqs),
                )
                rows.append(
                    [
                        name,
                        value,
                        solver,
                        timed(ica.fit, lazy)[1],
                        round(peak(ica.fit, lazy)),
                    ]
                )
        ax.loglog(values, [row[3] for row in rows[-len(values) :]], "o-")
        ax.set_xticks(values, map(str, values))
        ax.set_xticks([], minor=True)
        ax.set_xlabel("duration (s)" if name == "duration" else name)
    axes[0].set_ylabel("Whole fit (s)")
    table(
        f"Growth from {base}",
        ["Varied", "Value", "Solver (s)", "Fit (s)", "Fit (MB)"],
        rows,
    )
    save(fig, args, "speed")


def main():
    """Run the parts that were asked for."""
    parts = {
        "solvers": solvers,
        "others": others,
        "large": large,
        "growth": lambda quick: growth(quick, args),
    }
    args = options(__doc__, list(parts))
    SmicaICA(5, method="picard").fit(
        simulate_raw()[0].filter(1, None)
    )  # load all code first
    for name in args.parts:
        parts[name](args.quick)


if __name__ == "__main__":
    main()
