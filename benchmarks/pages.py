"""Put measured figures in their places in the docs.

A place is `<!--topic.name-->`, then the figure or the table, then `<!--/-->`.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.store import ROOT

PLACE = re.compile(r"<!--(?P<topic>\w+)\.(?P<name>\w+)-->(?P<text>.*?)<!--/-->", re.S)


def list_pages() -> list[Path]:
    """Every page that may hold a figure."""
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def write_figures(topic: str, figures: Mapping[str, str], pages: Sequence[Path]) -> None:
    """Fill each of a topic's places. Nothing is written unless the places and the figures agree."""
    texts = {page: page.read_text("utf-8") for page in pages}
    places = [place for text in texts.values() for place in PLACE.finditer(text)]
    names = {place["name"] for place in places if place["topic"] == topic}
    if names != figures.keys():
        raise ValueError(
            f"In {topic}, these places have no figure: {sorted(names - figures.keys())}. These "
            f"figures have no place: {sorted(figures.keys() - names)}."
        )

    def fill(place: re.Match[str]) -> str:
        if place["topic"] != topic:
            return place[0]
        text = figures[place["name"]]
        margin = "\n\n" if "\n" in text else ""
        return f"<!--{topic}.{place['name']}-->{margin}{text}{margin}<!--/-->"

    for page, text in texts.items():
        if (filled := PLACE.sub(fill, text)) != text:
            page.write_text(filled, "utf-8")
