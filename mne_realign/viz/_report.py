"""Self-contained reports, in which names from files stay text."""

import io
from base64 import b64encode
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import mne

from ..io._files import PathLike, atomic_write


class Section(NamedTuple):
    """What a report shows of one recording."""

    title: str
    facts: Mapping[str, str]
    figures: Mapping[str, bytes]  # PNG images by title


def to_png(figure: Any) -> bytes:
    """Render a matplotlib Figure or a pyvista Plotter, and close it."""
    buffer = io.BytesIO()
    if isinstance(figure, plt.Figure):
        figure.savefig(buffer, format="png", dpi=100)
        plt.close(figure)
    else:
        plt.imsave(buffer, figure.screenshot(), format="png")
        figure.close()
    return buffer.getvalue()


def write_report(
    fname: PathLike,
    title: str,
    sections: Sequence[Section],
    *,
    overview: Sequence[Sequence[str]] = (),
    overwrite: bool,
) -> None:
    """Write an ``mne.Report``. ``overview`` is a table with a header row."""
    report = mne.Report(title=title, image_format="png", verbose=False)
    if overview:
        report.add_html(_table(overview[1:], overview[0]), "Overview", tags="overview")
    for section in sections:
        # MNE escapes titles, and takes HTML as it is.
        where = {"section": section.title, "tags": "recording"}
        report.add_html(_table(list(section.facts.items())), "Summary", **where)
        for name, png in section.figures.items():
            report.add_html(_image(png, name), name, **where)
    with atomic_write(fname, overwrite=overwrite) as scratch:
        html = scratch.with_suffix(".html")  # MNE chooses the format by the ending
        report.save(html, open_browser=False, verbose=False)
        html.replace(scratch)


def _table(rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(c)}</{tag}>" for c in cells) + "</tr>"

    body = (line(header, "th") if header else "") + "".join(line(r, "td") for r in rows)
    table = f'<table class="table table-sm">{body}</table>'
    return f'<div class="table-responsive">{table}</div>'


def _image(png: bytes, name: str) -> str:
    source = "data:image/png;base64," + b64encode(png).decode()
    return (
        f'<img class="img-fluid d-block mx-auto" alt="{escape(name)}" src="{source}">'
    )
