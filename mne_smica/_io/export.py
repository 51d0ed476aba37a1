"""Writing a recording in a format that can hold it, and reading it back as a proof."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw

from mne_smica._io import brainvision, edf
from mne_smica._io.atomic import scratch
from mne_smica._io.description import Description, differences
from mne_smica._io.eeglab import write_eeglab
from mne_smica._io.events import add_events, events_of, stimulus_rows, triggers
from mne_smica._io.fif import write_fif
from mne_smica._io.recordings import companions, read_file
from mne_smica._mne_private import samples_of
from mne_smica._recording.channels import channel_types, quoted


class Format(NamedTuple):
    """One format of the cleaned data."""

    name: str
    ending: str
    package: str  #: that writes it


FORMATS = {
    "fif": Format("FIF", ".fif", "mne"),
    "brainvision": Format("BrainVision", ".vhdr", "pybv"),
    "eeglab": Format("EEGLAB", ".set", "eeglabio"),
    "edf": Format("EDF", ".edf", "edfio"),
}
_IN_SIDECARS = ("types", "bads", "placed", "date")  # of a description, in BIDS
_TRIAL = 2.5  # seconds that are written as a trial, and at each end of a file compared
_ROUNDING = 1e-4  # of a channel's largest value. The 16 bits of EDF round by less.


class Written(NamedTuple):
    """A recording on the disk."""

    form: str
    files: list[Path]  #: the first opens it
    notes: list[str]  #: on all that the file does not hold


class _Unsuitable(ValueError):
    """A format cannot hold a recording."""


def check_writer(form: str | None) -> None:
    """Refuse a format whose writer is not installed."""
    if form is not None and find_spec(FORMATS[form].package) is None:
        raise ImportError(f"--format {form} needs: pip install {FORMATS[form].package}")


def spelling(form: str) -> Any:
    """Return the function from an event's name to that which a format gives back."""
    return brainvision.spelling if form == "brainvision" else str


def microvolts(inst: Any, form: str) -> set[str]:
    """Return the channels that a format holds in µV. The others keep MNE's numbers."""
    flags = [form == "eeglab"] * len(inst.ch_names)
    if form == "brainvision":
        flags = brainvision.in_microvolts(inst)
    elif form == "edf":
        flags = [kind in edf.IN_MICROVOLTS for kind in channel_types(inst.info)]
    return set(compress(inst.ch_names, flags))


@contextmanager
def quietly() -> Iterator[None]:
    """Silence writers and readers. What they warn of is measured, and noted."""
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        yield


def _unbound(raw: BaseRaw) -> BaseRaw:
    """Return the same samples without their file, whose header exporters use."""
    plain = mne.io.RawArray(samples_of(raw), raw.info.copy(), raw.first_samp)
    add_events(plain, events_of(raw))
    return plain


def _check_samples(inst: Any, found: Any) -> list[str]:
    """Refuse a file with other channels or units. Name the codes that it rounds."""
    if found.ch_names != inst.ch_names:
        changed = [name for name in inst.ch_names if name not in found.ch_names]
        raise ValueError(f"the names {quoted(changed or inst.ch_names)} would change")
    samples, n = samples_of(inst), round(_TRIAL * inst.info["sfreq"])
    if isinstance(inst, BaseRaw):
        total = min(inst.n_times, found.n_times)  # Another length gets its own note.
        ends = (0, min(n, total)), (max(total - n, 0), total)
        # FIF may write an acquisition's skip as zeros, so BAD spans are not compared.
        ours, theirs = (
            np.hstack([x.get_data("all", *end, bad) for end in ends])
            for x, bad in ((inst, "NaN"), (found, None))
        )
    elif not len(inst):  # All epochs were dropped.
        return []
    else:
        ours, theirs = (np.hstack(x.get_data(item=[0, -1])) for x in (inst, found))
    for row, name in enumerate(inst.ch_names):
        own, finite = samples[..., row, :], np.isfinite(ours[row])
        # EDF gives a constant channel a range of its own.
        size = max(np.abs(own[np.isfinite(own)]).max(initial=0), 1e-300)
        error = np.abs(ours[row] - theirs[row])[finite].max(initial=0)
        if not error <= _ROUNDING * size and (np.ptp(own) or error > _ROUNDING):
            raise ValueError(f"the values of {name!r} would change")
    return [
        f"the exact values of {inst.ch_names[row]}"
        for row in (stimulus_rows(inst) if isinstance(inst, BaseRaw) else ())
        if not np.array_equal(found[row, :total][0][0], samples[row, :total], True)
    ]


