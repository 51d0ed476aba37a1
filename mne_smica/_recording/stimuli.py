"""When the stimuli came, as far as a recording says."""

import re
from typing import Any

import numpy as np
from mne import BaseEpochs, pick_types

from mne_smica._signal.trials import Trials

_SECONDS = 0.8  # after a stimulus, in which the brain responds
_MOST_KINDS = 20


def stimuli(inst: Any) -> list[Trials]:
    """Return the epochs of each condition, or each kind of annotation and trigger."""
    if isinstance(inst, BaseEpochs):
        n, codes = len(inst.times), inst.events[:, 2]
        groups = [np.flatnonzero(codes == code) * n for code in np.unique(codes)]
        # Many rare conditions are one stimulus as far as blinks go.
        return [
            Trials(g, n)
            for g in (
                groups if min(map(len, groups)) >= 20 else [np.arange(len(codes)) * n]
            )
        ]
    sfreq, notes = inst.info["sfreq"], inst.annotations
    samples = np.round((notes.onset - inst.first_time) * sfreq).astype(int)
    own = re.compile(
        r"bad|edge|boundary|removed|.*(blink|eog|sacc|e[ck]g|qrs|heart|r.?peak)|r$",
        re.I,
    )
    groups = [
        samples[notes.description == text]
        for text in sorted(set(notes.description))
        if not own.match(text)
    ]
    for row in pick_types(inst.info, stim=True):
        codes = inst[row][0][0]
        rises = np.flatnonzero(np.diff(codes) > 0) + 1
        groups += [
            rises[codes[rises] == code] for code in np.unique(codes[rises])[:255]
        ]
    groups = sorted(groups, key=len, reverse=True)[:_MOST_KINDS]
    return [Trials(group, round(_SECONDS * sfreq)) for group in groups]
