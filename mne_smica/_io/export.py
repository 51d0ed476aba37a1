"""Writing a recording for other programs, and saying what a format has lost of it."""

import warnings
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF

from mne_smica._core.linalg import Array
from mne_smica._io.recordings import companions, split_parts
from mne_smica._mne_private import samples_of
from mne_smica._recording.channels import channel_types

#: Each format's name and the ending of its files.
FORMATS = {
    "fif": ("FIF", ".fif"),
    "brainvision": ("BrainVision", ".vhdr"),
    "eeglab": ("EEGLAB", ".set"),
    "edf": ("EDF", ".edf"),
}
_PACKAGES = {"brainvision": "pybv", "eeglab": "eeglabio", "edf": "edfio"}


def check_writer(form: str | None) -> None:
    """Refuse a format whose writer is not installed."""
    if form in _PACKAGES and find_spec(_PACKAGES[form]) is None:
        raise ImportError(f"--format {form} needs: pip install {_PACKAGES[form]}")


def possible_format(
    inst: Any, form: str | None, in_bids: bool
) -> tuple[str, list[str]]:
    """Return the format that is asked for, or with a note one that can be had."""
    is_meg = bool({"mag", "grad"} & set(channel_types(inst.info)))
    usual = "brainvision" if in_bids and not is_meg else "fif"
    if form in (None, usual):
        return usual, []
    if is_meg:
        why = "holds no MEG sensors"
    elif form == "fif":
        why = "is not allowed for EEG in BIDS"
    elif form != "eeglab" and not isinstance(inst, BaseRaw):
        why = "holds no epochs"
    else:
        return str(form), []
    return usual, [
        f"{FORMATS[str(form)][0]} {why}, so {FORMATS[usual][0]} was written."
    ]


def _stimulus_rows(inst: Any) -> Array:
    return np.flatnonzero(channel_types(inst.info) == "stim")


def mark_triggers(raw: BaseRaw) -> None:
    """Annotate the events of the stimulus channels, for other programs."""
    sfreq, notes = raw.info["sfreq"], raw.annotations
    marked = np.round((notes.onset - raw.first_time) * sfreq)
    names = [raw.ch_names[row] for row in _stimulus_rows(raw)]
    for name in names:
        codes = np.nan_to_num(raw.get_data([raw.ch_names.index(name)])[0]).round()
        if name == "Status":  # BioSemi keeps the state of its amplifier in the top bits
            codes = codes % 2**16
        at = np.flatnonzero((np.diff(codes, prepend=codes[0]) != 0) & (codes > 0))
        at = at[~np.isin(at, marked)]
        texts = [f"Stimulus/S{code:3.0f}" for code in codes[at]]
        notes.append(raw.first_time + at / sfreq, 0, texts)


def _write_fif(inst: Any, path: Path, in_bids: bool) -> list[Path]:
    rows = _stimulus_rows(inst)
    codes = samples_of(inst)[..., rows, :]
    exact = np.array_equal(codes, codes.astype(np.float32), equal_nan=True)
    for row in rows:  # a file holds each value over this factor
        inst.info["chs"][row].update(cal=1.0, range=1.0)
    naming = "bids" if in_bids else "neuromag"
    saved = inst.save(path, fmt="single" if exact else "double", split_naming=naming)
    return [Path(name) for name in saved] if in_bids else [path, *split_parts(path)]


def _write_brainvision(raw: BaseRaw, path: Path) -> None:
    """Call the writer behind MNE's exporter, which rounds codes and onsets down."""
    from pybv import write_brainvision

    sfreq, n, events = raw.info["sfreq"], int(raw.n_times), []
    for note in raw.annotations:
        onset = min(max(round((note["onset"] - raw.first_time) * sfreq), 0), n - 1)
        text = note["description"].replace("\n", " ").replace(",", r"\1")
        kind, _, rest = text.partition("/")
        is_code = kind in ("Stimulus", "Response") and rest[1:].strip().isdecimal()
        events.append(
            {
                "onset": onset,
                "duration": min(round(note["duration"] * sfreq), n - onset),
                "type": kind if is_code else "Comment",
                "description": int(rest[1:])
                if is_code
                else text.removeprefix("Comment/"),
                "channels": list(note.get("ch_names") or raw.ch_names),
            }
        )
    units = [
        "µV" if channel["unit"] == FIFF.FIFF_UNIT_V and kind != "stim" else "n/a"
        for channel, kind in zip(raw.info["chs"], channel_types(raw.info), strict=True)
    ]
    write_brainvision(
        data=samples_of(raw),
        sfreq=sfreq,
        ch_names=raw.ch_names,
        fname_base=path.stem,
        folder_out=path.parent,
        events=events,
        resolution=1.0,
        unit=units,
        meas_date=raw.info["meas_date"],
    )


