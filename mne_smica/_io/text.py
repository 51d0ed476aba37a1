"""Tables of text, as people and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path
from typing import Any


def read_text(path: Path, exact: bool = False) -> str:
    """Decode by the byte-order mark, else as UTF-8, else as Western Windows text.

    Unless it is to be ``exact``, a space that does not break counts as a plain one.
    """
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:200]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    text = re.sub(r"\r+\n?", "\n", text).strip("\x1a\0")
    return text if exact else text.replace("\xa0", " ")


def _delimited(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Split a table. A cell in quotes may hold a line break, but no further rows."""
    options: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": True}
    lines, rows, start = text.split("\n"), [], 0
    while start < len(lines):
        reader = csv.reader(
            (f"{lines[k]}\n" for k in range(start, len(lines))), **options
        )
        row, count = next(reader), reader.line_num
        if any(
            "\n" in cell and (delimiter in cell or cell[-1] == "\n") for cell in row
        ):
            # Its quote was a stray one, and so is a character like any other.
            row, count = lines[start].split(delimiter), 1
        rows.append((start + count, row))
        start += count
    return rows


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Return the number and the cells of each line that holds anything."""
    text = read_text(path)
    lines = [line for line in text.splitlines() if line.strip()]
    common = [d for d in "\t;|," if sum(d in line for line in lines) > len(lines) / 2]
    if common:
        rows = _delimited(text, common[0])
    else:
        rows = [
            (number, line.split()) for number, line in enumerate(text.splitlines(), 1)
        ]
    rows = [
        (number, [cell.strip().strip("\"'").strip() for cell in row])
        for number, row in rows
    ]
    return [(number, row) for number, row in rows if any(row)]


def as_text(value: Any) -> str:
    """Return one line that a spreadsheet will not take for a formula."""
    text = "; ".join(map(str, value)) if isinstance(value, list) else str(value)
    text = re.sub(r"[\t\r\n]", " ", text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
