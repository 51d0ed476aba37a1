"""Large brain signals, simulated and added to real EEG, and what cleaning keeps.

Each comes from a patch of radial dipoles in a sphere. A recording is cleaned with and
without it, and the difference is regressed on what was added.
"""

import warnings

import mne
import numpy as np
from artifacts import pulses
from cleaning import PIPELINES
from common import each, eeg, options, table
from focal import CLINICAL

SECONDS, RATE = 120, 160
TIMES = np.arange(SECONDS * RATE) / RATE


def discharges(onsets):
    """Return spikes of 70 ms, each with a slow wave after it."""
    return pulses(TIMES, onsets, 0.015) + 0.45 * pulses(TIMES, onsets + 0.16, 0.055)


def rhythm(freq, onsets, seconds):
    """Return a rhythm that is on for some seconds from each onset."""
    since = TIMES - onsets[:, None]
    ramp = min(0.25, seconds / 2)
    gate = (np.minimum(since, seconds - since) / ramp).clip(0, 1).max(axis=0)
    return gate * np.sin(2 * np.pi * freq * TIMES + np.sin(0.7 * TIMES))


def signals(rng):
    """Return the peak in µV, the electrodes above, the width and the course."""

    def every(seconds):
        grid = np.arange(3, SECONDS - 9, seconds)
        return grid + rng.uniform(0, min(0.4 * seconds, 3), len(grid))

    complexes, bursts = every(10), np.add.outer(every(30), np.arange(12) / 3).ravel()
    k_complex = pulses(TIMES, complexes, 0.12) - 0.6 * pulses(
        TIMES, complexes + 0.4, 0.2
    )
    periodic = np.cumsum(rng.normal(1, 0.06, SECONDS))
    return {
        "K-complexes": (-100, "Fz", 0.3, k_complex),
        "Slow waves": (80, "AFz", 0.3, rhythm(0.9, every(15), 6)),
        "Spindles": (35, "CPz", 0.3, rhythm(13.5, every(6), 0.8)),
        "Frontal theta": (40, "Fz", 0.02, rhythm(6.3, every(10), 2)),
        "Beta bursts": (20, "C3", 0.05, rhythm(21, every(1.5), 0.3)),
        "Gamma": (4, "Oz", 0.02, rhythm(52, every(4), 1.5)),
        "Frontal delta": (80, "AF3 AF4", 0.2, rhythm(2.2, every(15), 2.5)),
        "Spike and wave": (-180, "F3 F4", 0.25, discharges(bursts)),
        "Temporal spikes": (-120, "FT7", 0.12, discharges(every(6))),
        "Frontal spikes": (-120, "AF4", 0.12, discharges(every(6))),
        "Periodic discharges": (-100, "CP6", 0.2, discharges(periodic)),
        "Fast seizure onset": (40, "T7", 0.1, rhythm(22, every(40), 8)),
    }


def patch(raw, above, width, rng):
    """Return the map of 12 dipoles around the place under each of some electrodes."""
    sphere = mne.make_sphere_model("auto", "auto", raw.info)
    places = raw.get_montage().get_positions()["ch_pos"]
    ways = np.repeat(
        [places[name] - sphere["r0"] for name in above.split()], 12, axis=0
    )
    ways = ways / sphere.radius + width * rng.standard_normal(ways.shape)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    ones, at = np.ones(len(ways)), sphere["r0"] + 0.75 * sphere.radius * ways
    dipoles = mne.Dipole(np.cumsum(ones), at, ones, ways, ones)
    field = mne.make_forward_dipole(dipoles, sphere, raw.info)[0]["sol"]["data"].sum(1)
    field -= field.mean()
    return field / np.abs(field).max()


def run(subject, n_channels, name, count):
    """Return the percentage that is kept of each signal."""
    warnings.simplefilter("ignore")
    whole, rng = eeg(subject).crop(0, SECONDS, False), np.random.default_rng(subject)
    names = CLINICAL.split() if n_channels == 19 else whole.ch_names
    raw = whole.copy().pick(names).filter(0.3, None).set_eeg_reference()

    def cleaned(added):
        both = raw.copy()
        both[:] = raw.get_data() + added
        return PIPELINES[name](both)(both).get_data()

    without, kept = cleaned(0), {}
    for kind, (size, above, width, course) in list(signals(rng).items())[:count]:
        field = patch(whole, above, width, rng)[
            mne.pick_channels(whole.ch_names, names)
        ]
        course = mne.filter.filter_data(course, RATE, 0.3, None)
        added = 1e-6 * size * np.outer(field - field.mean(), course)
        kept[kind] = (
            100 * np.vdot(cleaned(added) - without, added) / np.vdot(added, added)
        )
    return kept


def main():
    """Print the table."""
    args, columns = options(__doc__, peers=True), {}
    subjects, count = ([1], 1) if args.quick else (range(1, 5), None)
    names = list(PIPELINES)[: None if args.peers else 1]
    runs = [(19, name) for name in names] + [(64, "mne-smica")]
    for n_channels, name in runs[:count]:
        found = each(run, [(s, n_channels, name, count) for s in subjects], args.jobs)
        values = {kind: [one[kind] for one in found] for kind in found[0]}
        columns[f"{name}, {n_channels}"] = [
            f"{np.median(x):.0f} ({min(x):.0f})" for x in values.values()
        ]
    rows = zip(values, *columns.values(), strict=True)
    table("Kept, in %: median (worst)", ["Signal", *columns], rows)


if __name__ == "__main__":
    main()
