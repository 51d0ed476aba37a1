"""A simulated night through the command: its time, its memory, and each hour's result.

Over 8 hours the blinks shrink and their field turns, other muscles take over, and the
electrodes dry, so that the mains grows and changes its map. The first and the last hour
are also cleaned alone, which shows what one model for the whole night costs.
"""

import subprocess
import sys
from tempfile import TemporaryDirectory

import mne
import numpy as np
from common import options, peak_of, table, timed
from scipy.signal import fftconvolve

from mne_smica import clean, simulate_raw

RATE = 256
MUSCLES = ("T7", "T8", "F7", "O2")


def artifacts(raw, late, rng):
    """Return the maps and courses of one hour. ``late`` goes from 0 to 1."""
    places = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    centre, n = mne.bem.fit_sphere_to_headshape(raw.info, units="m")[1], raw.n_times

    def events(every, width):
        onsets = np.zeros(n)
        onsets[rng.integers(n, size=round(n / RATE / every))] = 1
        lags = np.arange(-4 * width, 4 * width, 1 / RATE)
        return fftconvolve(onsets, np.exp(-0.5 * (lags / width) ** 2), "same")

    away = places[:, None] - centre - [[-0.03, 0.062, -0.052], [0.03, 0.062, -0.052]]
    lid = [0.1 * late, 0.15 + 0.3 * late, 1]
    eyes = (away @ lid / np.linalg.norm(away, axis=2) ** 3).sum(axis=1)
    muscle = places[raw.ch_names.index(MUSCLES[min(int(4 * late), 3)])]
    hiss = mne.filter.filter_data(rng.standard_normal(n), RATE, 20, None)
    contacts = np.random.default_rng(0).uniform(0, 1, (2, len(places)))
    return {
        "Blinks": (
            2e-4 * (1 - 0.4 * late) * eyes / np.abs(eyes).max(),
            events(6, 0.07),
        ),
        "Muscle": (
            4e-5 * np.exp(-0.5 * ((places - muscle) ** 2).sum(axis=1) / 0.02**2),
            hiss * events(20, 0.5),
        ),
        "Mains": (
            1e-5 * (contacts[0] + 3 * late * contacts[1]),
            np.sin(2 * np.pi * 50 * raw.times),
        ),
    }


def main():
    """Print the tables."""
    args = options(__doc__)
    hours, seconds = (2, 60) if args.quick else (8, 3600)
    raw = simulate_raw(duration=seconds, sfreq=RATE, n_brain=12, artifacts=[])[0]
    brain, rng = raw.get_data(), np.random.default_rng(0)
    planted = [artifacts(raw, hour / (hours - 1), rng) for hour in range(hours)]
    data = np.hstack(
        [brain + sum(np.outer(*x) for x in own.values()) for own in planted]
    )
    size, n = data.nbytes / 1e6, raw.n_times

    def left(cleaned, hour):
        rest = cleaned - brain
        shares = [m @ rest @ c / (m @ m) / (c @ c) for m, c in planted[hour].values()]
        return [f"{100 * share:z.0f}" for share in (*shares, rest.std() / brain.std())]

    alone = []
    for hour in 0, hours - 1:
        part = mne.io.RawArray(data[:, hour * n : (hour + 1) * n], raw.info)
        alone.append([f"{hour + 1}, alone", *left(clean(part)[0].get_data(), hour)])
    with TemporaryDirectory(dir=args.out) as folder:
        mne.io.RawArray(data, raw.info).save(f"{folder}/night_raw.fif")
        del data, part
        line = [
            "clean",
            f"{folder}/night_raw.fif",
            "--out",
            folder,
            "--jobs",
            str(args.jobs),
        ]
        process = subprocess.Popen([sys.executable, "-m", "mne_smica", *line])
        most, took = timed(peak_of, process)
        cleaned = mne.io.read_raw(f"{folder}/night_clean_raw.fif")
        rows = [
            [hour + 1, *left(cleaned[:, hour * n : (hour + 1) * n][0], hour)]
            for hour in range(hours)
        ]
    header = "Data (MB)", "Seconds", "Peak memory (MB)"
    table("The command, with its report", header, [map(round, (size, took, most))])
    table("Left, in %", ["Hour", *planted[0], "Error, over the brain"], rows + alone)


if __name__ == "__main__":
    main()