def _write(inst: Any, path: Path, form: str, in_bids: bool) -> Written:
    """Write and read again. In BIDS, the sidecars answer for much that a file lacks."""
    if isinstance(inst, BaseRaw) and form != "fif":
        inst = _unbound(inst)
        add_events(inst, [] if in_bids else triggers(inst))
    wanted, notes, files = Description.of(inst), [], [path]
    if form == "fif":
        files = write_fif(inst, path, in_bids)
    elif form == "brainvision":
        brainvision.write_brainvision(inst, path)
    elif form == "edf":
        notes = edf.write_edf(inst, path)
    else:
        write_eeglab(inst, path)
    again = read_file(files[0], allow_maxshield=True)
    lost, found = _check_samples(inst, again), Description.of(again)
    if in_bids and form != "fif":
        found = replace(found, **{key: getattr(wanted, key) for key in _IN_SIDECARS})
    if lost := [*differences(wanted, found, spelling(form)), *lost]:
        notes.append(f"The {FORMATS[form].name} file does not hold {'; '.join(lost)}.")
    if form == "brainvision" and found.joins:
        notes.append(
            "MNE's filters do not stop at BrainVision's 'New Segment' markers."
        )
    return Written(form, files + companions(path), notes)


def _attempt(inst: Any, stem: Path, form: str, in_bids: bool) -> Written:
    """Write the files that begin with a stem, or say why the format is unsuitable."""
    path = stem.with_name(stem.name + FORMATS[form].ending)
    try:
        with quietly():
            return _write(inst, path, form, in_bids)
    except (OSError, MemoryError):
        raise
    except Exception as error:  # Each writer refuses in its own way.
        for file in path, *companions(path):
            file.unlink(missing_ok=True)
        cause = re.split(r"\.\s|\.$", str(error) or type(error).__name__)[0]
        raise _Unsuitable(f"{FORMATS[form].name} cannot hold it ({cause})") from error


def _obstacle(inst: Any, form: str, in_bids: bool) -> str:
    """Say what rules a format out, whatever its writer would do."""
    is_meg = bool({"mag", "grad"} & set(channel_types(inst.info)))
    if is_meg:
        return "holds no MEG sensors" * (form != "fif")
    if form == "fif":
        return "is not allowed for EEG in BIDS" * in_bids
    if find_spec(FORMATS[form].package) is None:
        return f"needs the package {FORMATS[form].package}"
    return "holds no epochs" * (form != "eeglab" and not isinstance(inst, BaseRaw))


def _first_that_holds(
    inst: Any, stem: Path, asked: str | None, in_bids: bool, names: Mapping[str, str]
) -> Written:
    """Try the format that was asked for, and then the others."""
    reasons: list[str] = []
    for form in dict.fromkeys([asked, *FORMATS] if asked else FORMATS):
        if why := _obstacle(inst, form, in_bids):
            if form == asked or "package" in why:
                reasons.append(f"{FORMATS[form].name} {why}")
            continue
        own = {} if form == "fif" else dict(names)  # FIF alone holds only ASCII.
        inst.rename_channels(own)
        try:
            written = _attempt(inst, stem, form, in_bids)
        except _Unsuitable as error:
            inst.rename_channels({old: new for new, old in own.items()})
            reasons.append(str(error))
            continue
        notes = [f"{why}, so {FORMATS[form].name} was written." for why in reasons]
        return written._replace(notes=notes + written.notes)
    raise ValueError(f"No format holds this recording: {'; '.join(reasons)}.")


def check_format(
    inst: Any, folder: Path, asked: str | None, in_bids: bool, names: Mapping[str, str]
) -> None:
    """Before the work, refuse a recording of which not even the start is written."""
    with quietly(), scratch(folder, "trial-") as trial:
        if isinstance(inst, BaseRaw):
            n = min(round(_TRIAL * inst.info["sfreq"]), inst.n_times)
            start = mne.io.RawArray(inst.get_data(stop=n), inst.info.copy())
        else:
            start = inst[:2].load_data()
        _first_that_holds(start, trial / "trial_eeg", asked, in_bids, names)


def write_recording(
    inst: Any, stem: Path, asked: str | None, in_bids: bool, names: Mapping[str, str]
) -> Written:
    """Write a recording, which may change it.

    ``names`` gives the original name of each channel that had to be renamed for FIF.
    """
    written = _first_that_holds(inst, stem, asked, in_bids, names)
    if written.form == "fif" and names:
        pairs = ", ".join(f"{old} to {new}" for new, old in names.items())
        written.notes.append(
            f"FIF files hold only ASCII channel names. Renamed {pairs}."
        )
    return written
