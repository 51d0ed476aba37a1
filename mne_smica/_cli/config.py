"""Reading ``--config``. Each value is checked as its flag would be."""

import tomllib
from argparse import Action, ArgumentTypeError
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from mne_smica._io.text import read_text
from mne_smica._study.settings import RECIPE, Options, Settings

_EXCEPTIONS = ("subjects", "files")


def _refuse(where: str, key: str, known: Collection[str]) -> ValueError:
    nearest = get_close_matches(key, known, 1, 0)[0]
    return ValueError(
        f"{where}: there is no setting {key!r}. Did you mean {nearest!r}?"
    )


def _convert(action: Action, value: Any, folder: Path) -> Any:
    """Return what the flag would give. Paths count from the file's own folder."""
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError(f"must be true or false, without quotes, got {value!r}")
        return value
    items = value if isinstance(value, list) else [value]
    if not items or not all(type(item) in (str, int, float) for item in items):
        raise ValueError(f"must be a text, a number or a list of them, got {value!r}")
    if action.dest == "inputs":
        return [folder / Path(str(item)).expanduser() for item in items]
    if len(items) > 1 and action.metavar != "A,B":
        raise ValueError(f"takes one value, got {value!r}")
    text = ",".join(map(str, items))
    if action.dest == "out" or (action.dest == "montage" and (folder / text).is_file()):
        text = str(folder / Path(text).expanduser())
    converted = action.type(text) if callable(action.type) else text
    if action.choices and converted not in action.choices:
        raise ValueError(f"must be one of {', '.join(action.choices)}, got {text!r}")
    return converted


def _options(
    table: dict[str, Any], actions: Mapping[str, Action], where: str, folder: Path
) -> Options:
    options = {}
    for key, value in table.items():
        name = key.lower().lstrip("-").replace("-", "_")
        if name not in actions or isinstance(value, dict):
            raise _refuse(
                where, key, _EXCEPTIONS if isinstance(value, dict) else actions
            )
        if name in options:
            raise ValueError(f"{where}: {name} is given twice. Delete one.")
        try:
            options[name] = _convert(actions[name], value, folder)
        except (ArgumentTypeError, ValueError) as error:
            raise ValueError(f"{where}: {key} {error}.") from None
    return options


def read_config(path: Path, actions: Mapping[str, Action], flags: Options) -> Settings:
    """Return the settings of a file, with some flags overriding all of it."""
    try:
        top = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is no valid TOML: {error}. Put each text in straight quotes, and "
            "write paths with / and decimals with a point."
        ) from None
    folder, own = path.absolute().parent, {name: actions[name] for name in RECIPE}
    exceptions: list[dict[str, Options]] = []
    for heading in _EXCEPTIONS:
        tables = top.pop(heading, {})
        if not isinstance(tables, dict) or not all(
            isinstance(t, dict) for t in tables.values()
        ):
            instead = "subject" if heading == "subjects" else "inputs"
            raise ValueError(
                f'{path}: {heading} holds exceptions, as under [{heading}."01"]'
                f". To choose the recordings, use {instead!r}."
            )
        exceptions.append({})
        for key, table in tables.items():
            where = f"{path}, [{heading}.{key}]"
            if any(isinstance(value, dict) for value in table.values()):
                raise ValueError(f"{where}: put a name with a point into quotes.")
            if misplaced := sorted(set(table) & set(actions) - set(own)):
                raise ValueError(
                    f"{where}: {misplaced[0]} holds for all. Move it to the top."
                )
            options = _options(table, own, where, folder)
            exceptions[-1][key] = {k: v for k, v in options.items() if k not in flags}
    options = _options(top, actions, str(path), folder)
    if {"jobs", "dask"} & set(flags):  # either replaces the other
        options = {k: v for k, v in options.items() if k not in ("jobs", "dask")}
    return Settings(options | flags, exceptions[0], exceptions[1])
