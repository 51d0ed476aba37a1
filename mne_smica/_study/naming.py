"""Giving each input a name for its outputs, which it keeps from run to run."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

from mne_smica._study.derivative import target_of
from mne_smica._study.job import Job
from mne_smica._study.recipe import Recipe
from mne_smica._study.recording import ENDINGS
from mne_smica._study.records import RECORD, Record, has_contents, load_all
from mne_smica._study.summary import SUMMARY


def _plain_name(source: Path) -> str:
    name = re.sub(r"(\.gz)?$", "", source.name, count=1, flags=re.I)
    return re.sub(r"[-_](raw|epo)$", "", Path(name).stem, flags=re.I)[:120]


def _owns(job: Job, record: Record, sources: set[str]) -> bool:
    """Tell whether a record is this input's, which may have been moved since."""
    old, place = record.get("input", ""), job.place()
    if old == place["input"]:
        return True
    if old in sources or Path(old).name != job.source.name:
        return False
    if place["relative"] is not None and record.get("relative") == place["relative"]:
        return True
    return not Path(old).exists() and has_contents(
        record.get("kept") or record, job.source
    )


def _with_targets(jobs: list[Job], root: Path, others: Iterable[Record]) -> list[Job]:
    """Give each its place in a derivative, with a hash of its name if that is taken."""
    plain = [str(target_of(job.source, root, job.recipe.desc)) for job in jobs]
    taken = [(record.get("kept") or record).get("target", "") for record in others]
    uses, placed = Counter(target.casefold() for target in plain + taken), []
    for job, target in zip(jobs, plain, strict=True):
        tag = sha256(os.fsencode(job.source.name)).hexdigest()[:8]
        tagged = str(
            target_of(job.source, root, job.recipe.desc.replace("none", "") + tag)
        )
        own = job.last_good().get("target")
        if own == tagged or (own != target and uses[target.casefold()] > 1):
            target = tagged
        placed.append(replace(job, target=target))
    return placed


def assign_names(
    recipes: Mapping[Path, Recipe], folder: Path, root: Path | None
) -> list[Job]:
    """Name outputs after their input, with a hash of its path if that name is taken."""
    sources = list(recipes)
    uses = Counter(_plain_name(source).casefold() for source in sources)
    records = {
        path.name.removesuffix(RECORD): record
        for path, record in load_all(folder).items()
    }
    jobs, given = [], set(map(str, sources))
    for source in sources:
        name = _plain_name(source)
        tag = sha256(os.fsencode(source)).hexdigest()[:8]
        job = Job(source, folder / name, recipes[source], root)
        like = [
            n for n in records if re.fullmatch(re.escape(name) + "(-[0-9a-f]{8})?", n)
        ]
        like.sort(key=lambda n: records[n].get("input") != str(source))
        taken = any(os.path.lexists(job.path(ending)) for ending in (*ENDINGS, RECORD))
        if own := next((n for n in like if _owns(job, records[n], given)), None):
            del records[name := own]
        elif taken or uses[name.casefold()] > 1:
            name = f"{name}-{tag}"
        jobs.append(replace(job, stem=folder / name))
    inputs = {source.resolve() for source in sources} | set(sources)
    written = {job.path(ending) for job in jobs for ending in (*ENDINGS, RECORD)}
    if clashes := sorted(inputs & (written | {folder / SUMMARY})):
        raise ValueError(
            f"{clashes[0]} is an input and would be overwritten. Choose another --out."
        )
    return jobs if root is None else _with_targets(jobs, root, records.values())
