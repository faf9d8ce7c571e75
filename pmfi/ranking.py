"""Rank several models of one table by an information criterion, with the effect under each."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmfi.effects.options import EffectOptions
from pmfi.errors import ModelError, OptionError, listing, require_choice
from pmfi.results.fit import Fit

_CRITERIA = ("aic", "bic")


def rank(
    fits: Mapping[str, Fit], estimator: str = "aipw", *, criterion: str = "aic", **options: Any
) -> xr.Dataset:
    """Rank models of the same columns of one table, and show the effect under each.

    Args:
        fits: FI fits, by your own labels.
        estimator: As in `Fit.effect`.
        criterion: `"aic"` or `"bic"`.
        **options: Those of `Fit.effect`, such as `estimand` and `scale`.

    Returns:
        A dataset over `model`, best first. It has `log_likelihood`, `parameters`, the criterion,
        its `difference` from the best, the standard error `difference_se` of that over samples of
        rows, and the variables of `Fit.effect`.

    Raises:
        ModelError: The likelihoods are not of the same values, so they cannot be compared.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> plain = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> heavy = pmfi.Model.from_columns(
        ...     "A", "Y", ["x1", "x2", "x3"], families={"Y": "student_t(nu=3)"}
        ... )
        >>> fits = {"t": pmfi.fit(heavy, data, seed=1), "normal": pmfi.fit(plain, data, seed=1)}
        >>> pmfi.rank(fits).difference.round().to_series().to_dict()
        {'normal': 0.0, 't': 26.0}
    """
    require_choice("criterion", criterion, _CRITERIA)
    if not (isinstance(fits, Mapping) and fits and all(isinstance(x, Fit) for x in fits.values())):
        raise OptionError("Give rank a dictionary from labels to the results of pmfi.fit.")
    found = {label: fit.likelihood for label, fit in fits.items()}
    _require_comparable(found)
    order = sorted(found, key=lambda label: float(found[label][criterion]))
    best, rows = found[order[0]], []
    for label in order:
        own = found[label]
        gaps = 2 * (best["by_row"] - own["by_row"]).to_numpy()
        if groups := [item["group"].values for item in (best, own) if "group" in item]:
            gaps = np.bincount(groups[0], gaps)
        row = own[["log_likelihood", "parameters", criterion]].assign(
            difference=own[criterion] - best[criterion],
            difference_se=np.sqrt(len(gaps)) * gaps.std(ddof=1),
        )
        rows.append(row.drop_attrs().merge(fits[label].effect(estimator, **options)))
    result = xr.concat(rows, "model", data_vars="all", join="exact")
    attrs = fits[order[0]].effect(estimator, **options).attrs
    result.attrs = {name: attrs[name] for name in ("estimand", "scale", "variance", "level")}
    asked = EffectOptions.of(options)
    result["warnings"] = "model", ["\n".join(fits[x]._estimation.warnings(asked)) for x in order]
    return result.assign_coords(model=order).assign_attrs(criterion=criterion)


def _require_comparable(found: Mapping[str, xr.Dataset]) -> None:
    modelled = {label: json.loads(item.attrs["modelled"]) for label, item in found.items()}
    first = next(iter(found))
    theirs = modelled[first]["columns"]
    for label, item in modelled.items():
        ours, pair = item["columns"], f"{first!r} and {label!r}"
        if item["unnormalised"]:
            raise ModelError(
                f"In {label!r} the density of {listing(item['unnormalised'])} does not integrate "
                "to one, so its likelihood cannot be ranked. Keep every constant in a custom logp."
            )
        if (sizes := (found[first].sizes["row"], found[label].sizes["row"]))[0] != sizes[1]:
            raise ModelError(
                f"{pair} were fitted to other rows: {sizes[0]:,} and {sizes[1]:,}. Fit every model "
                "to the same table."
            )
        if apart := sorted(ours.keys() ^ theirs.keys()):
            raise ModelError(
                f"Only one of {pair} models {listing(apart)}, so their likelihoods are of other "
                "data. Give the same columns a distribution in each."
            )
        if apart := [name for name in ours if ours[name]["masses"] != theirs[name]["masses"]]:
            raise ModelError(
                f"Some values of {listing(apart)} have a probability in one of {pair}, and in the "
                "other a density or no value. Fit the same rows, by families that are both "
                "discrete, or both continuous with the same point masses."
            )
        if apart := [name for name in ours if ours[name]["values"] != theirs[name]["values"]]:
            raise ModelError(
                f"{pair} were fitted to other values of {listing(apart)}. Fit the same rows in the "
                "same order, and use a family such as lognormal in place of a transformed column."
            )
        if item.get("baseline") != modelled[first].get("baseline"):
            raise ModelError(
                f"{pair} have other times or other kinds of baseline hazard, whose steps the "
                "criterion does not count. Rank models that differ only in their terms."
            )
        if item["contrast"] != modelled[first]["contrast"]:
            raise ModelError(
                f"{pair} estimate other effects. Give them the same treatment and outcome, with "
                "the same treated= and event=."
            )
