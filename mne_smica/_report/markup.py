"""Tables and figures as HTML."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import matplotlib.pyplot as plt


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out cells that are HTML already."""
    head = "".join(f"<th>{name}</th>" for name in header)
    body = "".join(
        f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows
    )
    return f'<table class="table table-sm"><tr>{head}</tr>{body}</table>'


def html_image(figure: Any, name: str) -> str:
    """Draw a figure once, and close it. MNE would draw it three times."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=90, pil_kwargs={"compress_level": 2})
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<img class="figure-img img-fluid" alt="{escape(name)}" src="{source}">'
