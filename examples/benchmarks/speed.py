"""Loss, time and memory of SMICA beside plain EM and MNE's other ICAs, in one run."""

import tempfile
import tracemalloc
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np
from common import eeg, meg, options, save, table, timed
from methods import picard_ica
from mne.utils import check_version
from scipy.optimize import linear_sum_assignment

from mne_smica import SmicaICA, fit_covariances, simulate_raw, spectral_covariances

# The losses that the code of the paper's authors (pierreablin/smica) reached with its
# defaults, by data and number of components. They were measured once, and not here.
AUTHORS = {
    20: {1: 13.7766, 2: 9.6582, 3: 8.5155, 4: 6.9076, 5: 5.9148, "MEG": 65.0935},
    40: {1: 6.4866, 2: 5.8197, 3: 4.8294, 4: 4.3697, 5: 3.4063, "MEG": 45.1543},
    100: {"MEG": 37.9931},
}
LARGE = [
    ("EEG, 64 ch, 250 Hz, 60 min", "biosemi64", 3600, 250, 20, None),
    ("MEG, 306 ch, 1000 Hz, 10 min", "meg", 600, 1000, 60, 5),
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
    print(f"EM / ours: median {np.median(ratios):.1f}, worst {min(ratios):.1f}")


def others(args):
    """Compare whole fits."""
    rows, has_jamica = [], check_version("mne", "1.13") and find_spec("jamica")
    for name, q, raw in recordings(args.quick):
        if q == 100:
            continue
        icas = SmicaICA(q), SmicaICA(q, method="picard"), picard_ica(q)
        seconds = [typical(lambda i=ica, r=raw: i.copy().fit(r)) for ica in icas]
        # AMICA takes long enough to be timed on one row only.
        with_jamica = has_jamica and not args.quick and (name, q) == (1, 20)
        for method in ["fastica", "infomax"] + ["jamica"] * bool(with_jamica):
            ica = mne.preprocessing.ICA(q, method=method, random_state=0)
            seconds.append(timed(ica.fit, raw)[1])
        rows.append([name, q, *[*seconds, ""][:6], seconds[2] / seconds[0]])
    header = "Data|q|SMICA|+ Picard|Picard|FastICA|Infomax|jamica|Picard / SMICA"
    table("Seconds for the whole fit", header.split("|"), rows)
    ratios = [row[-1] for row in rows if row[0] != "MEG"]
    print(f"Picard / SMICA on EEG: median {np.median(ratios):.1f}")


def peak(function, *args, **kwargs):
    """Return the most memory that a call adds, in MB."""
    tracemalloc.start()
    function(*args, **kwargs)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / 1e6


def megabytes(raw):
    """Return the size of the data."""
    return 8e-6 * raw.n_times * len(raw.ch_names)


def cleaning(raw, ours, theirs):
    """Return the cost of ``apply``."""
    smica, ica = (
        min(timed(x.apply, raw.copy(), exclude=[0, 1, 2])[1] for _ in range(2))
        for x in (ours, theirs)
    )
    memory = peak(ours.apply, raw.copy(), exclude=[0, 1, 2])
    return smica, ica, smica / ica, memory / megabytes(raw)


def large(args):
    """Compare fitting and cleaning on large simulated recordings."""
    fits, applies = [], []
    cases = [("EEG, 32 ch", "biosemi32", 40, 200, 6, 2)] if args.quick else LARGE
    for name, sensors, duration, sfreq, q, decim in cases:
        raw = simulate_raw(sensors, duration=duration, sfreq=sfreq, n_brain=q - 3)[0]
        raw.filter(1, None)
        ours, smica = timed(SmicaICA(q).fit, raw)
        theirs, picard = timed(picard_ica(q).fit, raw, decim=decim)
        sizes = round(megabytes(raw)), round(peak(SmicaICA(q).fit, raw))
        fits.append([name, q, smica, picard, picard / smica, *sizes])
        applies.append([name, *cleaning(raw, ours, theirs)])
    raw = eeg(1).filter(1, None)
    fitted = SmicaICA(20).fit(raw), picard_ica(20).fit(raw, decim=4)
    applies.append(["Subject 1 (real)", *cleaning(raw, *fitted)])
    header = "Simulated data|q|SMICA (s)|Picard (s)|Ratio|Data (MB)|Fit (MB)"
    table("Fits. Picard has decim=5 on the MEG", header.split("|"), fits)
    header = "Data|SMICA (s)|ICA (s)|SMICA / ICA|Memory / data"
    table("Removing 3 components", header.split("|"), applies)


def cost(duration=120, channels=64, components=20, bands=40):
    """Return the solver's time, and the time and memory of a fit that reads a file."""
    freqs = np.linspace(1, 70, bands + 1)
    raw = simulate_raw(f"biosemi{channels}", duration=duration, n_brain=components - 3)
    covs, counts = spectral_covariances(raw[0].get_data("eeg"), 200, freqs)
    solver = timed(fit_covariances, covs, components, weights=counts)[1]
    with tempfile.TemporaryDirectory() as folder:
        raw[0].save(Path(folder, "a_raw.fif"))
        lazy = mne.io.read_raw_fif(Path(folder, "a_raw.fif"))
        ica = SmicaICA(components, freqs=freqs)
        return solver, timed(ica.fit, lazy)[1], round(peak(ica.fit, lazy))


def growth(args):
    """Vary one size at a time, on simulated EEG."""
    sizes = {
        "duration": (120, 1200, 3600),
        "channels": (32, 64, 128, 256),
        "components": (10, 20, 40),
        "bands": (20, 40, 200),
    }
    fig, axes = plt.subplots(1, 4, figsize=(11, 2.8), sharey=True, layout="constrained")
    rows = []
    for ax, (name, values) in zip(axes, sizes.items(), strict=True):
        values = values[: 1 if args.quick else None]
        rows += [[name, value, *cost(**{name: value})] for value in values]
        ax.loglog(values, [row[3] for row in rows[-len(values) :]], "o-")
        ax.set_xticks(values, map(str, values))
        ax.set_xticks([], minor=True)
        ax.set_xlabel("duration (s)" if name == "duration" else name)
    axes[0].set_ylabel("Whole fit (s)")
    header = ["Varied", "Value", "Solver (s)", "Fit (s)", "Fit (MB)"]
    table("Growth from 120 s, 64 channels, 20 components and 40 bands", header, rows)
    save(fig, args, "speed")


def main():
    """Run the parts that were asked for."""
    parts = {part.__name__: part for part in (solvers, others, large, growth)}
    args = options(__doc__, list(parts))
    warm_up = simulate_raw()[0].filter(1, None)
    SmicaICA(5, method="picard").fit(warm_up)  # no import counts as fitting time
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
