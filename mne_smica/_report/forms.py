"""The parts of a report in which a person corrects channels and stretches."""

import json
from html import escape
from importlib.resources import files
from uuid import uuid4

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
        f'<b class="smica-changed" role="status"></b> {advice}, save the table over '
        f"<code>{name}</code>, and run the same command again.</div>{body}</div>"
    )


def script() -> str:
    """Return what makes the forms work. It has to come after them all."""
    code = files("mne_smica._report").joinpath("review.js").read_text("utf-8")
    # The browser keeps a person's edits under this name, which no other report has.
    return f'<script data-report="{uuid4().hex}">{code}</script>'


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
    # A field of the type "number" would drop a comma or a colon without a word.
    time = 'type="text" inputmode="decimal" autocomplete="off" style="width:6em"'
    header = "".join(f"<th>{column}</th>" for column in (*STRETCHES[:-1], ""))
    epochs = f" Epochs of {clock.length / clock.sfreq:g} s lie end to end."
    body = (
        f'<table class="table table-sm"><thead><tr>{header}</tr></thead><tbody></tbody>'
        f'</table><form data-fit="{cleaning.fit}" '
        f'data-seconds="{clock.n_times / clock.sfreq}"><label>From <input name="onset" '
        f'{time}> s,</label> <label>for <input name="duration" {time}> s,</label> '
        '<label>on <select name="channel"><option value="n/a">all channels</option>'
        f'{names}</select></label> <button class="btn btn-secondary btn-sm">Add a '
        f"stretch</button>{epochs * (not clock.is_raw)}"
        '<p class="text-danger" role="alert"></p></form>'
    )
    advice = "Set a stretch to bad, good, or restore to put back what was removed"
    return form("stretches", stem, stretch_rows(cleaning), advice, body)


def removals(cleaning: Cleaning) -> str:
    """Return the largest removals as traces, each with a box that puts it back."""
    parts, sfreq = [], cleaning.clock.sfreq
    for one in cleaning.exhibits.traces:
        (start, stop), kind, clock = one.span, one.kind, cleaning.clock
        first = start % clock.length
        times = first / sfreq, (first + stop - start) / sfreq
        scale, unit = (
            DEFAULTS["scalings"].get(kind, 1),
            DEFAULTS["units"].get(kind, "AU"),
        )
        caption = f"At {clock.words(start)}, most by {one.taken_by}."
        caption += " <b>It looks like the brain.</b>" * one.is_brain_like
        parts.append(
            f'<div class="d-inline-block m-2" style="max-width:420px">{caption} '
            "<label><input "
            f'type="checkbox" data-onset="{start / sfreq:.3f}" data-duration="'
            f'{(stop - start) / sfreq:.3f}"> put back</label><br>'
            f"{traces(one.names, scale * one.versions, unit, times)}</div>"
        )
    legend = (
        "<p>On 1-30 Hz: before in red, and after in the color of the text. What you "
        "put back goes into the table of stretches below.</p>"
    )
    return legend + "".join(parts) if parts else "<p>Nothing notable was removed.</p>"
