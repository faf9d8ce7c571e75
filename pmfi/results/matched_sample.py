"""Table 1 and the rows' weights after a matching, which a fit keeps with the matched effect."""

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.diagnostics.matches import Tally
from pmfi.diagnostics.table_one import table_one, unit_weights
from pmfi.errors import OptionError
from pmfi.record import Record

KEPT = ("table_one", "statistic_name", "statistic_arm", "propensity", "weight", "included")


def keep_sample(tally: Tally, estimand: str, method: str) -> dict[str, tuple]:
    """The variables that are `KEPT`."""
    table = table_one(tally.matched, estimand, None, method)
    weights = unit_weights(tally.matched, estimand, None)
    names, arms = (np.array(table.columns.get_level_values(k), dtype=str) for k in range(2))
    return {
        "table_one": (("term", "statistic"), table.to_numpy(float)),
        "statistic_name": ("statistic", names),
        "statistic_arm": ("statistic", arms),
        **{name: ("input_row", weights[name].to_numpy()) for name in ("propensity", "weight")},
        "included": ("input_row", tally.included),
    }


def has_sample(kept: xr.Dataset) -> bool:
    """Whether a kept matching has them. Those that pmfi 0.2.0 saved do not."""
    return "table_one" in kept


def _require_sample(kept: xr.Dataset) -> None:
    if not has_sample(kept):
        raise OptionError("This fit was saved without its matched sample. Fit again.")


def read_table_one(record: Record, kept: xr.Dataset) -> pd.DataFrame:
    """The result of `Fit.table_one`, whose weighted columns are those of the matched sample."""
    _require_sample(kept)
    estimand, completed = kept.attrs["estimand"], record.completed
    found = table_one(completed, estimand, None, record.about.method)
    names = zip(kept["statistic_name"].values, kept["statistic_arm"].values, strict=True)
    for (name, arm), line in zip(names, kept["table_one"].values.T, strict=True):
        if name.startswith("weighted_") or (name, arm) == ("smd", "after"):
            found[name, arm] = line
    sizes = kept["effective_size"].values[1].tolist()
    found.attrs["effective_size"] = dict(zip(completed.arms.labels, sizes, strict=True))
    found.attrs["matching"] = kept.attrs["matching"]
    return found


def read_weights(record: Record, kept: xr.Dataset) -> pd.DataFrame:
    """The result of `Fit.unit_weights` after a matching."""
    _require_sample(kept)
    lines = {name: kept[name].values.copy() for name in ("propensity", "weight")}
    found = pd.DataFrame(lines, record.completed.table.index.copy())
    found.attrs.update(estimand=kept.attrs["estimand"], matching=kept.attrs["matching"])
    return found
