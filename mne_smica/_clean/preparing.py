"""Before the fit: which channels to clean, which are bad, and gaps in the numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mne import pick_types
from mne.io import BaseRaw

from mne_smica._core.blocks import Span, pieces, runs
from mne_smica._mne_private import picks_to_idx, samples_of
from mne_smica._recording.channels import (
    channel_types,
    find_channels,
    good_channels,
    quoted,
    types_by_name,
)
from mne_smica._recording.electrodes import with_named_positions
from mne_smica._recording.gaps import flat_gaps, has_gap
from mne_smica._recording.head import head_sphere, without_position
from mne_smica._recording.joins import good_spans
from mne_smica._recording.levels import BRAIN
from mne_smica._recording.reading import channel_samples, raw_reader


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


def check_enough(names: Sequence[str]) -> None:
    """Refuse to go on with one channel or none."""
    if len(names) < 2:
        raise ValueError(
            "Fewer than 2 good EEG or MEG channels were picked. Check the channels' "
            "types, info['bads'] and picks."
        )


def _cover(raw: BaseRaw, gaps: list[Span], what: str, label: str) -> list[str]:
    if not gaps:
        return []
    onsets, ends = np.array(gaps).T / raw.info["sfreq"]
    raw.annotations.append(onsets + raw.first_time, ends - onsets, label)
    if not good_spans(raw):
        raise ValueError(
            f"All that is not annotated as BAD is a gap {what}. Check the file."
        )
    return [
        f"{len(gaps)} gaps {what}, {(ends - onsets).sum():.3g} s in all and the first "
        f"at {onsets[0]:.3f} s, were annotated {label} and left as they are."
    ]


def _good_spans(raw: BaseRaw) -> list[Span]:
    if not (spans := good_spans(raw)):
        raise ValueError("All of the data are annotated as BAD. Check raw.annotations.")
    return spans


def cover_flat_gaps(inst: Any, names: Sequence[str]) -> list[str]:
    """Annotate as BAD where all channels are zero or constant. Return a note if any."""
    rows, sfreq = find_channels(names, inst.info), inst.info["sfreq"]
    what = "in which all channels are zero or constant"
    if isinstance(inst, BaseRaw):
        read, spans = raw_reader(inst, rows, checked=False), _good_spans(inst)
        gaps = [gap for s in spans for gap in flat_gaps(read, s, len(rows), sfreq)]
        return _cover(inst, gaps, what, "BAD_FLAT")
    found = [i for i, x in enumerate(samples_of(inst)) if has_gap(x[rows], sfreq)]
    listed = ", ".join(map(str, found[:10]))
    return [
        f"{len(found)} epochs have a gap {what}, and were left as they are. Drop them. "
        f"The first are: {listed}."
    ] * bool(found)


def cover_nan_gaps(inst: Any, names: Sequence[str], everywhere: bool) -> list[str]:
    """Annotate as BAD where any channel of a Raw is not finite, or where all are."""
    if not isinstance(inst, BaseRaw):
        return []
    read = raw_reader(inst, find_channels(names, inst.info), checked=False)
    gaps: list[Span] = []
    for span in _good_spans(inst):
        missing = (~np.isfinite(read(*part)) for part in pieces([span], len(names)))
        flags = [x.all(axis=0) if everywhere else x.any(axis=0) for x in missing]
        gaps += runs(np.concatenate(flags), span[0])
    return _cover(inst, gaps, "of NaN or infinity", "BAD_NAN")


def reference_again(inst: Any, good: Sequence[str], bad: Sequence[str]) -> list[str]:
    """Take bad electrodes out of an average reference. Return a note if so."""
    eeg = {inst.ch_names[row] for row in pick_types(inst.info, eeg=True, exclude=())}
    good, bad = (sorted(eeg.intersection(names)) for names in (good, bad))
    if not bad or len(good) < 2:
        return []
    rows, samples = find_channels([*good, *bad], inst.info), samples_of(inst)
    some = samples[..., rows, :: 1 + samples.shape[-1] // 2000]
    some = np.nan_to_num(some, posinf=0, neginf=0)
    total, own = some.sum(axis=-2), some[..., : len(good), :].sum(axis=-2)
    if not total.std() < 1e-3 * own.std():
        return []
    mean = sum(samples[..., row, :] for row in rows[: len(good)]) / len(good)
    for row in rows:
        samples[..., row, :] -= np.where(np.isfinite(mean), mean, 0)
    return [
        "The average reference held bad channels, and was taken again without them."
    ]


def is_reference(inst: Any, name: str, broken: dict[str, str]) -> bool:
    """Tell whether a channel is flat because the others are referenced to it."""
    only = [other for other, why in broken.items() if why == "flat"] == [name]
    zero = only and not np.nan_to_num(channel_samples(inst, name)).any()
    return bool(zero and inst.info["custom_ref_applied"])


def interpolate(inst: Any) -> None:
    """Interpolate the bad channels, at the places of their names if need be."""
    eeg = pick_types(inst.info, eeg=True, exclude=())
    placed = with_named_positions(inst.info)
    if missing := without_position(placed, eeg):
        raise ValueError(
            f"Interpolating needs positions, and {quoted(missing)} have none. Call "
            "set_montage first, or leave interpolate off."
        )
    if without_position(inst.info, eeg):
        inst.set_montage(placed.get_montage())
    for name in inst.info["bads"]:  # a NaN would survive its weight of zero
        if channel_types(inst.info)[inst.ch_names.index(name)] in (
            "eeg",
            "mag",
            "grad",
        ):
            samples_of(inst)[..., inst.ch_names.index(name), :] = 0
    inst.interpolate_bads(origin=head_sphere(inst.info)[0])
