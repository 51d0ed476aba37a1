"""Cleaning one file, into a folder of its own."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from threading import Lock
from time import perf_counter
from typing import Any, NamedTuple

import mne
from mne.io import BaseRaw

from mne_smica import __version__
from mne_smica._check.record import Cleaning
from mne_smica._clean.log import CleaningLog
from mne_smica._clean.options import Choices
from mne_smica._clean.picking import check_enough
from mne_smica._clean.pipeline import clean_with
from mne_smica._clean.review import Review
from mne_smica._io.atomic import writing
from mne_smica._io.bids import named_references
from mne_smica._io.export import FORMATS, check_format, write_recording
from mne_smica._io.montage import place_electrodes
from mne_smica._io.recordings import (
    find_names,
    make_names_ascii,
    read_recording,
)
from mne_smica._recording.channels import good_channels
from mne_smica._recording.levels import BRAIN
from mne_smica._report.components import write_components
from mne_smica._report.forms import TABLES
from mne_smica._report.tables import (
    CHANNELS,
    STRETCHES,
    channel_rows,
    stretch_rows,
    write_table,
)
from mne_smica._study.decisions import as_record, baseline
from mne_smica._study.derivative import write_derivative
from mne_smica._study.recipe import Recipe
from mne_smica._study.records import fingerprint, say

#: The endings of all that may be written for one input.
RAW, EPOCHS, MODEL, REPORT = "_clean_raw", "_clean-epo", "-ica.fif", "_report.html"
ENDINGS = (
    *(kind + form.ending for kind in (RAW, EPOCHS) for form in FORMATS.values()),
    *(f"{RAW}.eeg", f"{RAW}.vmrk", MODEL, REPORT, *TABLES.values()),
)
PAGE = "smica_summary.html"  #: on the whole study
_SLOW = 10  # seconds, after which each further step is announced
_lock = Lock()  # matplotlib, warnings and MNE's log level are global to a process


class Place(NamedTuple):
    """Where a recording goes in a BIDS derivative."""

    root: Path  #: of the source
    base: Path  #: the path of the cleaned data, up to its suffix


def _choices(
    inst: Any, recipe: Recipe, notes: list[str]
) -> tuple[Choices, dict[str, str]]:
    """Turn flags into the options of `clean`, and give the data their positions.

    Return the old name of each channel that had to be renamed, too.
    """
    kinds = [name for name in recipe.picks or () if name in (*BRAIN, "meg")]
    named = find_names(
        [n for n in recipe.picks or () if n not in kinds], inst, "--picks"
    )
    eog = find_names(recipe.eog or (), inst, "--eog")
    ecg = find_names([recipe.ecg] if recipe.ecg else (), inst, "--ecg")
    before = list(inst.ch_names)
    renamed = make_names_ascii(inst)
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
    del options["montage"], options["format"], options["desc"]
    return Choices(**options), renamed


def write_report(
    path: Path, log: CleaningLog, title: str, notes: list[str], study: str = ""
) -> None:
    """Draw without a screen, and save."""
    import matplotlib

    matplotlib.use("agg")
    from mne_smica._report.page import make_report

    stem = path.name.removesuffix(REPORT)
    make_report(log._cleaning, title, notes, stem, study).save(
        path, open_browser=False, overwrite=True
    )


def _write_data(
    cleaned: Any,
    cleaning: Cleaning,
    source: Path,
    stem: Path,
    place: Place | None,
    asked: str | None,
    renamed: dict[str, str],
) -> tuple[list[Path], list[str]]:
    """Write the cleaned recording. Return its files, and what the format has cost."""
    if place is not None:
        return write_derivative(cleaned, cleaning, source, *place, asked, renamed)
    name = stem.name + (RAW if isinstance(cleaned, BaseRaw) else EPOCHS)
    return write_recording(cleaned, stem.with_name(name), asked, False, renamed)[1:]


def _clean(
    source: Path,
    stem: Path,
    place: Place | None,
    recipe: Recipe,
    review: Review,
    n_jobs: int,
    notes: list[str],
) -> dict[str, Any]:
    began = perf_counter()

    def step(text: str) -> None:
        if perf_counter() - began > _SLOW:
            say(f"{source.name}: {text}")

    inst, parts = read_recording(source)
    contents = fingerprint(source, parts)
    choices, renamed = _choices(inst, recipe, notes)
    choices = replace(choices, n_jobs=n_jobs, references=named_references(source))
    marked = list(inst.info["bads"])
    with writing():
        check_format(inst, stem.parent, recipe.format, place is not None, renamed)
    cleaned, log = clean_with(inst, choices, review, step)
    notes[:] = [note for note in notes if note not in log.notes]  # Those come last.
    del inst
    step("Writing")
    cleaning = log._cleaning
    with writing():
        written, lost = _write_data(
            cleaned, cleaning, source, stem, place, recipe.format, renamed
        )
        del cleaned
        notes += lost
        model, report, components, channels, stretches = (
            stem.with_name(stem.name + ending)
            for ending in (MODEL, REPORT, *TABLES.values())
        )
        log.ica.save(model)
        write_report(report, log, source.name, notes, "../" * bool(place) + PAGE)
        write_components(components, cleaning)
        write_table(channels, CHANNELS, channel_rows(cleaning))
        write_table(stretches, STRETCHES, stretch_rows(cleaning))
    notes += log.notes
    return {
        **contents,
        "status": "cleaned",
        "version": __version__,
        "read_back": True,
        "outputs": [*written, model, report, components, channels, stretches],
        "n_channels": len(log.ica.ch_names),
        "n_components": log.ica.n_components_,
        "converged": log.ica.converged_,
        **{row["kind"]: row["removed"] for row in cleaning.rows()},
        "removed": log.ica.exclude,
        "bad_channels": log.bad_channels,
        "why_bad": cleaning.bad,
        "marked_channels": cleaning.marked,
        "renamed": {old: new for new, old in renamed.items()},
        "left": [
            cleaning.left_in_words(r).removesuffix(" left") for r in cleaning.readings
        ],
        "doubts": cleaning.doubts,
        # JSON has no NaN, which alone is unlike itself.
        "quality": {k: v if v == v else None for k, v in log.quality.items()},
        "fit": cleaning.fit,
        "decisions": as_record(cleaning.edits),
        **baseline(cleaning, marked),
    }


def clean_recording(
    source: Path,
    stem: Path,
    place: Place | None,
    recipe: Recipe,
    review: Review,
    n_jobs: int,
) -> dict[str, Any]:
    """Write the outputs that start with ``stem``, and return a row of the summary."""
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
        row = _clean(source, stem, place, recipe, review, n_jobs, notes)
    return {**row, "notes": notes}
