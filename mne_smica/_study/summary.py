"""One table and one page on every file that was ever sent to a folder."""

import csv
import os
from collections import Counter
from html import escape
from pathlib import Path
from urllib.parse import quote

from mne_smica._io.atomic import atomic
from mne_smica._io.text import as_text
from mne_smica._study.recording import REPORT
from mne_smica._study.records import RECORD, Record, load

SUMMARY, PAGE = "smica_summary.csv", "smica_summary.html"
_COLUMNS = (
    *("input", "status", "error", "n_channels", "n_components", "converged"),
    *(
        "eog",
        "ecg",
        "line",
        "outputs",
        "notes",
        "muscle",
        "ch_noise",
        "bad_channels",
        "left",
    ),
)
_HEAD = """<!DOCTYPE html><html lang="en"><meta charset="utf-8">
<title>Cleaning with SMICA</title>
<style>body { font: 14px sans-serif; margin: 2em } table { border-collapse: collapse }
td, th { border-bottom: 1px solid #ccc; padding: 5px 10px;
  text-align: left; vertical-align: top }
.failed { background: #fbdcd8 } .doubtful { background: #fff3cd }</style>
<h1>Cleaning with SMICA</h1>
"""


def _state(record: Record) -> str:
    if record.get("status") != "cleaned":
        return "failed" if record.get("status") == "failed" else "unfinished"
    doubtful = (
        record.get("doubts")
        or record.get("bad_channels")
        or not record.get("converged")
    )
    return "doubtful" if doubtful else "cleaned"


def _row(record: Record, out: Path, folder: Path) -> str:
    name = escape(Path(record.get("input", "")).name)
    for report in (n for n in record.get("outputs", ()) if n.endswith(REPORT)):
        link = quote(os.fsencode((folder / report).relative_to(out).as_posix()))
        name = f'<a href="./{link}" title="{escape(record["input"])}">{name}</a>'
    removed = (
        f"{len(record['removed'])} of {record['n_components']}"
        if "removed" in record
        else ""
    )
    lists = (record.get(key, ()) for key in ("left", "bad_channels"))
    texts = [
        _state(record),
        removed,
        *map(", ".join, lists),
        record.get("error") or " ".join(record.get("doubts", ())),
    ]
    cells = "".join(f"<td>{cell}</td>" for cell in [name, *map(escape, texts)])
    return f'<tr class="{_state(record)}">{cells}</tr>\n'


def write_summary(out: Path, folder: Path, unsaved: dict[Path, Record]) -> None:
    """Write both into ``out``, from the records in ``folder`` and some failed ones."""
    found = {path: load(path) for path in folder.glob(f"*{RECORD}")}
    records = [record for _, record in sorted({**found, **unsaved}.items()) if record]
    with (
        atomic(out / SUMMARY) as partial,
        partial.open(
            "w", newline="", encoding="utf-8-sig", errors="backslashreplace"
        ) as file,
    ):
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        writer.writerows([as_text(r.get(c, "")) for c in _COLUMNS] for r in records)
    order = "failed", "unfinished", "doubtful", "cleaned"
    records.sort(key=lambda r: (order.index(_state(r)), -len(r.get("doubts", ()))))
    counts = ", ".join(
        f"{n} {state}" for state, n in Counter(map(_state, records)).items()
    )
    head = "".join(
        f"<th>{name}</th>"
        for name in (
            "Recording",
            "State",
            "Removed",
            "Left",
            "Bad channels",
            "Warnings",
        )
    )
    rows = "".join(_row(record, out, folder) for record in records)
    with atomic(out / PAGE) as partial:
        page = f"{_HEAD}<p>{counts}</p><table><tr>{head}</tr>\n{rows}</table></html>"
        partial.write_text(page, "utf-8", "backslashreplace")
