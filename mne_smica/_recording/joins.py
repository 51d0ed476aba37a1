"""Where a Raw jumps in time, and where it is marked BAD."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from mne.io import BaseRaw

from mne_smica._core.blocks import Span
from mne_smica._mne_private import file_joins

# MNE writes "EDGE boundary" and "BAD boundary", EEGLAB "boundary" or -99, and
# BrainVision the last two.
_JOIN = re.compile(r"edge|(bad.)?boundary|-99(\.0)?$|new segment|dc correction")
# The duration of any other join is that of what was cut out, or means nothing.
_GAP = re.compile(r"edge|bad_acq_skip")
_OTHER_DEVICES = ("eyegaze", "pupil", "misc", "resp", "gsr", "temperature", "bio")


def _plain(description: str) -> str:
    """Return an annotation's text without the type that BrainVision put before it."""
    text = description.lower().strip().removeprefix("comment/")
    return re.sub(r"^bad interval/(?=bad)", "", text)


def is_join(description: str) -> bool:
    """Tell whether an annotation says that the samples jump in time."""
    return bool(_JOIN.match(_plain(description)))


def is_bad(description: str) -> bool:
    """Tell whether an annotation marks a span as BAD, and no join."""
    return _plain(description).startswith("bad") and not is_join(description)


def _first_after(raw: BaseRaw, position: float, text: str) -> int:
    """Return the first sample after a join, whose position need not be whole."""
    before = int(np.floor(position))
    fraction = position - before
    if not 0.02 < fraction < 0.98 or not 0 < before < raw.n_times - 1:
        return round(position)
    if text == "boundary" and abs(fraction - 0.5) < 0.02:  # EEGLAB's own convention
        return before + 1
    # Resampling and single-precision onsets leave it open, so the larger step decides.
    early, late = np.abs(np.diff(raw[:, before - 1 : before + 2][0])).T
    return before + int((late > early).sum() >= (early > late).sum())


def _bystanders(raw: BaseRaw) -> set[str]:
    """Return the channels whose faults say nothing of the EEG or MEG.

    An eye tracker marks each blink as BAD on its own channels, which lose the pupil.
    """
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    return {name for name, kind in kinds if kind in _OTHER_DEVICES}


def partition(raw: BaseRaw, mark_bad: bool = True) -> Iterator[tuple[Span, bool]]:
    """Cut a Raw at joins and around BAD spans. Yield each piece and if it is BAD."""
    annotations, n_times = raw.annotations, int(raw.n_times)
    onsets = annotations.onset - raw.first_time
    times = np.stack([onsets, onsets + np.nan_to_num(annotations.duration)], axis=1)
    positions = (times * raw.info["sfreq"]).clip(0, n_times)
    joins, change = {0, n_times, *file_joins(raw)}, dict.fromkeys((0, n_times), 0)
    bystanders = _bystanders(raw) if any(annotations.ch_names) else set()
    for (onset, end), description, names in zip(
        positions.tolist(), annotations.description, annotations.ch_names, strict=True
    ):
        text = _plain(description)
        first, last = round(onset), round(end)
        if _GAP.match(text) and end - onset > 1.5:
            joins |= {first, last}
        elif _JOIN.match(text):
            joins.add(_first_after(raw, onset, text))
        is_lost = text.startswith("bad") and (
            not names or not bystanders.issuperset(names)
        )
        if mark_bad and is_lost and first < last:
            change[first] = change.get(first, 0) + 1
            change[last] = change.get(last, 0) - 1
    start, depth = 0, change[0]
    for cut in sorted(joins | set(change))[1:]:
        after = depth + change.get(cut, 0)
        if cut in joins or (after > 0) != (depth > 0):
            yield (start, cut), depth > 0
            start = cut
        depth = after


def joins(inst: Any) -> frozenset[int]:
    """Return the samples at which data begin, end or jump. Epochs lie end to end."""
    if isinstance(inst, BaseRaw):
        return frozenset(cut for span, _ in partition(inst, False) for cut in span)
    n = len(inst.times)
    return frozenset(range(0, (len(inst) + 1) * n, n))


def good_spans(raw: BaseRaw) -> list[Span]:
    """Return the continuous spans that are not BAD."""
    return [span for span, bad in partition(raw) if not bad]
