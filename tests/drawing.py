"""Simulated recordings in any mix of the forms that laboratories have."""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
from helpers import MONTAGE, pulses
from hypothesis import strategies as st
from scipy import fft, ndimage

FIRST = [
    "Fp1",
    "Fp2",
    "O1",
    "O2",
    "F7",
    "F8",
    "C3",
    "C4",
    "T7",
    "T8",
    "P7",
    "P8",
    "F3",
    "F4",
    "P3",
    "P4",
    "Fz",
    "Cz",
    "Pz",
]
CENTRE, EYES = (0, 0.015, 0.04), [(-0.025, 0.082, -0.005), (0.025, 0.082, -0.005)]


@cache
def _cap():
    """Return the 10-20 electrodes, and then always the furthest from those so far."""
    montage = mne.channels.make_standard_montage(MONTAGE)
    places = mne.channels.transform_to_head(montage).get_positions()["ch_pos"]
    others = [n for n, place in places.items() if n not in FIRST and place[2] > 0]
    names, points = list(FIRST), np.array([places[name] for name in others])
    while len(names) < 128:
        taken = np.array([places[name] for name in names])
        gaps = np.linalg.norm(points[:, None] - taken, axis=2).min(axis=1)
        names.append(others[gaps.argmax()])
    return names, np.array([places[name] for name in names])


def _dipole(places, at, direction):
    away = places - at
    field = away @ direction / np.linalg.norm(away, axis=1) ** 3
    return field / np.abs(field).max()


def _coloured(rng, rows, n, sfreq, exponent):
    gain = np.maximum(fft.rfftfreq(n, 1 / sfreq), 0.03 if exponent > 2 else 1)
    white = fft.rfft(rng.standard_normal((rows, n)))
    courses = fft.irfft(white * gain ** (-exponent / 2), n)
    return courses / courses.std(axis=1, keepdims=True)


