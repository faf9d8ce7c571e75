"""The flags and the exports of matching."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

import pmfi
from pmfi.cli.flags import EffectFlags, OutputFlags
from pmfi.cli.lists import split
from pmfi.effects.matching.options import MATCHING, VARIANCE
from pmfi.effects.options import AnyEstimator
from pmfi.errors import OptionError
from pmfi.results.matching import matching_of


def with_matching_options(names: list[str], flags: EffectFlags) -> list[AnyEstimator]:
    """The estimators, with matching's own flags given to it."""
    exact = None if flags.exact is None else split("--exact", flags.exact)
    options: dict[str, Any] = {"ratio": flags.ratio, "caliper": flags.caliper, "exact": exact}
    options["distance"] = flags.distance
    given = {name: value for name, value in options.items() if value is not None}
    if given and MATCHING not in names:
        raise OptionError(f"--{min(given)} is an option of matching. Add --estimator matching.")
    return [pmfi.Matching(**given) if name == MATCHING else name for name in names]


def require_matches(outputs: OutputFlags, estimators: Sequence[AnyEstimator]) -> None:
    """Raise if matches are to be written, and none are made."""
    if outputs.export_matches is not None and not any(map(matching_of, estimators)):
        raise OptionError("--export-matches needs a matching. Add --estimator matching.")


def label_matched(rows: pd.DataFrame, effects: pd.DataFrame) -> None:
    """Give any matched rows among the tidy effects their own variance and their matching."""
    if "matching" in effects.attrs:
        matched = rows["estimator"] == MATCHING
        rows.loc[matched, "variance"] = VARIANCE
        rows["matching"] = [effects.attrs["matching"] if row else "" for row in matched]
