"""Draw a label in any script for which a font is installed."""

from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def with_fonts(figure: "Figure") -> "Figure":
    """The figure, with further fonts for each text whose own lacks some of its letters."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    for text in (item for item in figure.findobj(Text) if not item.get_text().isascii()):
        own = _letters(str(font_manager.findfont(text.get_fontproperties())))
        lacking = {ord(letter) for letter in text.get_text() if not letter.isspace()} - own
        if families := [name for code in sorted(lacking) if (name := _family_with(code))]:
            text.set_fontfamily([*dict.fromkeys([*text.get_fontfamily(), *families])])
    return figure


@cache
def _letters(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    with suppress(OSError, RuntimeError):
        font = FT2Font(path)
        # A font of last resort has every letter, as a box.
        if font.scalable and "lastresort" not in font.family_name.replace(" ", "").lower():
            return frozenset(font.get_charmap())
    return frozenset()


@cache
def _family_with(code: int) -> str | None:
    from matplotlib import font_manager

    manager = font_manager.fontManager
    # Matplotlib's own list is as old as its first run.
    for path in sorted(font_manager.findSystemFonts(), key=lambda x: ("sans" not in x.lower(), x)):
        if code in _letters(path):
            if not any(entry.fname == path for entry in manager.ttflist):
                manager.addfont(path)
            return next(entry.name for entry in manager.ttflist if entry.fname == path)
    return None
