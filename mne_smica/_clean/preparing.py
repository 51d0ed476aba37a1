"""Before the fit: which channels to clean, which are bad, and gaps in the numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mne import pick_types
from mne.io import BaseRaw

from mne_smica._core.spectra.covariances import Span
from mne_smica._mne_private import picks_to_idx, samples_of
from mne_smica._recording.channels import (
    channel_types,
    find_channels,
    good_channels,
    quoted,
)
from mne_smica._recording.electrodes import with_named_positions
from mne_smica._recording.head import head_sphere, without_position
from mne_smica._recording.joins import good_spans
from mne_smica._recording.levels import BRAIN
from mne_smica._recording.reading import channel_samples, finite_spans, raw_reader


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


def cover_gaps(inst: Any, names: Sequence[str]) -> list[str]:
    """Annotate what is not finite in a Raw as BAD. Return a note if any."""
    if not isinstance(inst, BaseRaw):
        return []
    read, sfreq = (
        raw_reader(inst, find_channels(names, inst.info), checked=False),
        inst.info["sfreq"],
    )
    gaps: list[Span] = []
    for span in good_spans(inst):
        cuts = [
            span[0],
            *np.ravel(finite_spans(read, span, len(names))).tolist(),
            span[1],
        ]
        gaps += [(a, b) for a, b in zip(cuts[::2], cuts[1::2], strict=True) if a < b]
    if not gaps:
        return []
    onsets, lengths = np.array(gaps)[:, 0] / sfreq, np.diff(gaps)[:, 0] / sfreq
    inst.annotations.append(onsets + inst.first_time, lengths, "BAD_NAN")
    return [
        f"{len(gaps)} gaps of NaN or infinity, {lengths.sum():.3g} s in all and "
        "the first "
        f"at {onsets[0]:.3f} s, were annotated BAD_NAN and left as they are."
    ]


def reference_again(inst: Any, good: Sequence[str], bad: Sequence[str]) -> list[str]:
    """Take bad electrodes out of an average reference. Return a note if so."""
    eeg = {inst.ch_names[row] for row in pick_types(inst.info, eeg=True, exclude=())}
    good, bad = ([name for name in names if name in eeg] for names in (good, bad))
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
    return bool(
        only
        and inst.info["custom_ref_applied"]
        and not channel_samples(inst, name).any()
    )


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
    origin = "auto" if len(eeg) == 0 and inst.info["dig"] else head_sphere(inst.info)[0]
    inst.interpolate_bads(origin=origin)
