"""Whether each few seconds of a recording look like a head's, in absolute terms.

The other checks compare a moment or a sensor with the rest of the same recording, and
so see nothing where all of it is wrong. A head has many sources, each of which
reaches several sensors, and they are stronger at low frequencies than at high ones.
"""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage
from scipy.signal.windows import hann
from scipy.sparse.csgraph import connected_components

from mne_smica._core.blocks import runs, spread
from mne_smica._core.linalg import Array, unit_length
from mne_smica._core.threads import each
from mne_smica._find.bad_channels import ChannelSimilarity
from mne_smica._find.bad_times import Fault
from mne_smica._recording.sensor_groups import Group
from mne_smica._signal.prediction import second_best

NOISY_REFERENCE = "reference"  #: Another reference mends this one, so it costs no time.
#: For each way to be unlike a head: what the channels do, and the remedy.
CAUSES = {
    "no_head": (
        "share one signal at most, like noise, or as if off the head or all bridged",
        "Check the cap, and crop those times or mark them as BAD.",
    ),
    NOISY_REFERENCE: (
        "are nearly identical in some band, as with a noisy reference",
        "Take an average reference, and clean again.",
    ),
    "hiss": (
        "have no more slow waves than fast ones, as in an amplifier's noise",
        "Check the contacts and the amplifier, or mark those times as BAD.",
    ),
}
_WINDOW = 4.0  # seconds, in which a correlation on 1-30 Hz is known to 0.07
_MOST_SENSORS = 64  # More say no more of a whole head, and cost time.
# A second shared signal must have this many times the power that chance gives one.
_SHARED = 1.3
_BANDS = (2, 12), (12, 22), (22, 28)  # Hz
# Without what all have in common, a usual electrode keeps this share of its power in
# each band. That is a fifth of its amplitude, and neighbours 3 cm apart differ by more.
_OWN = 0.04
# A usual sensor's density in the stronger of the slow bands must be this many times
# that in the fast one. In white noise, chance gives it up to 1.3.
_FALLING = 1.4
_UNRELATED = 0.2  # a correlation that sensors of any type and spacing exceed on a head
_NEIGHBOURS = 0.3  # one that neighbouring electrodes exceed, and two heads do not


def _welch(data: Array, n: int) -> Array:
    """Return each row's spectrum from windows of ``n`` samples, in arbitrary units.

    It is proportional to that of SciPy's ``welch``, which is slow on so little data.
    """
    windows = sliding_window_view(data, n, axis=1)[:, :: n - n // 2]
    windows = (windows - windows.mean(axis=2, keepdims=True)) * hann(n, sym=False)
    power = np.mean(np.abs(fft.rfft(windows)) ** 2, axis=1)
    power[:, 1 : (n + 1) // 2] *= 2  # These stand for the negative frequencies too.
    return np.asarray(power)


def _shared(data: Array, n: int) -> float:
    """Return the power of the second shared signal, over what chance would give it."""
    unit = unit_length(data)
    first = unit_length(np.linalg.eigh(unit @ unit.T)[1][:, -1:].T @ unit)
    rest = unit_length(unit - unit @ first.T @ first)
    spectrum = np.median(_welch(rest, n), axis=0)
    n_free = data.shape[1] * spectrum.mean() ** 2 / ((spectrum**2).mean() + 1e-300)
    # Independent sensors give no eigenvalue above the edge of Marchenko and Pastur.
    chance = (1 + np.sqrt(len(data) / max(n_free, 1))) ** 2
    return float(np.linalg.eigvalsh(rest @ rest.T)[-1] / chance)


def _densities(data: Array, n: int, sfreq: float) -> Array:
    """Return the mean density in each of the bands, or NaN beyond the rate: (3, p)."""
    freqs, psd = fft.rfftfreq(n, 1 / sfreq), _welch(data, n)
    bands = np.array([(freqs >= a) & (freqs <= b) for a, b in _BANDS], float)
    counts = bands.sum(axis=1, keepdims=True)
    return np.asarray(bands @ psd.T / np.where(counts, counts, np.nan) + 1e-300)


def unlike_a_head(group: Group, moving: Array) -> list[Fault]:
    """Return the stretches, of 8 s or more, in which the sensors show no head.

    ``moving`` flags the cells that are too large for a brain. They hide its signs.
    """
    waves, p = group.waves, group.info["nchan"]
    rows, n_cells = spread(list(range(p)), _MOST_SENSORS), len(waves.seconds)
    # Short epochs are taken several at a time.
    count = np.clip(int(waves.seconds.sum() / _WINDOW), 1, n_cells)
    cuts = np.linspace(0, n_cells, count + 1).round().astype(int)

    def tests(span: tuple[int, int]) -> list[bool]:
        data = waves.data[rows, slice(*span)].astype(float)
        n = min(round(waves.sfreq), data.shape[1])
        whole, own = (
            _densities(x, n, waves.sfreq) for x in (data, data - data.mean(0))
        )
        *slow, fast = whole
        has_slow_waves = group.info["highpass"] <= _BANDS[0][0]
        return [
            group.are_related and _shared(data, n) < _SHARED,
            group.kind == "eeg"
            and p > 2
            and any(np.median(own / whole, axis=1) < _OWN),
            has_slow_waves and np.median(np.max(slow, axis=0) / fast) < _FALLING,
        ]

    failed = np.array(list(each(tests, list(pairwise(waves.cuts[cuts].tolist())))))
    is_still = ~np.logical_or.reduceat(moving, cuts[:-1])
    failed &= is_still[:, None]
    # One window alone may fail by chance, or for an artifact.
    lasting = ndimage.median_filter(failed.any(axis=1), 3, mode="mirror")
    causes, faults = np.full(n_cells, -1), []
    for a, b in runs(lasting & is_still):
        votes = failed[max(a - 1, 0) : b + 1].sum(axis=0)
        causes[cuts[a] : cuts[b]] = (votes >= votes.max() / 2).argmax()
    for index, cause in enumerate(CAUSES):
        for start, stop in waves.cell_spans if (causes == index).any() else ():
            own = runs(causes[start:stop] == index, start)
            faults += [Fault(waves.in_recording(run), cause) for run in own]
    return faults


def separate_heads(group: Group) -> list[list[str]] | None:
    """Return the sets of electrodes that share nothing, if there are several.

    None says that a usual sensor is like no other at all.
    """
    if not group.are_related:
        return []
    recorded = ChannelSimilarity(group).recorded
    if np.median(second_best(recorded)) < _UNRELATED:
        return None
    labels, names = connected_components(recorded > _NEIGHBOURS)[1], group.info.ch_names
    large = np.flatnonzero(np.bincount(labels) >= max(4, len(names) / 6))
    sets = [np.compress(labels == label, names).tolist() for label in large]
    # Sensors on one reference share that signal, if nothing else.
    return sets if group.prediction.common and len(sets) > 1 else []
