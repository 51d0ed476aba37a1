"""One card for each component, on which a person can switch it."""

from html import escape

import numpy as np

from mne_smica._artifacts.evidence import sensor_places
from mne_smica._check.record import Cleaning
from mne_smica._ica.smica import SmicaICA
from mne_smica._io.table import component_columns
from mne_smica._recording.channels import channel_types
from mne_smica._report.components import component_rows
from mne_smica._report.forms import form
from mne_smica._viz.sketches import curve, scalp_maps

_STYLE = """<style>
.smica-card { border: 1px solid #bbb; border-left: 8px solid #bbb;
  margin: 6px 0; padding: 4px 8px }
.smica-removed { border-color: #c0392b; background: rgba(192, 57, 43, 0.07) }
.smica-removed .smica-state { color: #c0392b; font-weight: bold }
.smica-bar { position: sticky; top: 56px;
  background: var(--bs-body-bg, white); padding: 6px 0 }
</style>"""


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


def _card(cleaning: Cleaning, index: int, scalp: str, variance: float) -> str:
    pictures, removed = cleaning.pictures, index in cleaning.ica.exclude
    found = [finding for finding in cleaning.findings if finding.component == index]
    why = "; ".join(
        f"<b>{f.kind}</b>, score {f.score:.2f}: {escape(f.reason)}" for f in found
    )
    why = why or "no artifact was found"
    why += " <i>(changed on review)</i>" * (index in cleaning.edits.components)
    freqs, (onset, course) = pictures.freqs, pictures.courses[index]
    shown = (freqs > 0) & (freqs <= max(cleaning.ica.freqs_[-1], freqs[2]))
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


def component_cards(cleaning: Cleaning, stem: str) -> str:
    """Return the cards, the removed first."""
    ica = cleaning.ica
    variance = component_columns(ica._fitted, ica.labels_, ica.exclude)[
        "explained_variance"
    ]
    order = sorted(range(ica.n_components_), key=lambda index: index not in ica.exclude)
    maps = _maps(ica)
    cards = "".join(_card(cleaning, k, maps[k], variance[k]) for k in order)
    rows = component_rows(cleaning)
    return _STYLE + form("components", stem, rows, "Tick what is to go", cards)
