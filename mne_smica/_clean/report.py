"""The HTML report on one recording."""

from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import mne

from mne_smica._ica.smica import SmicaICA
from mne_smica._io.atomic import atomic
from mne_smica._io.table import component_columns


def _components_table(ica: SmicaICA) -> str:
    columns = component_columns(ica._fitted, ica.labels_, ica.exclude)
    rows = [
        f"<tr><td>{index}</td><td>{columns['explained_variance'][index]:.1%}</td>"
        f"<td>{columns['peak_freq'][index]:.1f}</td>"
        f"<td>{escape(columns['labels'][index])}</td>"
        f"<td>{'removed' if index in ica.exclude else ''}</td></tr>"
        for index in range(ica.n_components_)
    ]
    head = (
        "<th>Component</th><th>Variance</th><th>Peak (Hz)</th><th>Labels</th><th></th>"
    )
    return f'<table class="table table-sm"><tr>{head}</tr>{"".join(rows)}</table>'


def write_report(
    path: Path, title: str, ica: SmicaICA, original: Any, cleaned: Any, notes: list[str]
) -> None:
    """Write the notes, the components and the effect of removing some."""
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    from mne_smica._viz.cleaning import plot_before_and_after

    report = mne.Report(title=escape(title), image_format="png", img_max_width=None)
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    report.add_html(f"<ul>{items}</ul>{ica._repr_html_()}", "Summary")
    report.add_html(_components_table(ica), "Components")
    figures = {
        "Before and after": plot_before_and_after(ica.info, original, cleaned),
        "Maps and spectra": ica.plot_spectra(show=False),
        "Sensor noise": ica.plot_noise(show=False),
        "Goodness of fit": ica.plot_fit(show=False),
    }
    for name, figure in figures.items():
        report.add_figure(figure, name)
        plt.close(figure)
    with atomic(path) as partial:
        report.save(partial, open_browser=False)
