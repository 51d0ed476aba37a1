"""One table and one page on every file that was ever sent to a folder."""

import csv
import io
from pathlib import Path

import numpy as np

from mne_smica._check.quality import NUMBERS
from mne_smica._io.atomic import atomic
from mne_smica._io.text import as_text
from mne_smica._study.page import study_page
from mne_smica._study.recording import PAGE
from mne_smica._study.records import Record, number, reasons, say, state, version

SUMMARY = "smica_summary.csv"
_COLUMNS = (
    *("input", "status", "error", "n_channels", "n_components", "converged"),
    *("eog", "ecg", "line", "outputs", "notes", "muscle", "ch_noise"),
    *("bad_channels", "left", "marked_channels"),
)


def _row(record: Record) -> dict[str, str]:
    cells = {column: record.get(column, "") for column in _COLUMNS}
    cells |= {"state": state(record), "reasons": reasons(record)}
    for key in NUMBERS:
        cells[key] = f"{value:.6g}" if np.isfinite(value := number(record, key)) else ""
    cells["version"] = version(record)
    return {column: as_text(value) for column, value in cells.items()}


def write_summary(out: Path, folder: Path, records: list[Record]) -> None:
    """Write both into ``out``, from the records of the outputs in ``folder``."""
    table = io.StringIO()
    writer = csv.DictWriter(table, list(_row({})))
    writer.writeheader()
    writer.writerows(map(_row, records))
    texts = {
        SUMMARY: "\ufeff" + table.getvalue(),
        PAGE: study_page(records, out, folder),
    }
    for name, text in texts.items():
        try:
            with atomic(out / name) as partial:
                partial.write_text(text, "utf-8", "backslashreplace", newline="")
        except PermissionError:  # Windows replaces no file that a spreadsheet has open.
            say(f"{name} is open elsewhere and out of date. Close it, and run again.")
