"""Pieces of HTML. Every text that enters one is escaped here."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

MOST_TERMS = 20  # In one figure, which then still fits on a page.
MOST_ROWS = 40  # In the open. A longer table is folded away.
_WIDE = 7  # Columns, beyond which a table needs smaller type to fit a page.
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25 }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; break-after: avoid }
.scroll { overflow-x: auto }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; vertical-align: top; overflow-wrap: normal }
thead th { border-bottom: 1px solid #888; vertical-align: bottom }
tbody tr:nth-child(even) { background: #f5f5f5 }
.label { text-align: left }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1.2rem }
dt { font-weight: 600 } dd { margin: 0 }
h3 { font-size: 1rem; margin: 1.4rem 0 .2rem; break-after: avoid }
figure { margin: 1rem 0; break-inside: avoid }
figcaption { color: #555; font-size: .9rem; max-width: 40rem }
img { max-width: 100%; width: 40rem }
summary { cursor: pointer }
.lead { font-size: 1.15rem }
.warning { border-left: 4px solid #b2182b; background: #fbeff0; padding: .5rem .8rem }
.note { color: #555; font-size: .9rem }
td:not(.label) { white-space: nowrap }
.wide { font-size: .85rem } .wide th, .wide td { padding: .2rem .45rem }
@media (max-width: 34rem) { dl { display: block } dd { margin-bottom: .5rem } }
@media print {
  body { max-width: none; margin: 0; font-size: 10pt } .scroll { overflow: visible }
  .wide { font-size: 7.5pt } tr { break-inside: avoid } img { width: 32rem }
}
"""


def document(title: str, parts: Iterable[str]) -> str:
    """The whole page, whose policy forbids scripts and requests."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{element('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>",
            element("h1", title),
            *parts,
            "</body>\n</html>\n",
        ]
    )


def element(tag: str, text: object, style: str = "") -> str:
    """An element that holds text."""
    opening = f'{tag} class="{style}"' if style else tag
    return f"<{opening}>{escape(str(text))}</{tag}>"


def definitions(pairs: Iterable[tuple[str, str]]) -> str:
    """Labelled lines."""
    return "<dl>" + "".join(element("dt", a) + element("dd", b) for a, b in pairs) + "</dl>"


def table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> str:
    """A table whose first columns are labels and the rest numbers."""

    def line(tag: str, cells: Sequence[object]) -> str:
        parts = (element(tag, x, "label" if k < labels else "") for k, x in enumerate(cells))
        return f"<tr>{''.join(parts)}</tr>\n"

    head, body = line("th", header), "".join(line("td", row) for row in rows)
    style = "scroll wide" if len(header) > _WIDE else "scroll"
    return f'<div class="{style}"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def image(figure: Figure, description: str) -> str:
    """A Matplotlib figure, embedded, with its caption."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # The tables show any label for which no font is installed.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(buffer, format="png", dpi=160)
    data = base64.b64encode(buffer.getvalue()).decode()
    picture = f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'
    return f"<figure>{picture}{element('figcaption', description)}</figure>"


def fold(summary: str, body: str) -> str:
    """A long part that opens on a click."""
    return f"<details>{element('summary', summary)}{body}</details>"
