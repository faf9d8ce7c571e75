"""Write docs/offered.md from the table of what is offered: `python tests/offered/page.py`."""

import re
from pathlib import Path

from pmfi.offered.features import SPELLINGS
from pmfi.offered.refusals import REFUSALS, UNNAMED

PAGE = Path(__file__).parents[2] / "docs" / "offered.md"
OPENING = """\
# What goes with what

The methods, kinds of outcome, designs and estimators go together, except for the pairs below. Each
raises an error with its remedy. `fit`, `compare`, `sensitivity`, `rehearse`, a `Study` and the
command line check before they fit anything, as far as the arguments and the table tell. What a
feature needs of the data or of a formula is on that feature's page.

A study in which only some methods and estimators go together still runs. It warns at the start, and
marks the others as failed. The page is made from `pmfi/offered/refusals.py`.

The rows name fractional imputation (FI), multiple imputation (MI) and targeted maximum likelihood
estimation (TMLE). The [glossary](glossary.md) has the other terms.
"""
SPELLINGS_OPENING = """\
## What counts as each

A formula's terms, such as `as.numeric()` of an ordered category, go with everything.
"""


def cell(features):
    text = "; ".join(feature.label for feature in features)
    return text[0].upper() + text[1:]


def markdown():
    lines = [OPENING]
    for heading, refusals in REFUSALS.items():
        lines += [
            f"## {heading}\n",
            "| This | Does not go with | Why, and what to do |",
            "|---|---|---|",
        ]
        for (these, those), reason in refusals.items():
            reason = re.sub(r"[\w.]+\([^()]*[=,][^()]*\)", r"`\g<0>`", reason.format(**UNNAMED))
            lines.append(f"| {cell(these)} | {cell(those)} | {reason} |")
        lines.append("")
    lines += [SPELLINGS_OPENING, "| This | Includes |", "|---|---|"]
    for feature, spellings in SPELLINGS.items():
        text = "; ".join(spellings).replace("|", "\\|")
        lines.append(f"| {cell(feature)} | {text[0].upper()}{text[1:]} |")
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    PAGE.write_text(markdown(), "utf-8")
