"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

PARTIAL = ".partial-{}-"  #: starts the name of the folder in which a file is written


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a place to write to. What is written there takes ``path`` only when whole.

    The further parts of a split FIF file move first.
    """
    with TemporaryDirectory(
        prefix=PARTIAL.format(path.name), dir=path.parent
    ) as folder:
        yield Path(folder, path.name)
        for written in sorted(
            Path(folder).iterdir(), key=lambda p: p.name == path.name
        ):
            os.replace(written, path.with_name(written.name))
