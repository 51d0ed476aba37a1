"""What repair=True does to simulated epileptiform spikes in real EEG.

A spike of 70 ms and 200 µV comes every 5 s at C3. Its map falls off with the distance
from there, and nothing is excluded.
"""

import numpy as np
from artifacts import pulses
from common import each, eeg, options, spread, table

from mne_smica import SmicaICA

WIDTHS = {"One electrode": 0.001, "2 cm": 0.02, "4 cm": 0.04}
CLINICAL = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"


def run(subject, clinical, width):
    """Return the percentage of the spikes' peak that is kept."""
    raw = eeg(subject).crop(0, 120).filter(1, None)
    raw = raw.pick(CLINICAL.split()) if clinical else raw
    places = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    row, peaks = raw.ch_names.index("C3"), np.arange(3, 118, 5)
    pattern = np.exp(-0.5 * ((places - places[row]) ** 2).sum(axis=1) / width**2)
    spiking = raw.copy()
    spiking[:] = raw.get_data() + 2e-4 * np.outer(
        pattern, pulses(raw.times, peaks, 0.015)
    )
    ica = SmicaICA(method="picard").fit(spiking)
    kept = ica.apply(spiking, repair=True)[row][0] - ica.apply(raw, repair=True)[row][0]
    return 100 * kept[0, raw.time_as_index(peaks)].mean() / 2e-4


def main():
    """Print the table."""
    args = options(__doc__)
    subjects = [1] if args.quick else range(1, 6)
    rows = [
        [
            name,
            *(
                spread(each(run, [(s, clinical, w) for s in subjects], args.jobs), 0)
                for w in WIDTHS.values()
            ),
        ]
        for name, clinical in (("64 electrodes", False), ("19 electrodes", True))
    ]
    table("Peak kept, in %: median (quartiles)", ["Width of the map", *WIDTHS], rows)


if __name__ == "__main__":
    main()
