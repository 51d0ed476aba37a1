"""Whether the limit for the eyes' field carries over to data that did not choose it.

An event goes only if two dipoles in the eyes explain enough of its field. Each data set
is cleaned at several such limits. It is then left out, and the others choose one.
"""

from pathlib import Path
from unittest.mock import patch

import laboratories
import numpy as np
from cleaning import sizes
from common import each, eeg, options, table

from mne_smica import clean
from mne_smica._artifacts.eyes import views as eye_views

LIMITS = (0.6, 0.8, 0.88, eye_views._EXPLAINED, 0.96, 0.98)
HARM = 2  # brain signal that is lost counts twice, beside an artifact that is left
# The recordings, the measure of them, and its weight.
SETS = {
    "Motor imagery": (None, "Blink left", 1),
    "Rest": ("rest", "Blink left at rest", 1),
    "Intensive care": ("icu", "Seizures and discharges changed", HARM),
    "Steady state": ("ssvep", "Steady-state response lost", HARM),
    "P300": ("p300", "P300 lost", HARM),
}


def run(recording, measure, limit):
    """Return one measure of a recording at one limit, in %, or NaN if it has none."""
    with patch.object(eye_views, "_EXPLAINED", limit):
        if isinstance(recording, Path):
            return laboratories.run(recording, "mne-smica").get(measure, np.nan)
        raw = eeg(recording).crop(0, 120).filter(1, None).set_eeg_reference()
        blink = sizes(raw)[0]
        return 100 * blink(clean(raw)[0].get_data()) / blink(raw.get_data())


def main():
    """Print the table."""
    args, means = options(__doc__), {}
    limits = LIMITS[3:4] if args.quick else LIMITS
    for name, (folder, measure, _) in list(SETS.items())[: 2 if args.quick else None]:
        recordings = laboratories.files_of(folder) if folder else range(1, 6)
        if not recordings:
            continue
        some = recordings[: 1 if args.quick else None]
        found = each(run, [(r, measure, x) for r in some for x in limits], args.jobs)
        means[name] = np.nanmean(np.reshape(found, (-1, len(limits))), axis=0)
    rows = []
    for name, own in means.items():
        others = [SETS[other][2] * means[other] for other in means if other != name]
        best = np.argmin(np.sum(others, axis=0))
        cells = (f"{value:z.0f}" for value in own)
        rows.append([f"{name}: {SETS[name][1].lower()}", *cells, limits[best]])
    header = ["Limit", *limits, "The others choose"]
    table("Means over recordings, in %", header, rows)


if __name__ == "__main__":
    main()
