"""Known effects in the recordings of other laboratories, before and after cleaning.

The recordings are those under labs/ in MNE_SMICA_DATA, whose annotations say when each
effect is there. The manual's page on evidence has their sources.
"""

import warnings
from pathlib import Path

import mne
import numpy as np
from cleaning import PIPELINES, locked_size
from common import DATA, each, options, table

# Nominal frequencies of stimuli whose true ones differ, in Hz.
TRUE_RATES = {"40Hz": 40.018}
# Seconds at each end, where a filter turns large mains into waves of its own band.
EDGE = 2


def referenced(raw, low, high=None):
    """Filter a copy, and give it an average reference if it has 8 channels or more."""
    raw = raw.copy().filter(low, high)
    return raw.set_eeg_reference() if len(raw.ch_names) >= 8 else raw


class Pair:
    """The good EEG of one recording, before and after."""

    def __init__(self, before, after):
        names = after.copy().pick("eeg", exclude="bads").ch_names
        self.both = [raw.copy().pick(names) for raw in (before, after)]
        self.raw = self.both[0]

    def band(self, low, high=None):
        """Return both arrays in one band."""
        return np.array([referenced(raw, low, high).get_data() for raw in self.both])

    def spans(self, name=None):
        """Return the samples of each annotation of one name, or of each that lasts."""
        times, found = self.raw.times + self.raw.first_time, []
        for note in self.raw.annotations:
            lasts = note["duration"] > 1 and note["description"] != "preictal"
            if note["description"] == name or (name is None and lasts):
                since = times - note["onset"]
                found.append(np.flatnonzero((since >= 0) & (since < note["duration"])))
        return found

    def rows(self, letters):
        """Flag the channels whose names begin with one of some letters."""
        return np.array([name[0] in letters for name in self.raw.ch_names])

    def changed(self, low, high, name=None, rows=slice(None)):
        """Return the RMS of the difference over that of the input, in %."""
        at, edge = np.hstack(self.spans(name)), EDGE * self.raw.info["sfreq"]
        at = at[(at >= edge) & (at < self.raw.n_times - edge)]
        before, after = self.band(low, high)[:, rows][..., at]
        return 100 * np.linalg.norm(after - before) / np.linalg.norm(before)


def steady_state(pair):
    """Return the largest loss of a clear response, beyond its level in other trials."""
    data, losses = pair.band(1)[:, pair.rows("OPT")], []
    names = {text for text in pair.raw.annotations.description if text.endswith("Hz")}

    def power(freq, spans):
        waves = [
            np.hanning(len(at)) * np.exp(2j * np.pi * freq * pair.raw.times[at])
            for at in spans
        ]
        sizes = [
            np.abs(data[..., at] @ wave) ** 2
            for at, wave in zip(spans, waves, strict=True)
        ]
        return np.median(np.sum(sizes, axis=2), axis=0)

    for name in names:
        freq = TRUE_RATES.get(name, float(name.removesuffix("Hz")))
        rest = [at for other in names - {name} for at in pair.spans(other)]
        on, off = power(freq, pair.spans(name)), power(freq, rest)
        if on[0] > 3 * off[0]:
            before, after = (on - off).clip(0)
            losses.append(100 * (1 - np.sqrt(after / before)))
    return {"Steady-state response lost": max(losses)} if losses else {}


def p300(pair):
    """Measure the difference wave in half of the trials, along that of the rest."""
    raw, codes = pair.raw, {"nontarget": 1, "target": 2}
    events = mne.events_from_annotations(raw, codes)[0]
    index = events[:, :1] - raw.first_samp + np.arange(*raw.time_as_index([0.15, 0.6]))
    whole = index[:, -1] < raw.n_times
    trials, is_target = pair.band(1, 15)[..., index[whole]], events[whole, 2] == 2
    odd = np.arange(len(is_target)) % 2 == 1
    first, second = (
        trials[:, :, half & is_target].mean(axis=2)
        - trials[:, :, half & ~is_target].mean(axis=2)
        for half in (odd, ~odd)
    )
    size = (first * second[1] + second * first[1]).sum(axis=(1, 2))
    noise = trials[:, :, is_target].var(axis=2).mean(axis=(1, 2))
    return {
        "P300 lost": 100 * (1 - size[1] / size[0]),
        "Its standard error left": 100 * np.sqrt(noise[1] / noise[0]),
    }


def rest(pair):
    """Measure the alpha rhythm under closed eyes, and the blinks."""
    found = {"Alpha changed": pair.changed(8, 12, "closed", pair.rows("OP"))}
    front = referenced(pair.raw, 1, 10).get_data(["Fp1", "Fp2"]).mean(axis=0)
    if front.max() > 50e-6:
        size = locked_size(front, 50e-6, int(pair.raw.info["sfreq"]), 1)
        before, after = map(size, pair.band(1))
        found["Blink left at rest"] = 100 * after / before
    return found


SETS = {
    "icu": lambda pair: {"Seizures and discharges changed": pair.changed(1, 20)},
    "sleep": lambda pair: {
        "Sleep, 1-4 Hz changed": pair.changed(1, 4),
        "Sleep, 11-16 Hz changed": pair.changed(11, 16),
    },
    "ssvep": steady_state,
    "p300": p300,
    "rest": rest,
}


def files_of(kind):
    """Return the recordings of one set, and say so if there are none."""
    paths = sorted(Path(DATA or ".", "labs", kind).glob("*_raw.fif"))
    if not paths:
        print(f"Skipping {kind}: MNE_SMICA_DATA has no labs/{kind}.")
    return paths


def run(path, name):
    """Return one recording's measures under one pipeline, or None if that fails."""
    warnings.simplefilter("ignore")
    raw = mne.io.read_raw(path, preload=True)
    # Ours takes the file as it is. The peers need a high-pass and an average reference.
    raw = raw if name == "mne-smica" else referenced(raw.pick("eeg"), 1)
    try:
        cleaned = PIPELINES[name](raw)(raw.copy())
    except (ValueError, RuntimeError):
        if name == "mne-smica":
            raise
        return None
    return SETS[path.parent.name](Pair(raw, cleaned))


def main():
    """Print the table."""
    args, rows = options(__doc__, peers=True), {}
    names = list(PIPELINES)[: None if args.peers and not args.quick else 1]
    for kind in SETS:
        paths = files_of(kind)
        for name in names:
            cases = [(path, name) for path in paths[: 1 if args.quick else None]]
            found = [one for one in each(run, cases, args.jobs) if one is not None]
            for measure in dict.fromkeys(key for one in found for key in one):
                values = [one[measure] for one in found if measure in one]
                cell = f"{np.median(values):z.0f}" + f" ({max(values):z.0f})" * (
                    len(values) > 1
                )
                rows.setdefault(measure, {"n": len(values)})[name] = cell
    cells = [
        [key, *(row.get(c, "fails") for c in ("n", *names))]
        for key, row in rows.items()
    ]
    table("Median (worst), in %", ["Measure", "Recordings", *names], cells)


if __name__ == "__main__":
    main()
