"""Simulated faults in real EEG: channels beside pyprep, and movement beside autoreject.

A channel counts as found if it is called bad or bridged, or is annotated for at least
half of the time in which it fails. The recordings have faults of their own, for which
there is no truth, so all that is called bad in them is counted.
"""

import numpy as np
from common import each, eeg, options, table
from focal import CLINICAL
from mne import make_fixed_length_epochs
from mne.filter import filter_data

from mne_smica import clean

SECONDS = 60
# The faults that are planted together, with the number of channels that each takes.
SETS = (
    {"Flat": 1, "Loud noise": 1, "Gain of 5": 1},
    {"Off the head": 1, "Fast noise": 1, "Gain of 1/5": 1},
    {"Loose pair": 2, "Flat for 40 %": 1},
    {"Noisy for 40 %": 1, "Bridged": 1},
    {"Off the head, under a common signal": 1},
)


def pink(rng, n):
    """Return noise of unit size whose power falls as 1/f."""
    freqs = np.fft.rfftfreq(n, 1 / 160).clip(0.5)
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(n)) / np.sqrt(freqs), n)
    return noise / noise.std()


def recording(subject, clinical):
    """Return a minute of one subject, on 19 or 64 electrodes."""
    raw = eeg(subject).crop(0, SECONDS, include_tmax=False).set_annotations(None)
    return raw.pick(CLINICAL.split()) if clinical else raw


def plant(raw, kinds, rng):
    """Return a copy with faults, and the kind of fault on each spoiled channel."""
    data, n = raw.get_data(), raw.n_times
    size, late = np.median(data.std(axis=1)), slice(round(0.6 * n), n)
    places = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    rows, planted, shared = iter(rng.permutation(len(data))), {}, pink(rng, n)
    for kind, count in kinds.items():
        for row in (next(rows) for _ in range(count)):
            own, noise = data[row], size * pink(rng, n)
            beside = np.linalg.norm(places - places[row], axis=1).argsort()[1]
            values = {
                "Flat": 0 * own,
                "Loud noise": own + 5 * noise,
                "Gain of 5": 5 * own,
                "Gain of 1/5": own / 5,
                "Fast noise": own + 2 * size * rng.standard_normal(n),
                "Loose pair": 2 * size * shared + 0.8 * noise,
                "Bridged": data[beside] + 0.01 * noise,
                "Flat for 40 %": 0 * own,
                "Noisy for 40 %": 5 * noise,
            }.get(kind, noise)
            part = late if "40 %" in kind else slice(None)
            own[part], planted[raw.ch_names[row]] = values[part], kind
        data += 2 * size * shared * ("common" in kind)
    spoiled = raw.copy()
    spoiled[:] = data
    return spoiled, planted


def ours(raw):
    """Return the channels that are bad for a fifth of the time, and those bridged."""
    log = clean(raw, verbose="error")[1]
    spans = log.bad_spans
    failing = {
        name
        for name in raw.ch_names
        if spans.duration[[name in own for own in spans.ch_names]].sum() > SECONDS / 5
    }
    note = "".join(note for note in log.notes if note.startswith("Bridged"))
    bridged = set(note.replace(",", " ").replace(".", " ").split())
    return {*log.bad_channels, *failing}, bridged


def prep(raw):
    """Return what all of pyprep's criteria find, RANSAC among them."""
    from pyprep import NoisyChannels

    finder = NoisyChannels(raw.copy().notch_filter(60), random_state=0)
    finder.find_all_bads(ransac=True)
    return set(finder.get_bads()), set()


def channels(subject, clinical, finder, n_sets):
    """Return the channels called bad as recorded, and whether each fault was found."""
    raw, rng = recording(subject, clinical), np.random.default_rng(subject)
    found = []
    for kinds in SETS[:n_sets]:
        spoiled, planted = plant(raw, kinds, rng)
        bad, bridged = finder(spoiled)
        found += [
            (kind, name in bad or (kind == "Bridged" and name in bridged))
            for name, kind in planted.items()
        ]
    return len(finder(raw)[0]), found


def movement(subject, size, peers):
    """Return the % of seconds with and without movement that each method marks."""
    from autoreject import AutoReject

    raw, rng = recording(subject, False), np.random.default_rng(subject)
    moving = np.isin(np.arange(SECONDS) // 2, rng.choice(SECONDS // 2, 5, False))
    # Each electrode shifts on the skin, and the cables and the reference swing.
    slow = filter_data(rng.standard_normal((65, raw.n_times)), 160, 0.5, 8)
    slow = slow[1:] + slow[0]
    gate = np.convolve(moving.repeat(160), np.hanning(17) / 8, "same")
    raw[:] = raw.get_data() + 1e-6 * size * gate * slow / slow.std()
    marked = np.zeros(raw.n_times)
    for span in clean(raw, verbose="error")[1].bad_spans:
        first, last = raw.time_as_index(span["onset"] + np.array([0, span["duration"]]))
        marked[first:last] += not span.get("ch_names")
    both = [marked.reshape(SECONDS, -1).mean(axis=1) > 0.25]
    if peers:
        epochs = make_fixed_length_epochs(raw.filter(1, None), 1, preload=True)
        theirs = AutoReject(random_state=0, verbose=False).fit(epochs)
        both.append(theirs.get_reject_log(epochs).bad_epochs)
    return [100 * flags[part].mean() for flags in both for part in (moving, ~moving)]


def main():
    """Print the tables."""
    args = options(__doc__, parts=("channels", "movement"), peers=True)
    subjects, n_sets = ([1], 1) if args.quick else (range(1, 9), len(SETS))
    if "channels" in args.parts:
        columns, finders = {}, {"mne-smica": ours, "pyprep": prep}
        for clinical in [True] if args.quick else [True, False]:
            for name, finder in list(finders.items())[: None if args.peers else 1]:
                cases = [(s, clinical, finder, n_sets) for s in subjects]
                counts, found = zip(*each(channels, cases, args.jobs), strict=True)
                hits = {}
                for kind, hit in (pair for some in found for pair in some):
                    hits.setdefault(kind, []).append(hit)
                hits["All"] = [hit for some in hits.values() for hit in some]
                column = {kind: f"{sum(x)} of {len(x)}" for kind, x in hits.items()}
                column["Called bad as recorded"] = sum(counts)
                columns[f"{name}, {19 if clinical else 64}"] = column
        rows = [[kind, *(c[kind] for c in columns.values())] for kind in column]
        table("Channels found, by the number of electrodes", ["Fault", *columns], rows)
    if "movement" in args.parts and not args.quick:
        rows = []
        for size in 100, 200, 600:
            cases = [(s, size, args.peers) for s in subjects[:4]]
            shares = each(movement, cases, args.jobs)
            rows.append([size, *(f"{x:.0f}" for x in np.mean(shares, axis=0))])
        header = ["mne-smica: moving", "still"]
        header += ["autoreject: moving", "still"] * args.peers
        table("Seconds marked, in %", ["RMS (µV)", *header], rows)


if __name__ == "__main__":
    main()
