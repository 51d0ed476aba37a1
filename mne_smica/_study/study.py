"""Cleaning many files: what is left to do, and saying how it went."""

from contextlib import closing
from pathlib import Path

from tqdm import tqdm

from mne_smica._io.atomic import atomic
from mne_smica._io.bids import REVIEW
from mne_smica._study.derivative import write_shared
from mne_smica._study.inputs import find_inputs
from mne_smica._study.job import Job, lock
from mne_smica._study.naming import assign_names
from mne_smica._study.recipe import Recipe
from mne_smica._study.recording import PAGE
from mne_smica._study.records import RECORD, load_all, say
from mne_smica._study.settings import SETTINGS, Settings
from mne_smica._study.summary import SUMMARY, write_summary
from mne_smica._study.workers import run_jobs


def _claim(recipes: dict[Path, Recipe], folder: Path, root: Path | None) -> list[Job]:
    """Name the outputs, so that no other command on this folder takes those names."""
    folder.mkdir(parents=True, exist_ok=True)
    with lock(folder, "folder"):
        jobs = assign_names(recipes, folder, root)
        for job in jobs:
            if not job.path(RECORD).exists():
                job.write({"status": "unfinished"})
    return jobs


def _write_settings(settings: Settings, out: Path) -> None:
    path = out / SETTINGS
    with atomic(path) as partial:
        partial.write_text(settings.as_toml(), "utf-8", "backslashreplace")


def clean_study(settings: Settings) -> int:
    """Clean what is not yet cleaned, and return the exit status."""
    options = settings.options
    out, n_jobs, dask = (
        options["out"].resolve(),
        options.get("jobs", 1),
        options.get("dask"),
    )
    filters = {"sub": "subject", "ses": "session", "task": "task"}
    filters_given = {key: options.get(name) for key, name in filters.items()}
    sources, root = find_inputs(options["inputs"], out, filters_given)
    for heading in settings.unused(sources):
        say(f"The exception [{heading}] holds for none of the recordings.")
    recipes = {source: settings.recipe(source) for source in sources}
    checked = {repr(recipe): recipe for recipe in recipes.values()}
    checked = {key: recipe.checked() for key, recipe in checked.items()}
    recipes = {source: checked[repr(recipe)] for source, recipe in recipes.items()}
    folder = out if root is None else out / REVIEW
    jobs = {str(job.source): job for job in _claim(recipes, folder, root)}
    _write_settings(settings, out)
    pending, failed = [], {}
    try:
        for job in jobs.values():
            with lock(folder, job.path(RECORD).name):
                if job.is_done():
                    job.confirm()
                else:
                    pending.append(job)
        with closing(run_jobs(pending, n_jobs, dask)) as records:
            for record in tqdm(
                records, "Cleaning", len(pending), unit="file", disable=not pending
            ):
                for note in record.get("notes", []):
                    say(f"{Path(record['input']).name}: {note}")
                if record["status"] != "cleaned":
                    failed[jobs[record["input"]].path(RECORD)] = record
                    say(f"FAILED {record['input']}: {record['error']}")
    finally:
        with lock(folder, "folder"):
            found = [
                record for record in (load_all(folder) | failed).values() if record
            ]
            write_summary(out, folder, found)
            if root is not None:
                write_shared(
                    root, out, (record.get("kept") or record for record in found)
                )
    print(
        f"{len(pending) - len(failed)} cleaned, {len(jobs) - len(pending)} "
        "already done, "
        f"{len(failed)} failed. Summary: {out / SUMMARY} and {PAGE}"
    )
    return 1 if failed else 0
