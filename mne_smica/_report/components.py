"""The table of components for review, in the columns of MNE-BIDS-Pipeline."""

import csv
import re
from pathlib import Path

from mne_smica._check.record import Cleaning
from mne_smica._io.text import as_text, read_rows
from mne_smica._kinds.table import KINDS

_STATUS = {"bad": True, "good": False}


def component_rows(cleaning: Cleaning) -> list[dict[str, str]]:
    """Return one row for each component."""
    rows = []
    for index in range(cleaning.ica.n_components_):
        found = [finding for finding in cleaning.findings if finding.component == index]
        reasons = "; ".join(f"{finding.kind}: {finding.reason}" for finding in found)
        edited = index in cleaning.edits
        row = {
            "component": index,
            "type": "ica",
            "description": "Independent Component",
            "status": "bad" if index in cleaning.ica.exclude else "good",
            "status_description": reasons or "n/a",
            "annotate_method": "manual" if edited else "mne-smica",
            "annotate_author": "n/a",
            "ic_type": KINDS[found[0].label].ic_type if found else "n/a",
            "score": f"{found[0].score:.2f}" if found else "n/a",
        }
        rows.append({name: as_text(value) for name, value in row.items()})
    return rows


def write_components(path: Path, cleaning: Cleaning) -> None:
    """Write the table."""
    rows = component_rows(cleaning)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(
            file, list(rows[0]), delimiter="\t", lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(rows)


def read_components(path: Path, n_components: int) -> list[int]:
    """Return the components whose status is bad, or say what is wrong."""
    rows = [(number, [cell.lower() for cell in row]) for number, row in read_rows(path)]
    heads = [
        i for i, (_, row) in enumerate(rows) if {"component", "status"} <= set(row)
    ]
    if not heads:
        raise ValueError(
            f"{path} has no columns 'component' and 'status'. Restore them, or "
            "delete the file."
        )
    columns = [rows[heads[0]][1].index(name) for name in ("component", "status")]
    status: dict[int, bool] = {}
    for number, row in rows[heads[0] + 1 :]:
        index, word = (row[i] if i < len(row) else "" for i in columns)
        match = re.fullmatch(r"(\d+)([.,]0*)?", index)
        if not match or word not in _STATUS or int(match[1]) in status:
            raise ValueError(
                f"{path}, line {number}: expected a new component and 'good' or 'bad', "
                f"got {index!r} and {word!r}. Correct that line."
            )
        status[int(match[1])] = _STATUS[word]
    if wrong := sorted(set(status) ^ set(range(n_components))):
        raise ValueError(
            f"{path} needs one row for each of {n_components} components, and differs "
            f"in {wrong}. Correct it, or delete it to get the automatic marks."
        )
    return sorted(index for index, bad in status.items() if bad)
