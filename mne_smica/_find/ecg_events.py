"""Whether MNE's own search for the heart's components has enough beats."""

from typing import Any

from mne import BaseEpochs
from mne.io import BaseRaw
from mne.preprocessing import find_ecg_events
from mne.utils import warn

FEWEST_BEATS = 20  # with 15, noise passes for the heart by chance


def check_beats(inst: Any, options: dict[str, Any]) -> bool:
    """Warn if MNE's phase locking would rest on few beats. Tell if there are any."""
    if isinstance(inst, BaseRaw):
        names = "ch_name", "l_freq", "h_freq", "reject_by_annotation"
        chosen = {name: options[name] for name in names}
        n_beats = len(find_ecg_events(inst, **chosen, verbose="error")[0])
    elif isinstance(inst, BaseEpochs):
        n_beats = len(inst.events)
    else:
        return True  # MNE refuses this itself
    if n_beats < FEWEST_BEATS:
        warn(
            f"Too few heartbeats: found {n_beats}, and with under {FEWEST_BEATS} any "
            "component can pass by chance. Use more data, check the ECG channel, or "
            "pass method='correlation'."
        )
    return n_beats > 1
