"""One input: whether it is done, and replacing its outputs only by whole new ones."""

import glob
import json
import os
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock

from mne_smica._ica.smica import read_smica
from mne_smica._io.atomic import PARTIAL, atomic
from mne_smica._io.bids import REVIEW
from mne_smica._report.components import read_components
from mne_smica._study.recipe import Recipe
from mne_smica._study.recording import ENDINGS, MODEL, TABLE, Review, clean_recording
from mne_smica._study.records import RECORD, Record, digest, has_contents, load

LOCKS = ".smica-locks"


def lock(folder: Path, name: str) -> FileLock:
    """Return a lock that other commands on this folder respect."""
    (folder / LOCKS).mkdir(exist_ok=True)
    return FileLock(folder / LOCKS / name)


@dataclass(frozen=True)
class Job:
    """One input, and the start of its outputs' paths."""

    source: Path
    stem: Path
    recipe: Recipe
    bids: bool = False  #: the cleaned data go to a BIDS root above the stem's folder

    def path(self, ending: str) -> Path:
        """Return the path of one output."""
        return self.stem.with_name(self.stem.name + ending)

    def place(self) -> Record:
        """Return where the input lies, in itself and as seen from the outputs."""
        relative = None
        with suppress(ValueError):  # on another drive
            relative = os.path.relpath(self.source, self.stem.parent)
        return {"input": str(self.source), "relative": relative}

    def write(self, record: Record) -> Record:
        """Write this job's state."""
        record = {**record, **self.place()}
        with atomic(self.path(RECORD)) as partial:
            partial.write_text(json.dumps(record, indent=1), "utf-8")
        return record

    def last_good(self) -> Record:
        """Return the record of the outputs that are there. A failure keeps that."""
        record = load(self.path(RECORD))
        return record.get("kept", {}) if record.get("status") == "failed" else record

    def _is_current(self, record: Record) -> bool:
        return (
            "options" in record
            and self.recipe.matches(record["options"])
            and has_contents(record, self.source)
        )

    def is_done(self) -> bool:
        """Tell whether the same input, options and marks have been cleaned whole."""
        record, folder = self.last_good(), self.stem.parent
        if record.get("status") != "cleaned" or not self._is_current(record):
            return False
        for name in record["outputs"]:
            size = record.get("sizes", {}).get(name)
            if not (folder / name).is_file() or size not in (
                None,
                (folder / name).stat().st_size,
            ):
                return False
        try:
            return "removed" not in record or record["removed"] == read_components(
                self.path(TABLE), record["n_components"]
            )
        except ValueError:  # running the job will say what is wrong with the table
            return False

    def confirm(self) -> Record:
        """Bring the record of a finished job up to date, after a move or a failure."""
        record = self.last_good()
        return (
            record
            if {**record, **self.place()} == load(self.path(RECORD))
            else self.write(record)
        )

    def fail(self, cause: str) -> Record:
        """Record a failure, and keep what is known of the earlier outputs."""
        record = {
            "status": "failed",
            "error": cause,
            "kept": self.last_good(),
            **self.place(),
        }
        with suppress(OSError):  # the disk may be full
            self.write(record)
        return record

    def _review(self, record: Record) -> Review | None:
        """Return the saved fit and a person's marks, if these still hold."""
        if (
            "automatic" not in record
            or not self.path(TABLE).is_file()
            or not self._is_current(record)
        ):
            return None
        marked = set(read_components(self.path(TABLE), record["n_components"]))
        try:
            ica = read_smica(self.path(MODEL), verbose="error")
        except (OSError, ValueError):
            return None
        return Review(ica, {k: k in marked for k in marked ^ set(record["automatic"])})

    def _keep_edits(self, record: Record) -> list[str]:
        """Copy a table that a person has changed. Return a note if there was one."""
        table = self.path(TABLE)
        if not table.is_file() or digest(table) == record.get("table"):
            return []
        copies = (table.with_suffix(f".edited-{number}.tsv") for number in count(1))
        copy = next(path for path in copies if not path.exists())
        shutil.copy2(table, copy)
        return [
            "The components were fitted anew, so the edited marks no longer "
            f"hold. They are kept in {copy.name}."
        ]

    def _clean(self, staging: Path) -> Record:
        old, folder = self.last_good(), self.stem.parent
        review = self._review(old)
        inner = staging / REVIEW
        inner.mkdir()
        row = clean_recording(
            self.source,
            inner / self.stem.name,
            staging if self.bids else None,
            self.recipe,
            review,
        )
        moves = {os.path.relpath(path, inner): path for path in row["outputs"]}
        table = self.path(TABLE).name
        # A session's runs share their electrodes, and a person changes the table.
        own = [
            name
            for name in moves
            if not re.search(r"(components|electrodes|coordsystem)\.\w+$", name)
        ]
        row.update(
            outputs=list(moves),
            sizes={name: moves[name].stat().st_size for name in own},
            options=self.recipe.options(),
            automatic=old["automatic"] if review else row["removed"],
            table=old["table"] if review else digest(moves[table]),
        )
        if review:
            del moves[table]
        else:
            row["notes"] += self._keep_edits(old)
        self.write({**(old if review else {}), "status": "unfinished"})
        for name, path in moves.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(path, folder / name)
        for name in set(old.get("sizes") or old.get("outputs") or ()) - set(
            row["outputs"]
        ):
            if Path(name).name.startswith(
                self.stem.name
            ):  # such as the parts of a longer file
                (folder / name).unlink(missing_ok=True)
        return self.write(row)

    def run(self) -> Record:
        """Clean the file unless another command just has, and record how that went."""
        folder, prefix = self.stem.parent, PARTIAL.format(self.stem.name + RECORD)
        try:
            with lock(folder, self.stem.name + RECORD):
                if self.is_done():
                    return self.confirm()
                for ending in (*ENDINGS, RECORD):  # what a killed run left behind
                    for stale in folder.glob(
                        glob.escape(PARTIAL.format(self.stem.name + ending)) + "*"
                    ):
                        shutil.rmtree(stale)
                with TemporaryDirectory(prefix=prefix, dir=folder) as staging:
                    return self._clean(Path(staging))
        except Exception as error:  # whatever is wrong with one file, go on to the next
            return self.fail(str(error) or type(error).__name__)
