"""Before the fit: which channels to clean, which are bad, and gaps in the numbers."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from mne import pick_info, pick_types
from mne.io import BaseRaw

from mne_smica._core.blocks import Span, pieces, runs
from mne_smica._core.linalg import Array
from mne_smica._find.bad_channels import VANISHED, ChannelSimilarity, size_at
from mne_smica._find.bad_times import MANY, Fault
from mne_smica._io.events import Event, events_of
from mne_smica._mne_private import picks_to_idx, samples_of
from mne_smica._recording.channels import (
    channel_types,
    find_channels,
    good_channels,
    quoted,
    types_by_name,
)
from mne_smica._recording.clock import in_seconds
from mne_smica._recording.electrodes import (
    electrode,
    electrode_places,
    with_named_positions,
)
from mne_smica._recording.gaps import flat_gaps, has_gap
from mne_smica._recording.head import head_sphere, without_position
from mne_smica._recording.joins import good_spans, is_bad
from mne_smica._recording.levels import BRAIN
from mne_smica._recording.reading import channel_samples, raw_reader
from mne_smica._recording.sensor_groups import FEWEST_RELATED, INTRACRANIAL

_FEWEST_PLACED = 4  # electrodes, which fix a sphere
Covered = tuple[list[Fault], list[str]]  #: some gaps, and a note if there are any


def mistyped_channels(inst: Any, picks: Any) -> dict[str, str]:
    """Return the true types of channels named like an ECG, unless picked one by one."""
    types = types_by_name(inst.info)
    if not types or picks is None:
        return types
    given = np.ravel(np.array(picks, object)).tolist()
    if all(isinstance(pick, str) for pick in given):
        asked = given
    else:
        asked = [inst.ch_names[row] for row in picks_to_idx(inst.info, picks)]
    return {name: kind for name, kind in types.items() if name not in asked}


def channels_to_clean(inst: Any, picks: Any) -> list[str]:
    """Return the picked channels that are not marked bad."""
    if picks is None:
        names = good_channels(inst.info, *BRAIN)
    else:
        rows = picks_to_idx(inst.info, picks, with_ref_meg=False)
        names = [
            inst.ch_names[row]
            for row in rows
            if inst.ch_names[row] not in inst.info["bads"]
        ]
    check_enough(names)
    return names


def marked_channels(inst: Any, picks: Any) -> list[str]:
    """Return the channels that came marked as bad, and would have been cleaned."""
    info = inst.info.copy()
    info["bads"] = []
    if picks is None:
        names = good_channels(info, *BRAIN)
    else:
        names = [info.ch_names[row] for row in picks_to_idx(info, picks)]
    return [name for name in names if name in inst.info["bads"]]


def check_enough(names: Sequence[str]) -> None:
    """Refuse to go on with one channel or none."""
    if len(names) < 2:
        raise ValueError(
            "Fewer than 2 good EEG or MEG channels were picked. Check the channels' "
            "types, info['bads'] and picks."
        )


def add_mark(
    raw: BaseRaw, onset: float, duration: float, text: str, names: Sequence[str] = ()
) -> None:
    """Annotate some seconds from the first sample. Annotations with HED want a tag."""
    tag = {"hed_string": ""} if hasattr(raw.annotations, "hed_string") else {}
    times = {"onset": raw.first_time + onset, "duration": duration}
    raw.annotations.append(**times, description=text, ch_names=[names], **tag)


def _cover(raw: BaseRaw, gaps: list[Span], what: str, cause: str) -> Covered:
    if not gaps:
        return [], []
    label = f"BAD_{cause}"
    onsets, ends = np.array(gaps).T / raw.info["sfreq"]
    for onset, end in zip(onsets.tolist(), ends.tolist(), strict=True):
        add_mark(raw, onset, end - onset, label)
    if not good_spans(raw):
        raise ValueError(
            f"All that is not annotated as BAD is a gap {what}. Check the file."
        )
    return [Fault(gap, cause) for gap in gaps], [
        f"{len(gaps)} gaps {what}, {in_seconds((ends - onsets).sum())} in all and "
        f"the first at {onsets[0]:.3f} s, were annotated {label} and left as they are."
    ]


def _good_spans(raw: BaseRaw) -> list[Span]:
    if not (spans := good_spans(raw)):
        raise ValueError("All of the data are annotated as BAD. Check raw.annotations.")
    return spans


def cover_flat_gaps(inst: Any, names: Sequence[str]) -> Covered:
    """Annotate as BAD where all channels are zero or constant."""
    rows, sfreq = find_channels(names, inst.info), inst.info["sfreq"]
    what = "in which all channels are zero or constant"
    if isinstance(inst, BaseRaw):
        read, spans = raw_reader(inst, rows, checked=False), _good_spans(inst)
        gaps = [gap for s in spans for gap in flat_gaps(read, s, len(rows), sfreq)]
        return _cover(inst, gaps, what, "FLAT")
    found = [i for i, x in enumerate(samples_of(inst)) if has_gap(x[rows], sfreq)]
    listed, n = ", ".join(map(str, found[:10])), len(inst.times)
    return [Fault((i * n, (i + 1) * n), "FLAT") for i in found], [
        f"{len(found)} epochs have a gap {what}, and were left as they are. Drop them. "
        f"The first are: {listed}."
    ] * bool(found)


def cover_nan_gaps(inst: Any, names: Sequence[str], everywhere: bool) -> Covered:
    """Annotate as BAD where any channel of a Raw is not finite, or where all are."""
    if not isinstance(inst, BaseRaw):
        return [], []
    read = raw_reader(inst, find_channels(names, inst.info), checked=False)
    gaps: list[Span] = []
    for span in _good_spans(inst):
        missing = (~np.isfinite(read(*part)) for part in pieces([span], len(names)))
        flags = [x.all(axis=0) if everywhere else x.any(axis=0) for x in missing]
        gaps += runs(np.concatenate(flags), span[0])
    return _cover(inst, gaps, "of NaN or infinity", "NAN")


def averaged_rows(inst: Any, names: Sequence[str]) -> Array:
    """Return the rows of the electrodes among some channels, if they sum to zero."""
    rows = find_channels(sorted(names), inst.info).astype(int)
    rows, samples = rows[channel_types(inst.info)[rows] == "eeg"], samples_of(inst)
    some = samples[..., rows, :: 1 + samples.shape[-1] // 2000]
    some = np.nan_to_num(some, posinf=0, neginf=0)
    # A file's rounding leaves a little, and any other reference far more.
    sizes = some.std(axis=-1)
    is_zero = rows.size and some.sum(axis=-2).std() < max(
        0.03 * np.median(sizes), 1e-3 * sizes.max()
    )
    return rows if is_zero else rows[:0]


def reference_again(inst: Any, good: Sequence[str], marked: Sequence[str]) -> list[str]:
    """Take bad electrodes out of an average reference. Return a note if so."""
    eeg = {inst.ch_names[row] for row in pick_types(inst.info, eeg=True, exclude=())}
    good, bad = (sorted(eeg.intersection(x)) for x in (good, inst.info["bads"]))
    if not bad or len(good) < 2 or averaged_rows(inst, good).size:
        return []
    # Those that came marked may or may not have been in the average.
    found = [name for name in bad if name not in marked]
    if not any(averaged_rows(inst, [*good, *some]).size for some in (bad, found)):
        return []
    rows, samples = find_channels([*good, *bad], inst.info), samples_of(inst)
    mean = sum(samples[..., row, :] for row in rows[: len(good)]) / len(good)
    for row in rows:
        samples[..., row, :] -= np.where(np.isfinite(mean), mean, 0)
    return [
        "The average reference held bad channels, and was taken again without them."
    ]


def _declared_references(inst: Any, named: Sequence[str]) -> set[str]:
    """Return the electrodes that a sidecar, a name or the header calls reference."""
    rows = pick_types(inst.info, eeg=True, exclude=())
    locs = np.array([inst.info["chs"][row]["loc"][:6] for row in rows]).reshape(-1, 6)
    # MNE keeps with each electrode the position of the reference too.
    is_there = (locs[:, :3] == locs[:, 3:]).all(axis=1) & locs[:, :3].any(axis=1)
    wanted = {"ref", "vref", "reference", *map(electrode, named)}
    names = [inst.ch_names[row] for row in rows]
    return {
        n
        for n, there in zip(names, is_there, strict=True)
        if there or electrode(n) in wanted
    }


def the_reference(
    inst: Any, similarity: ChannelSimilarity, bad: dict[str, str], named: Sequence[str]
) -> str | None:
    """Return the electrode that is flat because the others are referenced to it."""
    if similarity.group.kind != "eeg":
        return None
    eeg, info = good_channels(inst.info, "eeg"), similarity.group.info
    flat = [name for name in eeg if bad.get(name, "").startswith(("flat", "dead"))]
    if declared := _declared_references(inst, named).intersection(flat):
        return min(declared)
    zeros = [n for n in flat if not np.nan_to_num(channel_samples(inst, n)).any()]
    if not zeros:
        return None
    rows = find_channels([*info.ch_names, *zeros], inst.info)
    places = electrode_places(pick_info(inst.info, rows))[0]
    others, own = np.split(places, [len(info.ch_names)])
    sizes = [size_at(similarity, others, place) for place in own]
    is_said = (
        inst.info["custom_ref_applied"] and not averaged_rows(inst, info.ch_names).size
    )
    if min(sizes) < VANISHED or (is_said and (len(zeros) == 1 or min(sizes) < np.inf)):
        return zeros[int(np.argmin(sizes))]
    return None


def lift_marks_of_channels(inst: Any, names: Sequence[str]) -> tuple[list[Event], Any]:
    """Take out of a Raw the BAD annotations of only a few channels.

    The other channels are sound then, and can stand in for those. They are returned
    both as events and as MNE's annotations, which keep their extras.
    """
    if not isinstance(inst, BaseRaw):
        return [], None
    types = dict(zip(inst.ch_names, channel_types(inst.info), strict=True))
    counts = Counter(types[name] for name in names)

    def is_of_few(event: Event) -> bool:
        own = Counter(types[name] for name in event.channels if name in names)
        return all(
            kind not in INTRACRANIAL and FEWEST_RELATED <= counts[kind] >= n / MANY
            for kind, n in own.items()
        )

    events = events_of(inst)
    rows = [
        row
        for row, event in enumerate(events)
        if event.channels and is_bad(event.text) and is_of_few(event)
    ]
    if not rows:
        return [], None
    lifted = inst.annotations[rows]
    inst.annotations.delete(rows)
    return [events[row] for row in rows], lifted


def _unplaced(inst: Any) -> list[str]:
    """Return the electrodes that have no position, and get none from their names."""
    eeg = pick_types(inst.info, eeg=True, exclude=())
    return without_position(with_named_positions(inst.info), eeg)


def check_interpolation(inst: Any) -> None:
    """Refuse to interpolate an electrode where hardly any has a position."""
    eeg = {inst.ch_names[row] for row in pick_types(inst.info, eeg=True, exclude=())}
    missing, bad = _unplaced(inst), set(inst.info["bads"])
    if eeg & bad and missing and len(eeg - bad - set(missing)) < _FEWEST_PLACED:
        raise ValueError(
            f"Interpolating needs positions, and {quoted(missing)} have none. Call "
            "set_montage first, or leave interpolate off."
        )


def interpolate(inst: Any) -> tuple[list[str], list[str]]:
    """Interpolate bad EEG and MEG channels, by their names if need be.

    Return them, and the electrodes that stay bad for want of a position.
    """
    types = dict(zip(inst.ch_names, channel_types(inst.info), strict=True))
    unplaced, before = _unplaced(inst), list(inst.info["bads"])
    bad = [
        n for n in before if types[n] in ("eeg", "mag", "grad") and n not in unplaced
    ]
    if bad:
        placed = with_named_positions(inst.info)
        if "eeg" in map(types.get, bad) and placed is not inst.info:
            inst.set_montage(placed.get_montage(), on_missing="ignore")
        # A NaN would survive its weight of zero.
        samples_of(inst)[..., find_channels(bad, inst.info), :] = 0
        inst.info["bads"] = bad
        inst.interpolate_bads(origin=head_sphere(inst.info)[0], exclude=unplaced)
        inst.info["bads"] = [name for name in before if name not in bad]
    return bad, [name for name in before if name in unplaced]
