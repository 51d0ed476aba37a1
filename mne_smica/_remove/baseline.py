"""The baseline of Epochs and Evoked, which cleaning may shift."""

from typing import Any

from mne_smica._recording.doubts import doubt


def check_baseline(inst: Any, on_baseline: str) -> None:
    """Warn of baseline-corrected data or refuse them, as ``on_baseline`` asks."""
    if getattr(inst, "baseline", None) is None or on_baseline not in ("warn", "raise"):
        return
    message = (
        "The data passed to apply() was baseline-corrected, and cleaning may shift the "
        "baseline. Pass on_baseline='reapply' to correct it again."
    )
    if on_baseline == "raise":
        raise ValueError(message)
    doubt(message)


def reapply_baseline(inst: Any) -> None:
    """Correct the baseline again, if the data still include all of it."""
    if getattr(inst, "baseline", None) is None:
        return
    (start, stop), step = inst.baseline, 1 / inst.info["sfreq"]
    if inst.times[0] - step < start and stop < inst.times[-1] + step:
        inst.apply_baseline(inst.baseline)
    else:
        doubt(
            f"The baseline, {start:g} to {stop:g} s, was cropped away and cannot be "
            "corrected again. If it has to be exact, clean before cropping."
        )
