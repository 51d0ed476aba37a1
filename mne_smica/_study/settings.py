"""The settings of one run, with their exceptions for single subjects or files."""

import json
from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from mne_smica import __version__
from mne_smica._io.bids import entities
from mne_smica._study.recipe import Recipe

SETTINGS = "smica_settings.toml"  #: what each run writes
Options = dict[str, Any]  #: by the names of the flags, with underscores
RECIPE = tuple(one.name for one in fields(Recipe))  #: those that may have exceptions


@dataclass(frozen=True)
class Settings:
    """An exception for a file overrides that for its subject, and both the rest."""

    options: Options
    subjects: dict[str, Options] = field(default_factory=dict)
    files: dict[str, Options] = field(default_factory=dict)

    def exceptions(self, source: Path) -> dict[str, Options]:
        """Return those that hold for an input, by the headings of their sections."""
        subject = entities(source).get("sub")
        found = {
            f"subjects.{label}": options
            for label, options in self.subjects.items()
            if label.removeprefix("sub-") == subject
        }
        for pattern, options in self.files.items():
            if _matches(source, pattern):
                found[f"files.{pattern}"] = options
        return found

    def recipe(self, source: Path) -> Recipe:
        """Return the options for one input."""
        options = dict(self.options)
        for exception in self.exceptions(source).values():
            options |= exception
        return Recipe(**{key: options[key] for key in RECIPE if key in options})

    def unused(self, sources: list[Path]) -> list[str]:
        """Return the headings of the exceptions that hold for none of some inputs."""
        used = {heading for source in sources for heading in self.exceptions(source)}
        headings = [f"subjects.{key}" for key in self.subjects]
        return [
            h
            for h in headings + [f"files.{key}" for key in self.files]
            if h not in used
        ]

    def as_toml(self) -> str:
        """Return a file for ``--config`` that repeats the run, with defaults too."""
        lines = [f"# The settings of the last run, of mne-smica {__version__}."]
        lines += _lines(Recipe().options() | self.options)
        for table, exceptions in ("subjects", self.subjects), ("files", self.files):
            for key, options in exceptions.items():
                lines += ["", f"[{table}.{_value(key)}]", *_lines(options)]
        return "\n".join(lines) + "\n"


def _matches(source: Path, pattern: str) -> bool:
    """Tell whether a pattern's last part fits a name, and any before it the folders."""
    pattern = "/" + pattern.replace("\\", "/").removeprefix("./").lstrip("/")
    if source.as_posix().endswith(pattern):
        return True
    (folders, _, name), parent = pattern.rpartition("/"), source.parent.as_posix()
    # A star after a folder stands for the folders within it too.
    places = [f"*{folders}"] + [f"*{folders}/*"] * name.startswith("*")
    return fnmatchcase(source.name, name) and any(
        fnmatchcase(parent, p) for p in places
    )


def _value(value: Any) -> str:
    """Return a value in TOML, which for these is that of JSON."""
    return json.dumps(
        value, ensure_ascii=False, default=lambda path: str(path.absolute())
    )


def _lines(options: Options) -> list[str]:
    return [
        f"{key} = {_value(value)}"
        for key, value in options.items()
        if value is not None
    ]
