"""From files, folders and BIDS roots to a list of recordings."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import mne

from mne_smica._io.bids import DESCRIPTION, bids_root, entities, import_bids
from mne_smica._io.recordings import split_parts
from mne_smica._study.records import RECORD

_FILES = (
    ".fif",
    ".fif.gz",
    ".edf",
    ".bdf",
    ".gdf",
    ".vhdr",
    ".set",
    ".cnt",
    ".con",
    ".sqd",
    ".cdt",
    ".nxe",
    ".lay",
)
_FOLDERS = (".ds", ".mff", ".mefd")  # each is one recording
_NOT_RAW = ("derivatives", "sourcedata", "code")


def _is_recording(path: Path) -> bool:
    """Pass over a folder's other FIF files, and our own outputs."""
    name = path.name.lower()
    if (
        name.startswith(".")
        or not name.endswith(_FILES)
        or re.search(r"_clean[-_](raw|epo)(-\d+)?\.fif$", name)
    ):
        return False
    stem = re.sub(r"_clean[-_](raw|epo)$", "", path.stem)
    if stem != path.stem and path.with_name(stem + RECORD).exists():
        return False
    others = "ica|ave|cov|fwd|inv|trans|src|bem|sol|proj|eve|annot|head|fiducials|info"
    return not re.search(rf"[-_]({others})\.fif|_acq-crosstalk_", name)


def _walk(folder: Path, out: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in _FOLDERS or (
            not path.is_dir() and _is_recording(path)
        ):
            yield path
        elif (
            path.is_dir()
            and path.name[0] != "."
            and path.name not in _NOT_RAW
            and path.resolve() != out
        ):
            yield from _walk(path, out)


def _continuations(path: Path) -> list[Path]:
    """Return the further parts of a split FIF file. Like names alone do not tell."""
    if not split_parts(path):
        return []
    try:
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
    except Exception:  # epochs, or a damaged file, which its own job will report
        return split_parts(path) if "epo.fif" in path.name else []
    return [path.with_name(Path(name).name) for name in raw.filenames[1:]]


def _passes(path: Path, filters: dict[str, list[str] | None]) -> bool:
    own = entities(path)
    return all(
        wanted is None
        or own.get(key) in [value.removeprefix(f"{key}-") for value in wanted]
        for key, wanted in filters.items()
    )


def find_inputs(
    paths: Sequence[Path], out: Path, filters: dict[str, list[str] | None]
) -> tuple[list[Path], Path | None]:
    """Return the recordings, and the BIDS root if that is what was given."""
    sources, root = [], None
    for given in paths:
        if not given.is_dir() or given.suffix.lower() in _FOLDERS:
            # A link keeps its own name, as data sets in git-annex consist of links.
            sources.append(given.parent.resolve() / given.name)
            continue
        found = list(_walk(given.resolve(), out))
        if (given / DESCRIPTION).is_file():
            root = given.resolve()
            if len(paths) > 1 or root == out:
                raise ValueError(
                    f"{given} is a BIDS dataset. Give it alone, with an --out "
                    "of its own."
                )
            import_bids()
            found = [
                p
                for p in found
                if bids_root(p) == root
                and p.stem.endswith(p.parent.name)
                and entities(p)["sub"] != "emptyroom"
            ]
        if not found:
            raise ValueError(
                f"{given} holds no recording. Known endings are "
                f"{', '.join(_FILES + _FOLDERS)}."
            )
        sources += found
    later = {part for source in sources for part in _continuations(source)}
    sources = [
        p for p in dict.fromkeys(sources) if p not in later and _passes(p, filters)
    ]
    if not sources:
        raise ValueError(
            "No recording has that --subject, --session and --task in its name."
        )
    return sources, root
