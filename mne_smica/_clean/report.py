"""The HTML report on one recording."""

import base64
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import matplotlib.pyplot as plt
import mne
import numpy as np

from mne_smica._clean.components import component_rows
from mne_smica._clean.log import CleaningLog
from mne_smica._clean.methods import methods_paragraph
from mne_smica._find.evidence import sensor_places
from mne_smica._ica.smica import SmicaICA
from mne_smica._io.table import component_columns
from mne_smica._recording.channels import channel_types
from mne_smica._recording.electrodes import with_named_positions
from mne_smica._viz.cleaning import plot_averages, plot_before_and_after
from mne_smica._viz.model import plot_noise
from mne_smica._viz.sketches import curve, scalp_maps

_STYLE = """<style>
.smica-card { border: 1px solid #bbb; border-left: 8px solid #bbb;
  margin: 6px 0; padding: 4px 8px }
.smica-removed { border-color: #c0392b; background: rgba(192, 57, 43, 0.07) }
.smica-removed .smica-state { color: #c0392b; font-weight: bold }
.smica-bar { position: sticky; top: 56px;
  background: var(--bs-body-bg, white); padding: 6px 0 }
</style>"""


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out cells that are HTML already."""
    head = "".join(f"<th>{name}</th>" for name in header)
    body = "".join(
        f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows
    )
    return f'<table class="table table-sm"><tr>{head}</tr>{body}</table>'


def _summary(log: CleaningLog, notes: Sequence[str]) -> str:
    doubts, readings = log._outcome.doubts, log._outcome.readings
    warnings = "".join(
        f'<div class="alert alert-warning">{escape(text)}</div>' for text in doubts
    )
    items = "".join(f"<li>{escape(note)}</li>" for note in notes if note not in doubts)
    rows = [
        (
            row["kind"],
            escape(row["found"]) or "not seen",
            ", ".join(map(str, row["removed"])) or "none",
            ", ".join(
                f"{r.kind} {r.left:.0%}" for r in readings if r.label == row["kind"]
            ),
        )
        for row in log._rows()
    ]
    table = html_table(("Kind", "In the channels", "Components removed", "Left"), rows)
    bad = f"<p>Bad channels found: {escape(', '.join(log.bad_channels)) or 'none'}.</p>"
    return f"{warnings}{table}{bad}<ul>{items}</ul>{log.ica._repr_html_()}"


def _maps(ica: SmicaICA) -> list[str]:
    """Draw each map on the first two sensor types that have places."""
    places, types = sensor_places(ica.info), channel_types(ica.info)
    drawn = []
    for kind in ("eeg", "csd", "mag", "grad"):
        rows = (types == kind) & np.isfinite(places[:, 0])
        if rows.sum() >= 4:
            maps = ica.patterns_[rows]
            drawn.append(
                scalp_maps(places[rows], np.abs(maps) if kind == "grad" else maps)
            )
    return ["".join(maps[k] for maps in drawn[:2]) for k in range(ica.n_components_)]


def _card(log: CleaningLog, index: int, scalp: str, variance: float) -> str:
    pictures, removed = log._outcome.pictures, index in log.ica.exclude
    found = [finding for finding in log.findings if finding.component == index]
    why = "; ".join(
        f"<b>{f.kind}</b>, score {f.score:.2f}: {escape(f.reason)}" for f in found
    )
    why = why or "no artifact was found"
    why += " <i>(changed on review)</i>" * (index in log._outcome.edits)
    freqs, (onset, course) = pictures.freqs, pictures.courses[index]
    shown = (freqs > 0) & (freqs <= max(log.ica.freqs_[-1], freqs[2]))
    power = pictures.source_spectra[index, shown] + 1e-300
    drawings = [
        scalp,
        curve(
            freqs[shown],
            np.log(power.clip(1e-6 * power.max())),
            "Log power",
            "Hz",
            170,
            log_x=True,
        ),
        curve(
            onset + np.arange(len(course)) / pictures.sfreq,
            course,
            "Time course",
            "s",
            420,
        ),
    ]
    for kind in sorted({finding.kind for finding in found} & set(pictures.averages)):
        average = pictures.averages[kind]
        drawings.append(
            curve(average.times, average.sources[index], average.title, "s", 130)
        )
    return (
        f'<div class="smica-card{" smica-removed" * removed}"><label><input '
        'type="checkbox" '
        f'data-component="{index}"{" checked" * removed}> Component {index}: <span '
        f'class="smica-state">{"REMOVED" if removed else "kept"}</span></label> '
        f"({variance:.1%} of the variance) {why}<div>{''.join(drawings)}</div></div>"
    )


def _components(log: CleaningLog, table_name: str) -> str:
    ica = log.ica
    variance = component_columns(ica._fitted, ica.labels_, ica.exclude)[
        "explained_variance"
    ]
    order = sorted(range(ica.n_components_), key=lambda index: index not in ica.exclude)
    maps = _maps(ica)
    script = files("mne_smica._clean").joinpath("review.js").read_text("utf-8")
    return (
        f'{_STYLE}<div id="smica-components" data-name="{escape(table_name)}" '
        f'data-rows="{escape(json.dumps(component_rows(log)))}"><div class="smica-bar">'
        '<button id="smica-save" class="btn btn-primary btn-sm">Save the '
        "table</button> "
        '<b id="smica-changed"></b> Tick what is to go, save the table over '
        f"<code>{escape(table_name)}</code>, and run the same command again.</div>"
        f"{''.join(_card(log, k, maps[k], variance[k]) for k in order)}</div>"
        f"<script>{script}</script>"
    )


def _figures(log: CleaningLog) -> Iterator[tuple[str, Any]]:
    ica, pictures = log.ica, log._outcome.pictures
    times = pictures.onset + np.arange(pictures.stretch.shape[2]) / pictures.sfreq
    yield (
        "Before and after",
        plot_before_and_after(
            ica.info, times, pictures.stretch, pictures.freqs, pictures.spectra
        ),
    )
    if pictures.averages:
        yield (
            "What is left",
            plot_averages(ica.info, [mean[:4] for mean in pictures.averages.values()]),
        )
    if ica._removal is not None:
        yield "When and where", ica.plot_removed(show=False)
    yield (
        "Sensor noise",
        plot_noise(ica._fitted, with_named_positions(ica.info), None, None, False),
    )


def make_report(
    log: CleaningLog,
    title: str,
    notes: Sequence[str] = (),
    table_name: str = "components.tsv",
) -> mne.Report:
    """Return the summary, the figures, the components and the methods."""
    report = mne.Report(title=escape(title), image_format="png", verbose="error")
    report.add_html(_summary(log, [*notes, *log.notes]), "Summary")
    for name, figure in _figures(log):
        # MNE would lay out and draw each figure twice more, to scale and compress it.
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=90, pil_kwargs={"compress_level": 2})
        plt.close(figure)
        source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        report.add_html(
            f'<img class="figure-img img-fluid" alt="{name}" src="{source}">', name
        )
    report.add_html(_components(log, table_name), "Components")
    report.add_html(f"<p>{escape(methods_paragraph(log))}</p>", "Methods")
    return report
