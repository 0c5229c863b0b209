"""Self-contained HTML reports, in which names from files stay text."""

from __future__ import annotations

import io
from base64 import b64encode
from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, NamedTuple

import matplotlib.pyplot as plt
import mne
from matplotlib.figure import Figure

from ..io._files import PathLike, atomic_write

if TYPE_CHECKING:
    from pyvista import Plotter

# Bootstrap's colour for each outcome, in the order in which they need attention.
COLORS = {
    "failed": "danger",
    "bad": "danger",
    "check": "warning",
    "good": "success",
    "not judged": "secondary",
}


class Html(str):
    """Markup that is safe already. All other text is escaped on its way to a page."""


class Section(NamedTuple):
    """What a report shows of one recording."""

    title: str
    facts: Mapping[str, str]
    figures: Mapping[str, bytes]  # PNG images by title


def to_png(figure: Figure | Plotter) -> bytes:
    """Render a matplotlib Figure or a pyvista Plotter, and close it."""
    buffer = io.BytesIO()
    if isinstance(figure, Figure):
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
    banner: Html | None = None,
    overview: Sequence[Sequence[str]] = (),
    overwrite: bool,
) -> None:
    """Write facts and figures. ``overview`` is a table with a header row."""
    report = new_report(title)
    if banner:
        report.add_html(banner, "Verdict", tags="verdict")
    if overview:
        report.add_html(table(overview[1:], overview[0]), "Overview", tags="overview")
    for section in sections:
        summary = table(list(section.facts.items()))
        add_section(report, section.title, summary, section.figures, "recording")
    save_report(report, fname, overwrite)


def new_report(title: str) -> mne.Report:
    """Start an empty report."""
    return mne.Report(title=title, image_format="png", verbose=False)


def add_section(
    report: mne.Report,
    title: str,
    summary: Html,
    figures: Mapping[str, bytes],
    tag: str,
) -> None:
    """Add one recording. MNE escapes the titles, and takes HTML as it is."""
    report.add_html(summary, "Summary", section=title, tags=tag)
    for name, png in figures.items():
        report.add_html(image(png, name), name, section=title, tags=tag)


def save_report(report: mne.Report, fname: PathLike, overwrite: bool) -> None:
    """Write a report atomically."""
    with atomic_write(fname, overwrite=overwrite) as scratch:
        html = scratch.with_suffix(".html")  # MNE chooses the format by the ending
        report.save(html, open_browser=False, verbose=False)
        html.replace(scratch)


def join(*parts: str) -> Html:
    """Put text and markup one after another."""
    return Html("".join(p if isinstance(p, Html) else escape(p) for p in parts))


def element(name: str, *parts: str, css: str = "", **attributes: str) -> Html:
    """Wrap text and markup in a tag, with Bootstrap's classes ``css``."""
    attributes |= {"class": css} if css else {}
    listed = "".join(f' {key}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{listed}>{join(*parts)}</{name}>")


def bullets(texts: Sequence[str]) -> Html:
    """Return a list, or nothing if there are no items."""
    items = (element("li", text) for text in texts)
    return element("ul", *items, css="mb-0") if texts else Html()


def verdict_banner(
    verdict: str, heading: str, reasons: Sequence[str] = (), *more: str
) -> Html:
    """Return a box in the verdict's colour, with a list of reasons and what follows."""
    title = element("h4", heading, css="alert-heading")
    css = f"alert alert-{COLORS[verdict]}"
    return element("div", title, bullets(reasons), *more, css=css)


def table(rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> Html:
    """Return a table that scrolls sideways if it must."""

    def line(cells: Sequence[str], tag: str) -> Html:
        return element("tr", *(element(tag, cell) for cell in cells))

    lines = [line(header, "th")] * bool(header) + [line(row, "td") for row in rows]
    whole = element("table", *lines, css="table table-sm")
    return element("div", whole, css="table-responsive")


def image(png: bytes, name: str) -> Html:
    """Embed a PNG image."""
    source = "data:image/png;base64," + b64encode(png).decode()
    return Html(
        f'<img class="img-fluid d-block mx-auto" alt="{escape(name)}" src="{source}">'
    )
