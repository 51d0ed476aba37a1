"""Cleaning many files: what is left to do, and saying how it went."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from tqdm import tqdm

from mne_smica._io.bids import REVIEW, describe_derivative
from mne_smica._study.inputs import find_inputs
from mne_smica._study.job import Job, lock
from mne_smica._study.naming import assign_names
from mne_smica._study.recipe import Recipe
from mne_smica._study.records import RECORD, say
from mne_smica._study.summary import PAGE, SUMMARY, write_summary
from mne_smica._study.workers import run_jobs


def _claim(sources: list[Path], folder: Path, recipe: Recipe, bids: bool) -> list[Job]:
    """Name the outputs, so that no other command on this folder takes those names."""
    folder.mkdir(parents=True, exist_ok=True)
    with lock(folder, "folder"):
        jobs = assign_names(sources, folder, recipe, bids)
        for job in jobs:
            if not job.path(RECORD).exists():
                job.write({"status": "unfinished"})
    return jobs


def clean_study(
    paths: Sequence[Path],
    out: Path,
    recipe: Recipe,
    filters: dict[str, list[str] | None],
    n_jobs: int,
    dask: str | None,
) -> int:
    """Clean what is not yet cleaned, and return the exit status."""
    out = out.resolve()
    sources, root = find_inputs(paths, out, filters)
    folder = out if root is None else out / REVIEW
    jobs = {
        str(job.source): job
        for job in _claim(sources, folder, recipe, root is not None)
    }
    if root is not None:
        describe_derivative(root, out)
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
            write_summary(out, folder, failed)
    print(
        f"{len(pending) - len(failed)} cleaned, {len(jobs) - len(pending)} "
        "already done, "
        f"{len(failed)} failed. Summary: {out / SUMMARY} and {PAGE}"
    )
    return 1 if failed else 0