def _write_edf(raw: BaseRaw, path: Path) -> list[str]:
    """Give each channel its own range, and whole codes one step each."""
    from edfio import EdfSignal, read_edf

    samples, notes = samples_of(raw), []
    if not all(np.isfinite(row).all() for row in samples):
        np.nan_to_num(samples, copy=False, posinf=0, neginf=0)
        notes.append("EDF holds no NaN or infinity, so those are zero.")
    raw.export(path, physical_range="channelwise")
    rows = [r for r in _stimulus_rows(raw) if np.abs(samples[r]).max() < 2**15]
    if rows:
        edf = read_edf(path.read_bytes())
        signals = list(edf.signals)
        for row in rows:
            old = signals[row]
            codes = np.pad(samples[row], (0, len(old.digital) - raw.n_times), "edge")
            signals[row] = EdfSignal(
                codes,
                old.sampling_frequency,
                label=old.label,
                physical_range=(-(2**15), 2**15 - 1),
            )
        edf.drop_signals(range(len(signals)))
        edf.append_signals(signals)
        edf.write(path)
    step = (
        np.ptp(samples, axis=1)[channel_types(raw.info) == "eeg"].max(initial=0) / 2**16
    )
    return notes + [
        f"EDF holds 16 bits, so the EEG has steps of up to {1e6 * step:.2g} µV."
    ] * bool(step > 1e-7)


def _unbound(raw: BaseRaw) -> BaseRaw:
    """Return the same samples without their file, whose header exporters use."""
    info = raw.info.copy()
    plain = mne.io.RawArray(samples_of(raw), info, raw.first_samp)
    notes = raw.annotations
    plain.annotations.append(
        notes.onset, notes.duration, notes.description, notes.ch_names
    )
    return plain


def _losses(raw: BaseRaw, path: Path, in_bids: bool) -> list[str]:
    """Read a file again, and list what it lacks. BIDS has much of that in sidecars."""
    found, lost = mne.io.read_raw(path), []
    if found.n_times != raw.n_times:
        lost.append(f"the length ({found.n_times - raw.n_times} samples were added)")
    if not np.isclose(found.info["sfreq"], raw.info["sfreq"], rtol=1e-7):
        lost.append(f"the exact rate (it has {found.info['sfreq']:.8g} Hz)")
    for row in _stimulus_rows(raw):
        codes = found.get_data([row])[0, : raw.n_times]
        if not np.array_equal(codes, samples_of(raw)[row]):
            lost.append(f"the exact values of {raw.ch_names[row]}")
    if in_bids:
        return lost
    if raw.info["bads"]:
        lost.append(f"which channels are bad ({', '.join(raw.info['bads'])})")
    if Counter(channel_types(found.info)) != Counter(channel_types(raw.info)):
        lost.append("the channels' types")
    if any(raw.annotations.ch_names) and not any(found.annotations.ch_names):
        lost.append("the channels of annotations")
    if raw.info["dig"] and not found.info["dig"]:
        lost.append("the electrodes' positions")
    return lost + ["the date"] * bool(
        raw.info["meas_date"] and not found.info["meas_date"]
    )


def write_recording(
    inst: Any, path: Path, form: str, in_bids: bool
) -> tuple[list[Path], list[str]]:
    """Write a recording, which may change it. Return the files, and any notes."""
    if form == "fif":
        return _write_fif(inst, path, in_bids), []
    notes: list[str] = []
    # What the writers warn of is measured below, and said in the user's terms.
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore")
        if not isinstance(inst, BaseRaw):
            inst.export(path)
            lost = [f"which channels are bad ({', '.join(inst.info['bads'])})"]
            lost *= bool(inst.info["bads"])
        else:
            inst = _unbound(inst)
            if not in_bids:
                mark_triggers(inst)
            if form == "brainvision":
                _write_brainvision(inst, path)
            elif form == "edf":
                notes += _write_edf(inst, path)
            else:
                inst.export(path)
            lost = _losses(inst, path, in_bids)
    if lost:
        notes.append(f"The {FORMATS[form][0]} file does not hold {'; '.join(lost)}.")
    return [path, *companions(path)], notes
