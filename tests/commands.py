"""Running the command, and reading what it wrote."""

import csv

from mne_smica._cli.main import main


def save(inst, path):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".fif":
        inst.save(path, overwrite=True, verbose="error")
    else:
        inst.export(path, verbose="error")
    return path


def command(out, *arguments):
    return main(["clean", *map(str, arguments), "--out", str(out)])


def summary(out):
    with (out / "smica_summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def stamps(out):
    return {
        p.name: p.stat().st_mtime_ns
        for p in out.iterdir()
        if p.is_file() and "summary" not in p.name
    }
