"""A result as one HTML page, which needs no other file, no script and no network."""

import base64
import html
import io
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from iqreg._version import __version__
from iqreg.report.tables import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 150
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; margin: 0 auto;
  max-width: 54rem; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.25 }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
.wide { overflow-x: auto }
table { font-size: 0.92rem; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th { border-bottom: 1px solid }
td[style*="right"] { white-space: nowrap }
.warning { padding: 0.5em 0.8em; border-left: 4px solid #D55E00; background: #FBECE0 }
figure { margin: 1.5rem 0 }
img { max-width: 100%; height: auto }
figcaption, footer, .notes { font-size: 0.9rem; color: #444 }
pre { white-space: pre-wrap; background: #f4f4f4; padding: 0.7rem }
summary { cursor: pointer; font-weight: 600; margin-top: 2rem }
@media (max-width: 36rem) {
  table { font-size: 0.72rem }
  td, th { padding: 0.15em 0.3em !important }
}
"""


class Plot(NamedTuple):
    caption: str
    draw: Callable[[], "Figure"]


class Page(NamedTuple):
    title: str
    summary: Report
    plots: Sequence[Plot]
    assumptions: Sequence[str]
    call: str | None  # None if an earlier release did not record it
    details: Report | None = None
    absent: str = ""  # why there are no plots


def _each(tag: str, texts: Sequence[str], attributes: str = "") -> str:
    return "\n".join(f"<{tag}{attributes}>{html.escape(text)}</{tag}>" for text in texts)


def _figure(plot: Plot) -> str:
    from matplotlib import pyplot as plt

    before, image = set(plt.get_fignums()), io.BytesIO()
    try:
        with plt.ioff():
            (figure := plot.draw()).savefig(
                image, format="png", dpi=_DPI, metadata={"Software": None}
            )
    except ValueError as refusal:
        return _each("p", [f"A plot is missing. {refusal}"])
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    source, caption = base64.b64encode(image.getvalue()).decode(), html.escape(plot.caption)
    return (
        f'<figure><img width="{100 * figure.get_figwidth():.0f}" alt="{caption}" '
        f'src="data:image/png;base64,{source}"><figcaption>{caption}</figcaption></figure>'
    )


def _tables(summary: Report) -> str:
    tables = "\n".join(f'<div class="wide">{table.as_html()}</div>' for table in summary.shown)
    return f'{tables}\n<ul class="notes">{_each("li", summary.plain_notes)}</ul>'


def render(page: Page) -> str:
    lead = page.summary.lead.splitlines()
    call = "<p>The release that saved this result did not record the call.</p>"
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        _each("title", [page.title]),
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        _each("h1", [page.title]),
        "<h2>Findings</h2>",
        _each("p", lead[:1], ' style="font-weight:600"'),
        _each("p", lead[1:]),
        _each("p", page.summary.warnings, ' class="warning"'),
        "<h2>Tables</h2>",
        _tables(page.summary),
        "<h2>Plots</h2>",
        *map(_figure, page.plots),
        _each("p", [page.absent] * bool(page.absent)),
        f"<h2>Assumptions</h2>\n<ul>{_each('li', page.assumptions)}</ul>",
        "<h2>The call</h2>",
        call if page.call is None else _each("pre", [page.call]),
    ]
    if page.details is not None:
        parts += ["<details><summary>Details</summary>", _tables(page.details), "</details>"]
    footer = f"<footer><p>Written by iqreg {__version__}.</p></footer>\n</body>\n</html>\n"
    return "\n".join([*filter(None, parts), footer])
