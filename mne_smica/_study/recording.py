"""Cleaning one file, into a folder of its own."""

import warnings
from dataclasses import asdict
from pathlib import Path
from threading import Lock
from time import perf_counter
from typing import Any, NamedTuple

import mne
from mne.io import BaseRaw

from mne_smica._clean.log import CleaningLog
from mne_smica._clean.options import Choices
from mne_smica._clean.pipeline import clean_with
from mne_smica._clean.preparing import check_enough
from mne_smica._ica.smica import SmicaICA
from mne_smica._io.bids import write_derivative
from mne_smica._io.montage import place_electrodes
from mne_smica._io.recordings import (
    find_names,
    make_names_ascii,
    read_recording,
    split_parts,
)
from mne_smica._recording.channels import good_channels
from mne_smica._recording.levels import BRAIN
from mne_smica._report.components import write_components
from mne_smica._study.recipe import Recipe
from mne_smica._study.records import fingerprint, say

#: The endings of all that may be written for one input.
RAW, EPOCHS, MODEL = "_clean_raw.fif", "_clean-epo.fif", "-ica.fif"
REPORT, TABLE = "_report.html", "_components.tsv"
ENDINGS = RAW, EPOCHS, MODEL, REPORT, TABLE
_SLOW = 10  # seconds, after which each further step is announced
_lock = Lock()  # matplotlib, warnings and MNE's log level are global to a process


class Review(NamedTuple):
    """A saved fit, and the components whose automatic mark a person has changed."""

    ica: SmicaICA
    edits: dict[int, bool]


def _choices(inst: Any, recipe: Recipe, notes: list[str]) -> Choices:
    """Turn flags into the options of `clean`, and give the data their positions."""
    kinds = [name for name in recipe.picks or () if name in (*BRAIN, "meg")]
    named = find_names(
        [n for n in recipe.picks or () if n not in kinds], inst, "--picks"
    )
    eog = find_names(recipe.eog or (), inst, "--eog")
    ecg = find_names([recipe.ecg] if recipe.ecg else (), inst, "--ecg")
    before = list(inst.ch_names)
    notes += make_names_ascii(inst)
    named, eog, ecg = (
        [inst.ch_names[before.index(n)] for n in x] for x in (named, eog, ecg)
    )
    if recipe.montage is not None:
        notes += place_electrodes(inst, recipe.montage)
    picks = None
    if recipe.picks is not None:
        wanted = named + good_channels(
            inst.info, *kinds, *["mag", "grad"] * ("meg" in kinds)
        )
        picks = [name for name in inst.ch_names if name in wanted]
        check_enough(picks)
    options = {**asdict(recipe), "picks": picks, "eog": eog or None, "ecg": ecg or None}
    del options["montage"]
    return Choices(**options)


def write_report(path: Path, log: CleaningLog, title: str, notes: list[str]) -> None:
    """Draw without a screen, and save."""
    import matplotlib

    matplotlib.use("agg")
    from mne_smica._report.page import make_report

    table = path.name.removesuffix(REPORT) + TABLE
    make_report(log._cleaning, title, notes, table).save(
        path, open_browser=False, overwrite=True
    )


def _clean(
    source: Path,
    stem: Path,
    root: Path | None,
    recipe: Recipe,
    review: Review | None,
    notes: list[str],
) -> dict[str, Any]:
    began = perf_counter()

    def step(text: str) -> None:
        if perf_counter() - began > _SLOW:
            say(f"{source.name}: {text}")

    inst, parts = read_recording(source)
    contents = fingerprint(source, parts)
    choices = _choices(inst, recipe, notes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the log has them
        ica, edits = review or (None, None)
        cleaned, log = clean_with(inst, choices, ica, edits, step)
    del inst
    step("Writing")
    data, model, report, table = (
        stem.with_name(stem.name + ending)
        for ending in (
            RAW if isinstance(cleaned, BaseRaw) else EPOCHS,
            MODEL,
            REPORT,
            TABLE,
        )
    )
    if root is None:
        cleaned.save(data)
        written = [data, *split_parts(data)]
    else:
        written = write_derivative(cleaned, source, root)
    del cleaned
    log.ica.save(model)
    write_report(report, log, source.name, notes)
    write_components(table, log._cleaning)
    notes += log.notes
    return {
        **contents,
        "status": "cleaned",
        "outputs": [*written, model, report, table],
        "n_channels": len(log.ica.ch_names),
        "n_components": log.ica.n_components_,
        "converged": log.ica.converged_,
        **{row["kind"]: row["removed"] for row in log._cleaning.rows()},
        "removed": log.ica.exclude,
        "bad_channels": log.bad_channels,
        "left": [f"{r.kind} {r.left:.0%}" for r in log._cleaning.readings],
        "doubts": log._cleaning.doubts,
        "quality": log.quality,
    }


def clean_recording(
    source: Path, stem: Path, root: Path | None, recipe: Recipe, review: Review | None
) -> dict[str, Any]:
    """Write the outputs that start with ``stem``, and return a row of the summary.

    With a ``root``, the cleaned data go there as BIDS.
    """
    notes: list[str] = []

    def note(message: Any, *_: Any, **__: Any) -> None:
        # The names of a study's files are not ours to complain of.
        if "naming conventions" not in str(message) and str(message) not in notes:
            notes.append(str(message))

    with _lock, warnings.catch_warnings(), mne.use_log_level("warning"):
        warnings.simplefilter("always")
        for category in (DeprecationWarning, FutureWarning, ResourceWarning):
            warnings.filterwarnings("ignore", category=category)
        warnings.showwarning = note
        row = _clean(source, stem, root, recipe, review, notes)
    return {**row, "notes": notes}
