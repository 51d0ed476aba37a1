"""Cleaning one file."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock
from typing import Any

import mne
import numpy as np

from mne_smica._clean.marking import mark_artifacts
from mne_smica._clean.report import write_report
from mne_smica._ica.smica import SmicaICA
from mne_smica._io.atomic import atomic
from mne_smica._io.ica_file import check_channel_names
from mne_smica._io.recordings import (
    find_names,
    place_electrodes,
    read_montage,
    read_recording,
)
from mne_smica._recording.channels import find_channels
from mne_smica._recording.pass_band import high_pass

#: The endings of all that may be written for one input.
ENDINGS = ("_clean_raw.fif", "_clean-epo.fif", "-ica.fif", "_report.html")
_BRAIN = ("eeg", "meg", "mag", "grad", "ecog", "seeg", "dbs")
_lock = Lock()  # matplotlib, warnings and MNE's log level are global to a process


@dataclass(frozen=True)
class Recipe:
    """The options that decide what is written for a file."""

    n_components: int | str | None
    method: str
    picks: list[str] | None
    montage: str | None
    eog: list[str] | None
    ecg: str | None
    line_freq: float | None

    @classmethod
    def checked(cls, *options: Any) -> "Recipe":
        """Fail once on a wrong montage, and make its path valid on any worker."""
        recipe = cls(*options)
        if recipe.montage is None:
            return recipe
        with mne.use_log_level("error"):
            read_montage(recipe.montage)
        path = Path(recipe.montage)
        return (
            replace(recipe, montage=str(path.resolve())) if path.is_file() else recipe
        )


def _picks(inst: Any, wanted: list[str] | None, notes: list[str]) -> list[str]:
    """Return the channels to clean, without bad and flat ones."""
    kinds = [name for name in wanted or _BRAIN if name in _BRAIN]
    kinds += ["mag", "grad"] if "meg" in kinds else []
    named = find_names([n for n in wanted or [] if n not in _BRAIN], inst, "--picks")
    types = dict(zip(inst.ch_names, inst.get_channel_types(), strict=True))
    picks = [
        c
        for c in types
        if (types[c] in kinds or c in named) and c not in inst.info["bads"]
    ]
    flat = [c for c in picks if np.ptp(inst.get_data([c]), axis=-1).max() == 0]
    if flat:
        notes.append(f"Flat, and left as they are: {', '.join(flat)}.")
    if len(picks) - len(flat) < 2:
        raise ValueError("Fewer than 2 good EEG or MEG channels were picked.")
    return [name for name in picks if name not in flat]


def _clean(
    source: Path, stem: Path, recipe: Recipe, notes: list[str]
) -> dict[str, Any]:
    inst = read_recording(source)
    check_channel_names(inst.ch_names)
    eog = recipe.eog and find_names(recipe.eog, inst, "--eog")
    ecg = recipe.ecg and find_names([recipe.ecg], inst, "--ecg")[0]
    if recipe.montage is not None:
        notes += place_electrodes(inst, recipe.montage)
    if recipe.line_freq is not None:
        inst.info["line_freq"] = recipe.line_freq
    picks = _picks(inst, recipe.picks, notes)

    filtered = inst.copy()
    high_pass(filtered, find_channels(picks, inst.info))
    ica = SmicaICA(recipe.n_components, method=recipe.method)
    ica.fit(filtered, picks, decim=max(int(inst.info["sfreq"] // 150), 1))
    notes += mark_artifacts(ica, filtered, eog, ecg)
    del filtered
    cleaned = ica.apply(inst.copy(), on_baseline="reapply")

    endings = [ENDINGS[isinstance(inst, mne.BaseEpochs)], *ENDINGS[2:]]
    data, model, report = (stem.with_name(stem.name + ending) for ending in endings)
    with atomic(data) as partial:
        cleaned.save(partial)
    ica.save(model, overwrite=True)
    write_report(report, source.name, ica, inst, cleaned, notes)
    found = {
        label: sorted(map(int, ica.labels_.get(label, [])))
        for label in ("eog", "ecg", "line")
    }
    return {
        "status": "cleaned",
        "outputs": [path.name for path in (data, model, report)],
        "n_channels": len(picks),
        "n_components": ica.n_components_,
        "converged": ica.converged_,
        **found,
    }


def clean_recording(source: Path, stem: Path, recipe: Recipe) -> dict[str, Any]:
    """Write the outputs that start with ``stem``, and return a row of the summary."""
    notes: list[str] = []

    def note(message: Any, *_: Any, **__: Any) -> None:
        # The names of a study's files are not ours to complain of.
        if "naming conventions" not in str(message) and str(message) not in notes:
            notes.append(str(message))

    with _lock, warnings.catch_warnings(), mne.use_log_level("warning"):
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", category=DeprecationWarning)
        warnings.filterwarnings("ignore", category=ResourceWarning)
        warnings.showwarning = note
        try:
            row = _clean(source, stem, recipe, notes)
        except Exception as error:  # whatever is wrong with one file, go on to the next
            row = {"status": "failed", "error": str(error) or type(error).__name__}
    return {**row, "notes": notes}
