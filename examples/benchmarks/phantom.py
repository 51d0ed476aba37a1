"""Localising a simulated phantom dipole in MEG, from the map of one component.

The dipole is on at 20 Hz for 0.5 s in every 1.5 s. It is added to 24 s of real MEG from
a living subject, and, as in the paper, to 75 s of (simulated) room and sensor noise.
The blind methods fit 40 components to the magnetometers. SSD is told the frequency.
Maxwell filtering is told the timing and has all 306 sensors.
"""

from functools import partial

import matplotlib.pyplot as plt
import methods
import mne
import numpy as np
from common import correlations, each, meg, options, record, save, spread, table

ORIGIN, SFREQ = np.array([0, 0, 0.04]), 200
# 24 s cannot fill the paper's 40 bands.
BANDS = {"real": np.linspace(1, 70, 21), "room": np.linspace(1, 70, 41)}
DIPOLES = (0, 5, 10, 12, 17, 22, 24, 29)
AMPLITUDES = {"real": (200, 100, 50), "room": (1000, 200, 20)}  # nAm, peak to peak


def room(info, rng):
    """Simulate 75 s of far sources with 1/f spectra and mains, over sensor noise."""
    n = 75 * SFREQ
    times, is_mag = np.arange(n) / SFREQ, np.array(info.get_channel_types()) == "mag"
    fields = mne.preprocessing.compute_maxwell_basis(
        info, origin=ORIGIN, int_order=1, ext_order=2, regularize=None
    )[0][:, 3:]  # the 8 uniform fields and first gradients
    fields /= np.sqrt((fields[is_mag] ** 2).mean(axis=0))
    slope = np.maximum(np.fft.rfftfreq(n, 1 / SFREQ), 1) ** -rng.uniform(
        0.5, 1.5, (8, 1)
    )
    courses = np.fft.irfft(slope * np.fft.rfft(rng.standard_normal((8, n))))
    courses /= courses.std(axis=1, keepdims=True)
    courses += 0.5 * np.sin(2 * np.pi * (50 * times + rng.uniform(size=(8, 1))))
    # 3 fT and 3 fT/cm per root hertz, varying fourfold across sensors
    noise = (
        np.where(is_mag, 3e-15, 3e-13)
        * (SFREQ / 2) ** 0.5
        * 2 ** rng.uniform(-1, 1, 306)
    )
    data = 5e-13 * fields @ courses + noise[:, None] * rng.standard_normal((306, n))
    return mne.io.RawArray(data, info).filter(1, None)


def ssd_map(raw):
    """Return the pattern with the most power at 20 Hz against its flanks."""
    signal, noise = (
        {
            "l_freq": 20 - w,
            "h_freq": 20 + w,
            "l_trans_bandwidth": 1,
            "h_trans_bandwidth": 1,
        }
        for w in (2, 5)
    )
    ssd = mne.decoding.SSD(
        raw.info, signal, noise, reg="oas", sort_by_spectral_ratio=False
    )
    return ssd.fit(raw.get_data()).patterns_[0]


def run(background, kind, index, amplitude, q, em):
    """Return each method's error in mm."""
    places, directions = mne.dipole.get_phantom_dipoles("vectorview")
    place, sphere = places[index] + ORIGIN, mne.make_sphere_model(ORIGIN, None)
    raw = (
        background.copy()
        if kind == "real"
        else room(background.info, np.random.default_rng(index))
    )
    dipole = mne.Dipole([0], [place], [1], [directions[index]], [100])
    field = mne.make_forward_dipole(dipole, sphere, raw.info)[0]["sol"]["data"]
    course = np.sin(2 * np.pi * 20 * raw.times) * (np.arange(raw.n_times) % 300 < 100)
    raw[:] = raw.get_data() + 0.5e-9 * amplitude * field * course

    mags, maps = raw.copy().pick("mag"), {}
    paper = partial(methods.smica, weighting="count", freqs=BANDS[kind])
    blind = {
        "Picard": methods.picard,
        "JDIAG": methods.jdiag,
        "JDIAG without PCA": partial(methods.jdiag, pca=False),
        "SOBI": methods.sobi,
        "The paper's SMICA": paper,
        **({"The paper's, by EM": partial(paper, solver="em")} if em else {}),
        "SMICA": methods.smica,
        "SMICA + Picard": partial(methods.smica, method="picard"),
        "Dynamic": partial(methods.smica, method="dynamic"),
    }
    for name, method in blind.items():
        patterns, sources = method(mags, q)
        maps[name] = patterns[:, correlations(course, sources).argmax()]
    maps["SSD"] = ssd_map(mags)

    def errors(patterns, info, rank=None):
        evoked = mne.EvokedArray(1e-13 * patterns / np.abs(patterns).max(axis=0), info)
        fitted = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(info), sphere, rank=rank)[0]
        return 1e3 * np.linalg.norm(fitted.pos - place, axis=1)

    found = dict(
        zip(maps, errors(np.array(list(maps.values())).T, mags.info), strict=True)
    )
    # Regressing on the time course averages all cycles, and not one peak alone.
    filtered = mne.preprocessing.maxwell_filter(raw, origin=ORIGIN).get_data()
    found["Maxwell + average"] = errors((filtered @ course)[:, None], raw.info)[0]
    return found


def main():
    """Print the tables and draw the figure."""
    args = options(__doc__, list(AMPLITUDES), em=True)
    if (background := meg("meg")) is None:
        return
    background.resample(SFREQ).info["bads"] = []
    dipoles, q = (DIPOLES[:1], 10) if args.quick else (DIPOLES, 40)
    titles = {
        "real": "Simulated phantom over real MEG",
        "room": "Simulated phantom in a simulated room",
    }
    fig, (axes,) = plt.subplots(
        1,
        len(args.parts),
        figsize=(10, 4),
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    for ax, kind in zip(axes, args.parts, strict=True):
        amplitudes = AMPLITUDES[kind][: 1 if args.quick else None]
        runs = each(
            run,
            [(background, kind, d, a, q, args.em) for a in amplitudes for d in dipoles],
            args.jobs,
        )
        errors = {
            name: np.reshape([r[name] for r in runs], (len(amplitudes), -1))
            for name in runs[0]
        }
        rows = [[name, *map(spread, values)] for name, values in errors.items()]
        for peer in ("Picard", "JDIAG without PCA"):
            pairs = zip(errors["SMICA"], errors[peer], strict=True)
            rows.append(
                [f"SMICA won / lost to {peer}", *(record(*p, True) for p in pairs)]
            )
        table(
            f"{titles[kind]}: median error (quartiles) in mm",
            ["nAm", *amplitudes],
            rows,
        )
        for name, values in errors.items():
            ax.loglog(amplitudes, np.median(values, axis=1), "o-", label=name)
        ax.set_xticks(amplitudes, map(str, amplitudes))
        ax.set_xticks([], minor=True)
        ax.set(title=titles[kind], xlabel="Peak-to-peak amplitude (nAm)")
    axes[0].set_ylabel("Median error (mm)")
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside right")
    save(fig, args, "phantom")


if __name__ == "__main__":
    main()