@dataclass(frozen=True)
class Form:
    """How one recording was made. The defaults are a plain one."""

    seed: int = 0
    n_channels: int = 19
    sfreq: float = 200
    seconds: float = 40
    artifacts: tuple[str, ...] = ("blink",)
    mains: float = 0  # volts, as are the next three
    offset: float = 0
    drift: float = 0
    common: float = 0
    reference: str = "own"
    band: tuple[float | None, float | None] = (None, None)
    header_has_band: bool = True
    copies: int = 0  # channels that are interpolated from others
    resolution: float = 0  # volts
    unit: float = 1
    placed: str = "positions"
    bad_spans: tuple[tuple[float, float], ...] = ()  # in shares of the duration
    joins: tuple[float, ...] = ()
    gaps: tuple[tuple[float, float, float], ...] = ()  # and the value that fills each
    first_samp: int = 0
    epoch: float = 0  # seconds, or 0 for a Raw

    def _potentials(self, rng, places, times):
        p, n, sfreq = len(places), len(times), self.sfreq
        ways = rng.standard_normal((2, 12, 3))
        ways /= np.linalg.norm(ways, axis=2, keepdims=True)
        ways[0, :, 2] = np.abs(ways[0, :, 2])
        data = 1.5e-6 * _coloured(rng, p, n, sfreq, 0.5)
        for outward, direction in zip(*ways, strict=True):
            field = _dipole(_cap()[1], CENTRE + 0.045 * outward, outward + direction)
            course = _coloured(rng, 1, n, sfreq, rng.uniform(0.8, 2))
            data += 1.2e-5 * field[:p, None] * course
        for name in self.artifacts:
            data += np.outer(*self._artifact(name, rng, places, times))
        phases = rng.normal(0, 0.3, (p, 1)) + 2 * np.pi * 50.02 * times
        data += self.mains * rng.normal(1, 0.3, (p, 1)) * np.sin(phases)
        data += self.drift * rng.random((p, 1)) ** 4 * _coloured(rng, p, n, sfreq, 4)
        return data

    def _artifact(self, name, rng, places, times):
        end, noise = times[-1], rng.standard_normal(len(times))
        some = rng.uniform(0, end, 1 + int(end / 5))
        if name == "blink":
            field = sum(_dipole(places, eye, (0, 0.5, 1)) for eye in EYES)
            return 1.5e-4 * field / np.abs(field).max(), pulses(times, some, 0.07)
        if name == "gaze":
            field = sum(_dipole(places, eye, (1, 0, 0)) for eye in EYES)
            course = rng.uniform(-1, 1, int(end) + 1)[(times / 1.5).astype(int)]
            course = ndimage.gaussian_filter1d(course, 0.015 * self.sfreq)
            return 8e-5 * field / np.abs(field).max(), course
        if name == "heart":
            beats = np.cumsum(rng.normal(0.85, 0.04, int(end / 0.8) + 1))
            return 5e-4 * places @ (1, -0.3, -0.4), pulses(times, beats, 0.012)
        near = np.linalg.norm(places - places[rng.integers(len(places))], axis=1)
        if name == "muscle":
            course = np.diff(noise, prepend=0) * pulses(times, some[:4], 0.4)
            return 4e-5 * np.exp(-0.5 * (near / 0.025) ** 2), course
        if name == "pop":
            return 4e-4 * (near == 0), (times > some[0]) * np.exp(
                -(times - some[0]).clip(0) / 0.3
            )
        course = ndimage.gaussian_filter1d(noise, 0.05 * self.sfreq)  # a movement
        course *= pulses(times, some[:2], 0.5) / course.std()
        return 4e-4 * rng.normal(1, 1, len(places)), course

    def _referenced(self, data, names):
        if self.reference == "average":
            return data - data.mean(axis=0), names
        if self.reference == "electrode":
            return data - data[-1], names
        if self.reference == "chain":  # it closes, so the pairs sum to zero
            following = [*names[1:], names[0]]
            pairs = [f"{a}-{b}" for a, b in zip(names, following, strict=True)]
            return data - np.roll(data, -1, axis=0), pairs
        return data, names

    def make(self):
        """Return the Raw or Epochs, with a last channel that is not to be cleaned."""
        rng, p, sfreq = np.random.default_rng(self.seed), self.n_channels, self.sfreq
        names, places = (part[:p] for part in _cap())
        n = round(self.seconds * sfreq)
        data = self._potentials(rng, places, np.arange(n) / sfreq)
        low, high = self.band
        high = high if high and high < 0.4 * sfreq else None
        if low or high:
            data = mne.filter.filter_data(data, sfreq, low, high, method="iir")
        data += self.common * _coloured(rng, 1, n, sfreq, 1)
        for start in (0, *self.joins):
            data[:, round(start * n) :] += self.offset * rng.standard_normal((p, 1))
        for row in range(min(self.copies, p // 4)):
            nearest = np.linalg.norm(places - places[-1 - row], axis=1).argsort()
            data[-1 - row] = data[nearest[1:4]].mean(axis=0)
        data, names = self._referenced(data, names)
        if self.resolution:
            data = self.resolution * np.round(data / self.resolution)
        data = np.vstack([self.unit * data, rng.standard_normal(n)])
        for start, length, value in self.gaps:
            data[:p, round(start * n) : round((start + length) * n) + 1] = value
        if self.placed == "nothing":
            names = [f"E{row}" for row in range(p)]
        info = mne.create_info([*names, "Other"], sfreq, ["eeg"] * p + ["misc"])
        with info._unlock():
            info["custom_ref_applied"] = int(self.reference in ("average", "electrode"))
            if self.header_has_band:
                info["highpass"], info["lowpass"] = low or 0.0, high or sfreq / 2
        if self.placed == "positions" and self.reference != "chain":
            info.set_montage(MONTAGE)
        raw = mne.io.RawArray(data, info, first_samp=self.first_samp)
        marks = [(*span, "BAD_break") for span in self.bad_spans]
        for start, length, text in marks + [(at, 0, "EDGE") for at in self.joins]:
            onset = raw.first_time + round(start * n) / sfreq
            raw.annotations.append(onset, min(length, 1 - start) * n / sfreq, text)
        if not self.epoch:
            return raw
        return mne.make_fixed_length_epochs(
            raw, min(self.epoch, self.seconds / 2), preload=True, verbose="error"
        )


def forms(most_values):
    """Draw forms. A recording is cut short if it would hold more values than this."""
    one_of, shares = st.sampled_from, st.integers(1, 95).map(lambda n: n / 100)
    lengths = one_of([0.01, 0.0, 0.1, 0.4])
    names = one_of(["blink", "gaze", "heart", "muscle", "pop", "movement"])

    def some(items):
        return st.lists(items, max_size=2).map(tuple)

    @st.composite
    def form(draw):
        p = draw(st.integers(4, 32) | st.integers(4, 128))
        sfreq = draw(one_of([200, 64, 100, 128, 160, 250, 256, 500, 600.615, 1024]))
        seconds = draw(one_of([40, 3, 10, 25, 60, 120]))
        return Form(
            seed=draw(st.integers(0, 9999)),
            n_channels=p,
            sfreq=sfreq,
            seconds=max(min(seconds, int(most_values / p / sfreq)), 3),
            artifacts=tuple(draw(st.lists(names, unique=True))),
            mains=draw(one_of([0, 1e-5, 3e-3])),
            offset=draw(one_of([0, 1e-4, 0.1])),
            drift=draw(one_of([0, 1e-4, 5e-3])),
            common=draw(one_of([0, 0, 3e-5, 1e-3])),
            reference=draw(one_of(["own", "average", "electrode", "chain"])),
            band=(draw(one_of([None, 0.1, 1, 4])), draw(one_of([None, 70, 30, 12]))),
            header_has_band=draw(st.booleans()),
            copies=draw(one_of([0, 0, 1, 30])),
            resolution=draw(one_of([0, 1e-9, 1e-7, 1e-6])),
            unit=draw(one_of([1, 1, 1e3, 1e6, 1e-6])),
            placed=draw(one_of(["positions", "names", "nothing"])),
            bad_spans=draw(some(st.tuples(shares, lengths))),
            joins=draw(some(shares)),
            gaps=draw(some(st.tuples(shares, lengths, one_of([0, np.nan])))),
            first_samp=draw(one_of([0, 1, 123_457])),
            epoch=draw(one_of([0, 0, 0, 0.6, 2, 8])),
        )

    return form()
