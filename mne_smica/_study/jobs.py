"""Cleaning many files: their output names, what is left to do, and the summary."""

import csv
import glob
import json
import os
import re
import shutil
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import asdict, dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from tqdm import tqdm

from mne_smica._io.atomic import PARTIAL, atomic
from mne_smica._io.recordings import companions
from mne_smica._study.recording import ENDINGS, Recipe, clean_recording

_RECORD = "_smica.json"  # claims a name for an input, and says when it is done
_SUMMARY = "smica_summary.csv"
_COLUMNS = (
    *("input", "status", "error", "n_channels", "n_components", "converged"),
    *("eog", "ecg", "line", "outputs", "notes"),
)


def _load(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


@dataclass(frozen=True)
class Job:
    """One input, and the start of its outputs' paths."""

    source: Path
    stem: Path
    recipe: Recipe

    def path(self, ending: str) -> Path:
        """Return the path of one output."""
        return self.stem.with_name(self.stem.name + ending)

    def identity(self) -> dict[str, Any]:
        """Return what makes earlier outputs stale if it changes."""
        parts = [self.source, *companions(self.source)]
        stats = [path.stat() for path in parts if path.exists()]
        return {
            "input": str(self.source),
            "stamp": [[stat.st_size, stat.st_mtime_ns] for stat in stats],
            "options": asdict(self.recipe),
        }

    def is_done(self) -> bool:
        """Tell whether the same input and options have been cleaned to the end."""
        record = _load(self.path(_RECORD))
        return (
            record.get("status") == "cleaned"
            and all(record.get(key) == value for key, value in self.identity().items())
            and all(self.stem.with_name(name).is_file() for name in record["outputs"])
        )

    def record(self, row: dict[str, Any]) -> dict[str, Any]:
        """Write this job's state."""
        with atomic(self.path(_RECORD)) as partial:
            partial.write_text(json.dumps(row, indent=1), "utf-8")
        return row

    def run(self) -> dict[str, Any]:
        """Clean the file, and record how that went."""
        identity = self.identity()
        for ending in (*ENDINGS, _RECORD):  # what a killed run left behind
            prefix = PARTIAL.format(self.stem.name + ending)
            for folder in self.stem.parent.glob(glob.escape(prefix) + "*"):
                shutil.rmtree(folder)
        self.record({**identity, "status": "unfinished"})
        for ending in ENDINGS:  # outputs of other options must not pass for new ones
            self.path(ending).unlink(missing_ok=True)
        return self.record(
            {**identity, **clean_recording(self.source, self.stem, self.recipe)}
        )


def _plain_name(source: Path) -> str:
    name = re.sub(r"(\.gz)?$", "", source.name, count=1, flags=re.I)
    return re.sub(r"[-_](raw|epo)$", "", Path(name).stem, flags=re.I)[:120]


def _assign_names(sources: Sequence[Path], out: Path, recipe: Recipe) -> list[Job]:
    """Name outputs after their input, with a hash of its path if that name is taken."""
    uses = Counter(_plain_name(source).casefold() for source in sources)
    inputs, jobs = {source.resolve() for source in sources} | set(sources), []
    for source in sources:
        name = _plain_name(source)
        digest = sha256(os.fsencode(source)).hexdigest()[:8]
        plain, hashed = (
            Job(source, out / n, recipe) for n in (name, f"{name}-{digest}")
        )
        taken = any(
            os.path.lexists(plain.path(ending)) for ending in (*ENDINGS, _RECORD)
        )
        is_ours = _load(plain.path(_RECORD)).get("input") == str(source)
        is_free = (
            not taken
            and uses[name.casefold()] == 1
            and not hashed.path(_RECORD).exists()
        )
        jobs.append(plain if is_ours or is_free else hashed)
    written = {job.path(ending) for job in jobs for ending in (*ENDINGS, _RECORD)}
    if clashes := sorted(inputs & (written | {out / _SUMMARY})):
        raise ValueError(
            f"{clashes[0]} is an input and would be overwritten. Choose another --out."
        )
    return jobs


def _on_dask(jobs: Sequence[Job], address: str) -> Iterator[dict[str, Any]]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ImportError("--dask needs Dask: pip install distributed") from None
    with Client(address, timeout=30) as client:
        # The jobs go inside their bound methods, where Dask leaves them as they are.
        futures = {client.submit(job.run, pure=False): job for job in jobs}
        for future in as_completed(futures):
            try:
                yield future.result()
            except Exception as error:  # the worker died, or cannot reach the files
                job = futures[future]
                yield job.record(
                    {**job.identity(), "status": "failed", "error": str(error)}
                )


def _on_joblib(jobs: Sequence[Job], n_jobs: int) -> Iterator[dict[str, Any]]:
    try:
        parallel = Parallel(n_jobs, return_as="generator_unordered")
        yield from parallel(delayed(job.run)() for job in jobs)
    except BrokenExecutor as error:
        raise OSError(
            "A worker was killed, probably for want of memory. Run the command again "
            "with fewer --jobs, and it will resume."
        ) from error


def _cell(value: Any) -> str:
    """Return text that a spreadsheet will not take for a formula."""
    text = "; ".join(map(str, value)) if isinstance(value, list) else str(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _write_summary(out: Path) -> None:
    """Tabulate every file that has been sent to this folder, in any run."""
    records = [_load(path) for path in sorted(out.glob(f"*{_RECORD}"))]
    with (
        atomic(out / _SUMMARY) as partial,
        partial.open(
            "w", newline="", encoding="utf-8-sig", errors="backslashreplace"
        ) as file,
    ):
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        writer.writerows([_cell(r.get(c, "")) for c in _COLUMNS] for r in records if r)


def _say(text: str) -> None:
    """Print above the progress bar, with no control codes from names in files."""
    tqdm.write("".join(c if c.isprintable() else " " for c in text), file=sys.stderr)


def clean_study(
    files: Sequence[Path], out: Path, recipe: Recipe, n_jobs: int, dask: str | None
) -> int:
    """Clean what is not yet cleaned, and return the exit status."""
    # A link keeps its own name, as data sets in git-annex consist of links.
    sources = list(dict.fromkeys(path.parent.resolve() / path.name for path in files))
    out = out.resolve()
    jobs = _assign_names(sources, out, recipe)
    out.mkdir(parents=True, exist_ok=True)
    pending, n_failed = [job for job in jobs if not job.is_done()], 0
    rows = _on_joblib(pending, n_jobs) if dask is None else _on_dask(pending, dask)
    try:
        for row in tqdm(
            rows, "Cleaning", len(pending), unit="file", disable=not pending
        ):
            for note in row.get("notes", []):
                _say(f"{Path(row['input']).name}: {note}")
            if row["status"] != "cleaned":
                n_failed += 1
                _say(f"FAILED {row['input']}: {row['error']}")
    finally:
        _write_summary(out)
    print(
        f"{len(pending) - n_failed} cleaned, {len(jobs) - len(pending)} already done, "
        f"{n_failed} failed. Summary: {out / _SUMMARY}"
    )
    return 1 if n_failed else 0
