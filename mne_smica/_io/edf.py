"""EDF and BDF: the pauses that MNE does not read, and writing."""

import re
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.defaults import DEFAULTS
from mne.io import BaseRaw

from mne_smica._core.linalg import Array
from mne_smica._io.events import Event, add_events, events_of, stimulus_rows
from mne_smica._mne_private import samples_of
from mne_smica._recording.channels import channel_types

#: The types that MNE's exporter scales.
IN_MICROVOLTS = [kind for kind, unit in DEFAULTS["si_units"].items() if unit == "V"]
_YEARS = range(1985, 2085)  # The header has two digits for the year.
_FINE = 1e-7  # volts: a step under this lies under any amplifier's noise


class Pauses(NamedTuple):
    """When each record of a discontinuous file begins, by its clock."""

    starts: Array  #: in seconds from the first
    length: float  #: of a record, in seconds

    def at_samples(self, times: Array) -> Array:
        """Return clock times as times in the records laid end to end."""
        record = (self.starts.searchsorted(times + 1e-7, "right") - 1).clip(0)
        inside = np.minimum(times - self.starts[record], self.length)
        return np.asarray(record * self.length + inside)

    def joins(self, sfreq: float) -> Array:
        """Return the times at which the samples jump."""
        jumps = np.abs(np.diff(self.starts) - self.length) > 0.5 / sfreq
        return np.asarray((np.flatnonzero(jumps) + 1) * self.length)


def read_pauses(path: Path) -> Pauses | None:
    """Read the time that each record of an EDF+D states (EDF+, section 2.2.4)."""
    if path.suffix.lower() not in (".edf", ".bdf"):
        return None
    with path.open("rb") as file:
        header = file.read(256).replace(b"\0", b" ")
        if header[192:197] not in (b"EDF+D", b"BDF+D"):
            return None
        n, width = int(header[252:256]), 3 if header[0] == 255 else 2
        signals = file.read(256 * n).replace(b"\0", b" ")
        labels = [signals[16 * k + 4 : 16 * k + 15] for k in range(n)]
        sizes = [width * int(signals[216 * n + 8 * k :][:8]) for k in range(n)]
        row, starts = labels.index(b"Annotations"), []
        for first in range(
            256 * (n + 1), path.stat().st_size - sum(sizes) + 1, sum(sizes)
        ):
            file.seek(first + sum(sizes[:row]))
            if not (stated := re.match(rb"[+-][\d.]+", file.read(sizes[row]))):
                raise ValueError("a record of this EDF+D does not state its time")
            starts.append(float(stated[0]))
    if (np.diff(starts) <= 0).any():
        raise ValueError("the records of this EDF+D are not in the order of time")
    return Pauses(np.array(starts) - starts[0], float(header[244:252]))


def _in_whole_records(raw: BaseRaw) -> BaseRaw:
    """Fill up the last record. MNE does that only at a whole rate."""
    sfreq, n = raw.info["sfreq"], int(raw.n_times)
    if float(sfreq).is_integer() or not (missing := -n % int(sfreq)):
        return raw
    longer = mne.io.RawArray(
        np.pad(samples_of(raw), ((0, 0), (0, missing)), "edge"), raw.info
    )
    add_events(
        longer, [*events_of(raw), Event(n / sfreq, missing / sfreq, "BAD_ACQ_SKIP")]
    )
    return longer


def _mend_other_channels(raw: BaseRaw, path: Path) -> None:
    """Give each whole code one step. MNE 1.12 also calls every channel's unit µV."""
    from edfio import EdfSignal, read_edf

    samples = samples_of(raw)
    if not (
        others := np.flatnonzero(~np.isin(channel_types(raw.info), IN_MICROVOLTS))
    ).size:
        return
    edf = read_edf(path.read_bytes())
    signals = list(edf.signals)
    for row in others:
        old = signals[row]
        old.physical_dimension = ""
        if row in stimulus_rows(raw) and np.abs(samples[row]).max() < 2**15:
            signals[row] = EdfSignal(
                np.pad(samples[row], (0, len(old.digital) - raw.n_times), "edge"),
                old.sampling_frequency,
                label=old.label,
                physical_range=(-(2**15), 2**15 - 1),
            )
    edf.drop_signals(range(len(signals)))
    edf.append_signals(signals)
    edf.write(path)


def write_edf(raw: BaseRaw, path: Path) -> list[str]:
    """Give each channel its own range. This changes the Raw, and returns any notes."""
    notes, events = [], events_of(raw)
    if not all(np.isfinite(row).all() for row in samples_of(raw)):
        numbers = np.nan_to_num(samples_of(raw), posinf=0, neginf=0)
        add_events(raw := mne.io.RawArray(numbers, raw.info), events)
        notes.append("EDF holds no NaN or infinity, so those are zero.")
    if raw.info["meas_date"] and raw.info["meas_date"].year not in _YEARS:
        raw.set_annotations(None).set_meas_date(None)
        add_events(raw, events)
    # The header's fields on the person and the device hold short words of ASCII.
    for details in raw.info["subject_info"], raw.info["device_info"]:
        for key, value in dict(details or {}).items():
            if isinstance(value, str):
                details[key] = re.sub(r"[^!-~]", "_", value)
    raw = _in_whole_records(raw)
    raw.export(path, physical_range="channelwise")
    _mend_other_channels(raw, path)
    ranges = np.ptp(samples_of(raw), axis=1)[channel_types(raw.info) == "eeg"]
    if (step := ranges.max(initial=0) / 2**16) > _FINE:
        notes.append(
            f"EDF holds 16 bits, so the EEG has steps of up to {1e6 * step:.2g} µV."
        )
    return notes
