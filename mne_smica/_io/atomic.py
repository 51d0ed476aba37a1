"""Files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL = ".partial-{}-"  #: starts the name of the folder in which a file is written
_FULL = "The disk may be full."


@contextmanager
def writing() -> Iterator[None]:
    """Add the likely cause to a failed write. NumPy and others give none."""
    try:
        yield
    except OSError as error:
        if type(error) is not OSError or _FULL in str(error):
            raise
        cause = f"Writing failed: {str(error.strerror or error).rstrip('.')}. {_FULL}"
        raise (
            OSError(error.errno, cause) if error.errno else OSError(cause)
        ) from error


@contextmanager
def scratch(parent: Path, prefix: str) -> Iterator[Path]:
    """Yield a new folder, and delete it afterwards.

    One from ``tempfile`` is private, and on Windows so is each file that leaves it.
    """
    folder = parent / f"{prefix}{secrets.token_hex(4)}"
    with writing():
        folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a place to write to. What is written there takes ``path`` only when whole.

    The further parts of a split FIF file move first.
    """
    with scratch(path.parent, PARTIAL.format(path.name)) as folder, writing():
        yield folder / path.name
        for written in sorted(folder.iterdir(), key=lambda p: p.name == path.name):
            os.replace(written, path.with_name(written.name))
