"""Loss, time and memory of SMICA beside plain EM and MNE's other ICAs, in one run."""

import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import mne
import numpy as np
import psutil
from common import eeg, meg, options, record, spread, table, timed
from methods import picard_ica
from scipy.optimize import linear_sum_assignment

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
    ("EEG, 64 ch, 500 Hz", "biosemi64", 3600, 500),
    ("MEG, 306 ch, 1000 Hz", "meg", 600, 1000),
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


def others(args):
    """Compare whole fits, and the targeted removal, with MNE's Picard."""
    rows = []
    for q in [20] if args.quick else [20, 40]:
        seconds, n_runs = [], 1 if args.quick or q > 20 else 3  # short times vary more
        for subject in [1] if args.quick else range(1, 6):
            raw = eeg(subject).filter(1, None)
            default = mne.preprocessing.ICA(q, method="picard", random_state=0)
            icas = SmicaICA(q), SmicaICA(q, method="picard"), default, picard_ica(q)
            repeats = [[timed(ica.fit, raw)[1] for ica in icas] for _ in range(n_runs)]
            icas[1].find_artifacts(raw)
            for times in repeats:
                both = timed(icas[1].apply, raw.copy(), targeted=True, repair=True)
                times.append(both[1])
            seconds.append(np.median(repeats, axis=0))
        alone, refined, default, extended, apply = np.transpose(seconds)
        for name, ours, peer, theirs in (
            ('method="picard"', refined, "default Picard", default),
            ('method="picard"', refined, "extended Picard", extended),
            ("SMICA alone", alone, "extended Picard", extended),
            ("targeted, repair", apply, "extended Picard", extended),
        ):
            ratio = spread(theirs / ours), record(theirs, ours)
            rows.append([q, name, float(np.median(ours)), peer, *ratio])
    header = "q|Ours|Seconds|Peer's fit|Times as fast|Won / lost"
    table("Median (quartiles) over subjects", header.split("|"), rows)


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


def peak(function, *args):
    """Return the most resident memory that a call adds, in MB, sampled every 10 ms."""
    process = psutil.Process()
    before = most = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(function, *args)
        while not wait([call], 0.01).done:
            most = max(most, process.memory_info().rss)
        call.result()
    return (most - before) / 1e6


def large(args):
    """Clean long simulated recordings, at a quarter of their length and whole."""
    rows = []
    for name, sensors, duration, sfreq in (
        [("EEG", "biosemi32", 80, 200)] if args.quick else LARGE
    ):
        for seconds in (duration // 4, duration):
            raw = simulate_raw(sensors, duration=seconds, sfreq=sfreq, n_brain=15)[0]
            size = 8e-6 * raw.n_times * len(raw.ch_names)
            added, took = timed(peak, clean, raw)
            rows.append(
                [name, seconds / 60, round(size), round(took), 1 + added / size]
            )
    header = "Simulated data|Minutes|Data (MB)|Seconds|Peak memory / data"
    table("clean, with the input counted in its memory", header.split("|"), rows)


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
