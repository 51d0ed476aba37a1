"""Loss, time and memory of SMICA beside plain EM and MNE's other ICAs, in one run."""

import subprocess
import sys
import warnings
from functools import partial

import mne
import numpy as np
from common import eeg, meg, options, peak_of, record, spread, table, timed
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

from mne_smica import (
    SmicaICA,
    clean,
    fit_covariances,
    simulate_raw,
    spectral_covariances,
)

# The losses that the code of the paper's authors (pierreablin/smica) reached with its
# defaults, by data and number of components. They were measured once, and not here.
AUTHORS = {
    20: {1: 13.7766, 2: 9.6582, 3: 8.5155, 4: 6.9076, 5: 5.9148, "MEG": 65.0935},
    40: {1: 6.4866, 2: 5.8197, 3: 4.8294, 4: 4.3697, 5: 3.4063, "MEG": 45.1543},
    100: {"MEG": 37.9931},
}
LARGE = [
    ("EEG, 64 ch, 500 Hz", "biosemi64", 900, 500),
    ("EEG, 64 ch, 500 Hz", "biosemi64", 3600, 500),
    ("MEG, 306 ch, 1000 Hz", "meg", 300, 1000),
]


def recordings(quick):
    """Yield the name, number of components and Raw of each row."""
    rows = [(name, q) for q, losses in AUTHORS.items() for name in losses]
    for name, q in rows[: 1 if quick else None]:
        raw = meg() if name == "MEG" else eeg(name).filter(1, None)
        if raw is not None:
            yield name, q, raw


def matched(first, second):
    """Return the median absolute correlation between matched columns."""
    q = first.shape[1]
    similarity = np.abs(np.corrcoef(first.T, second.T)[:q, q:])
    return np.median(similarity[linear_sum_assignment(-similarity)])


def typical(function, *args, **kwargs):
    """Return the median seconds of three calls."""
    return np.median([timed(function, *args, **kwargs)[1] for _ in range(3)])


def solvers(args):
    """Compare the two solvers on the covariances of one Fourier transform."""
    rows, n_em = [], 100 if args.quick else 10_000
    for name, q, raw in recordings(args.quick):
        edges = np.linspace(1, 70, 21 if name == "MEG" else 41)
        covs, counts = spectral_covariances(raw.get_data(), raw.info["sfreq"], edges)
        fit = partial(fit_covariances, covs, q, weights=counts)
        fast, ours, tight = fit(), typical(fit), fit(tol=3e-7, max_iter=10_000)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "SMICA did not converge")
            em, plain = timed(fit, solver="em", tol=0, max_iter=n_em)
        losses = [f"{loss:.4f}" for loss in (AUTHORS[q][name], em.loss, fast.loss)]
        r = f"{matched(fast.mixing, tight.mixing):.4f}"
        rows.append([name, q, *losses, fast.converged, r, plain, ours, plain / ours])
    header = "Data|q|Authors|EM|Ours|Converged|r|EM (s)|Ours (s)|Ratio"
    table(f"fit_covariances beside {n_em} EM iterations", header.split("|"), rows)
    ratios = [row[-1] for row in rows]
    print(f"EM / ours: {spread(ratios)}, worst {min(ratios):.1f}")


@threadpool_limits.wrap(1)  # Picard is faster so
def others(args):
    """Compare whole fits with MNE's Picard, at its own tolerance and at ours."""
    q, seconds = 20, []
    for subject in [1] if args.quick else range(1, 6):
        raw = eeg(subject).filter(1, None)
        icas = [SmicaICA(q, method="picard")] + [
            mne.preprocessing.ICA(q, method="picard", fit_params=params, random_state=0)
            for params in (None, {"tol": 3e-3})
        ]
        repeats = range(1 if args.quick else 3)
        times = [[timed(ica.fit, raw)[1] for ica in icas] for _ in repeats]
        seconds.append(np.median(times, axis=0))
    ours, *peers = np.transpose(seconds)
    rows = [
        [tol, spread(theirs, 2), spread(theirs / ours), record(theirs, ours)]
        for tol, theirs in zip(("1e-7, its default", "3e-3, ours"), peers, strict=True)
    ]
    header = "Picard's tolerance|Its seconds|Ours is as fast by|Won / lost"
    table(f"Ours takes {spread(ours, 2)} s", header.split("|"), rows)


def report(args):
    """Time the cleaning of a recording, and the writing of its report."""

    def write(log):
        log.report().save(args.out / "report.html", open_browser=False, overwrite=True)

    seconds = []
    for subject in [1] if args.quick else range(1, 6):
        (_, log), cleaning = timed(clean, eeg(subject))
        seconds.append([cleaning, timed(write, log)[1]])
    cleaning, writing = np.transpose(seconds)
    row = map(spread, (cleaning, writing, 100 * writing / (cleaning + writing)))
    table("Median (quartiles)", ["clean (s)", "Report (s)", "Its share (%)"], [row])


_CHILD = """
import sys, time, mne, mne_smica, psutil
mne.set_log_level("error")
raw, base = mne.io.read_raw(sys.argv[1]), psutil.Process().memory_info().rss
began = time.perf_counter()
mne_smica.clean(raw, n_jobs=int(sys.argv[2]))
print(time.perf_counter() - began, base / 1e6)
"""


def large(args):
    """Clean long simulated recordings from the disk, each in a process of its own."""
    rows, path = [], args.out / "large_raw.fif"
    for name, sensors, seconds, sfreq in (
        [("EEG", "biosemi32", 20, 200)] if args.quick else LARGE
    ):
        raw = simulate_raw(sensors, duration=seconds, sfreq=sfreq, n_brain=15)[0]
        size, found = 8e-6 * raw.n_times * len(raw.ch_names), []
        raw.save(path, overwrite=True)
        del raw
        for n_jobs in "12":
            line = [sys.executable, "-c", _CHILD, path, n_jobs]
            with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
                most, (took, base) = (
                    peak_of(process),
                    map(float, process.stdout.read().split()),
                )
            found.append((round(took), (most - base) / size))
        times, peaks = zip(*found, strict=True)
        rows.append([name, seconds / 60, round(size), *times, max(peaks)])
    path.unlink()
    header = "Simulated data|Minutes|Data (MB)|1 core (s)|2 cores (s)|Memory / data"
    table("clean, on data that are not preloaded", header.split("|"), rows)


def main():
    """Run the parts that were asked for."""
    parts = {part.__name__: part for part in (others, report, large, solvers)}
    args = options(__doc__, list(parts))
    warm_up = simulate_raw()[0].filter(1, None)
    SmicaICA(5, method="picard").fit(warm_up)  # no import counts as fitting time
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
