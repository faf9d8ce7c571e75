"""Pieces of HTML. Every text that enters one is escaped here."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

MOST_TERMS = 20  # In one figure, which then still fits on a page.
_LONG = 40  # Rows, beyond which a table scrolls on a screen. It is printed whole.
_WIDE = 7  # Columns, beyond which a table needs smaller type to fit a page.
# Word processors read a table's attributes, and little of a style sheet.
_RULES = 'border="1" frame="hsides" rules="groups" cellpadding="3"'
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25 }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; break-after: avoid }
.scroll { overflow-x: auto }
table { border-collapse: collapse; border-color: #888;
  margin: .8rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; vertical-align: top; overflow-wrap: normal }
thead th { vertical-align: bottom }
.scroll tbody td[align=left] { min-width: 6rem }
.lines th { padding-left: 0 } .lines td { overflow-wrap: anywhere }
h3 { font-size: 1rem; margin: 1.4rem 0 .2rem; break-after: avoid }
figure { margin: 1rem 0; break-inside: avoid }
figure p { margin: 0 }
figcaption { color: #555; font-size: .9rem; max-width: 40rem }
img { max-width: 100%; width: 40rem }
.reference { margin: .3rem 0 .3rem 1.5rem; text-indent: -1.5rem; font-size: .9rem }
.lead { font-size: 1.15rem }
.warning { border-left: 4px solid #b2182b; background: #fbeff0; padding: .5rem .8rem }
.note { color: #555; font-size: .9rem }
td[align=right] { white-space: nowrap }
.wide { font-size: .85rem } .wide th, .wide td { padding: .2rem .45rem }
@media screen { .long { max-height: 80vh; border: 1px solid #ccc } }
@media screen and (max-width: 34rem) {
  table, .wide { font-size: .75rem } th, td { padding: .2rem .25rem }
  .scroll tbody td[align=left] { min-width: 0 }
}
@media print {
  body { max-width: none; margin: 0; font-size: 10pt } .scroll { overflow: visible }
  .wide { font-size: 7.5pt } tr { break-inside: avoid } img { width: 32rem }
  .wide td[align=right] { white-space: normal } .wide th, .wide td { padding: .15rem .25rem }
  .scroll tbody td[align=left] { min-width: 0 } .note, figcaption, .reference { font-size: 9pt }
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
    """Labelled lines, as a table, which a word processor keeps in shape."""
    rows = "".join(f"<tr>{_cell('th', a, True)}{_cell('td', b, True)}</tr>\n" for a, b in pairs)
    return f'<table class="lines">{rows}</table>'


def table(header: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> str:
    """A table whose first columns are labels and the rest numbers."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(_cell(tag, x, k < labels) for k, x in enumerate(cells))}</tr>\n"

    lines = [line("td", row) for row in rows]
    head, body, style = line("th", header), "".join(lines), "scroll"
    if len(header) > _WIDE:
        style += " wide"
    if len(lines) > _LONG:
        style += " long"
    return (
        f'<div class="{style}"><table {_RULES}><thead>{head}</thead><tbody>{body}</tbody></table>'
        "</div>"
    )


def _cell(tag: str, text: object, is_label: bool) -> str:
    if is_label or tag == "th":
        return f'<{tag} align="{"left" if is_label else "right"}">{escape(str(text))}</{tag}>'
    return f'<td align="right">{escape(with_minus_signs(str(text)))}</td>'


def with_minus_signs(numbers: str) -> str:
    """Numbers with true minus signs, after which a line never breaks."""
    return numbers.replace("-", "−")


def image(figure: Figure, description: str) -> str:
    """A Matplotlib figure, embedded, with its caption."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # The tables show any label for which no font is installed.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(buffer, format="png", dpi=160)
    data = base64.b64encode(buffer.getvalue()).decode()
    picture = f'<img alt="{escape(description)}" width="600" src="data:image/png;base64,{data}">'
    # Word processors know no figures, but keep paragraphs apart.
    return f"<figure><p>{picture}</p><figcaption>{element('p', description)}</figcaption></figure>"
