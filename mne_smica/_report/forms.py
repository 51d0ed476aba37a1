"""The parts of a report in which a person corrects channels and stretches."""

import json
from html import escape
from importlib.resources import files

from mne.defaults import DEFAULTS

from mne_smica._check.record import Cleaning
from mne_smica._report.tables import STRETCHES, Rows, channel_rows, stretch_rows
from mne_smica._viz.sketches import traces

#: The ending of each table's file.
TABLES = {
    "components": "_components.tsv",
    "channels": "_bad-channels.tsv",
    "stretches": "_stretches.tsv",
}


def form(table: str, stem: str, rows: Rows, advice: str, body: str) -> str:
    """Wrap the controls of one table, with a button that saves it."""
    name = escape(stem + TABLES[table])
    button = "smica-save" + f"-{table}" * (table != "components")
    return (
        f'<div id="smica-{table}" data-name="{name}" '
        f'data-rows="{escape(json.dumps(rows))}"><div class="smica-bar">'
        f'<button id="{button}" class="btn btn-primary btn-sm">Save the table</button> '
        f'<b class="smica-changed"></b> {advice}, save the table over '
        f"<code>{name}</code>, and run the same command again.</div>{body}</div>"
    )


def script() -> str:
    """Return what makes the forms work. It has to come after them all."""
    code = files("mne_smica._report").joinpath("review.js").read_text("utf-8")
    return f"<script>{code}</script>"


def channel_form(cleaning: Cleaning, stem: str) -> str:
    """Return a box to tick for each channel."""
    rows = channel_rows(cleaning)
    boxes = "".join(
        f'<label class="me-3" title="{escape(row["status_description"])}"><input '
        f'type="checkbox" data-channel="{index}"> {escape(name)}</label> '
        for index, (name, row) in enumerate(zip(cleaning.channels, rows, strict=True))
    )
    return form("channels", stem, rows, "Tick the bad channels", boxes)


def stretch_form(cleaning: Cleaning, stem: str) -> str:
    """Return the list of stretches, which the script fills, and a form for more."""
    clock = cleaning.clock
    names = "".join(f"<option>{escape(name)}</option>" for name in cleaning.channels)
    number = 'type="number" min="0" step="any" required style="width:7em"'
    header = "".join(f"<th>{column}</th>" for column in STRETCHES[:-1])
    epochs = f" Epochs of {clock.length / clock.sfreq:g} s lie end to end."
    body = (
        f'<table class="table table-sm"><thead><tr>{header}</tr></thead><tbody></tbody>'
        f'</table><form data-fit="{cleaning.fit}">From <input name="onset" {number} '
        f'max="{clock.n_times / clock.sfreq}"> s, for <input name="duration" '
        f'{number}> s, on <select name="channel"><option value="n/a">'
        f"all channels</option>{names}"
        '</select> <button class="btn btn-secondary btn-sm">Add a stretch</button>'
        f"{epochs * (not clock.is_raw)}</form>"
    )
    advice = "Set a stretch to bad, good, or restore to put back what was removed"
    return form("stretches", stem, stretch_rows(cleaning), advice, body)


def removals(cleaning: Cleaning) -> str:
    """Return the largest removals as traces, each with a box that puts it back."""
    parts, sfreq = [], cleaning.clock.sfreq
    for (start, stop), kind, names, versions, is_brain_like in cleaning.exhibits.traces:
        scale, unit = (
            DEFAULTS["scalings"].get(kind, 1),
            DEFAULTS["units"].get(kind, "AU"),
        )
        caption = f"{(stop - start) / sfreq:.2g} s from {cleaning.clock.words(start)}"
        caption += ": <b>looks like the brain</b>" * is_brain_like
        parts.append(
            f'<div class="d-inline-block m-2">{caption} <label class="ms-3"><input '
            f'type="checkbox" data-onset="{start / sfreq:.3f}" data-duration="'
            f'{(stop - start) / sfreq:.3f}"> put back</label><br>'
            f"{traces(names, scale * versions, unit)}</div>"
        )
    legend = (
        "<p>On 1-30 Hz: before in red, and after in the color of the text. What you "
        "put back goes into the table of stretches below.</p>"
    )
    return legend + "".join(parts) if parts else "<p>Nothing notable was removed.</p>"
