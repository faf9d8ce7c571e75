"""The diagnostics of a fit, which `Fit.diagnostics` returns."""

from collections.abc import Iterable
from inspect import signature
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pmfi.diagnostics import balance, imputations, missingness, overlap, stability, weights
from pmfi.diagnostics.convergence import convergence
from pmfi.diagnostics.stability import Step
from pmfi.effects.estimators import ESTIMANDS
from pmfi.errors import OptionError, require_choice, suggest
from pmfi.methods.fractional import Fractional
from pmfi.progress import progress_bar
from pmfi.record import EffectRequest
from pmfi.results import tables
from pmfi.results.estimation import Estimation
from pmfi.threads import single_thread

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = (
    "missingness",
    "balance",
    "overlap",
    "weights",
    "imputations",
    "overimputation",
    "convergence",
    "stability",
)


class Diagnostics:
    """Checks of a fit, each as a dataset and, through `plot`, as a figure.

    Where a check does not apply, its dataset is empty and `attrs["note"]` says why.
    """

    def __init__(self, estimation: Estimation) -> None:
        self._estimation, self._record = estimation, estimation.record
        self._refits: list[Step] | None = None

    def missingness(self) -> xr.Dataset:
        """What is missing, in unweighted rows of the whole table.

        By `pattern`, the commonest first: the columns `missing`, and its `rows` in each `arm`. By
        `column` and `arm`: `missing_rows` and `missing_share`.
        """
        return missingness.missingness(self._record.completed)

    def balance(self, estimand: str = "ate") -> xr.Dataset:
        """By `term`, before and after `weighting` for an estimand: `smd` and `variance_ratio`.

        Both compare treated with controls, and `average` has each arm's mean. Sampling weights
        count throughout, and missing values enter through their fractional weights.
        """
        require_choice("estimand", estimand, ESTIMANDS)
        return balance.balance(self._record.completed, estimand)

    def overlap(self, estimand: str = "ate") -> xr.Dataset:
        """By `arm`: the propensity's `quantiles`, and the `share` of the arm in each of its bins.

        Before and after `weighting` for an estimand: the `effective_size`, and the `largest_share`
        of the arm's weight that one row has. `extreme_share` is the share of the sample with a
        propensity outside `attrs["extreme_bounds"]`.
        """
        require_choice("estimand", estimand, ESTIMANDS)
        return overlap.overlap(self._record.completed, estimand)

    def weights(self) -> xr.Dataset:
        """By incomplete `unit`: its `points`, their `effective_size` and `largest_weight`.

        Random draws add `pareto_k`, which should be under 0.7.
        """
        return weights.weights(self._record.completed)

    def imputations(self) -> xr.Dataset:
        """Observed against imputed values, along `source`, with all their weights.

        Each numeric `column` has its `average`, `sd` and `quantiles`. Each level of another
        column is a `term` with a `share`.
        """
        return imputations.imputations(self._record.completed)

    def overimputation(self) -> xr.Dataset:
        """Observed values against what the model would have imputed, had they been missing.

        It has the variables of `imputations`, for a sample of rows that have each `column`. Under
        a right model the two sources agree, and a value's `rank` among its own imputations is
        uniform: by `arm`, each `rank_share` is near 0.1 and the `coverage` of central 90%
        intervals near 0.9. `outside` is the share imputed outside the observed range.
        """
        return self._estimation.overimputation().copy(deep=True)

    def convergence(self) -> xr.Dataset:
        """By `iteration`: the `log_likelihood`, and the `distance` left in standard errors.

        MI by NUTS adds each parameter's `r_hat` and `effective_size`. The attributes hold the
        method's own checks.
        """
        record, about = self._record, self._record.about
        return convergence(record.trace, about.converged, about.details, record.posterior)

    def stability(self, estimator: str = "aipw") -> xr.Dataset:
        """The average effect against the number of `imputations` for each incomplete row.

        MI pools its first imputations. FI is refitted: on the first of its random draws, or on
        coarser and finer quadrature. A loaded FI fit cannot do that.
        """
        about, completed = self._record.about, self._record.completed
        if not isinstance(estimator, str):
            raise OptionError(f"stability takes one estimator, such as 'aipw', not {estimator!r}.")
        df = self._estimation.arms(estimator, "ate", None, None, "sandwich", 0.95).df
        note = missingness.nothing_imputed(completed)
        steps: Iterable[Step] = ()
        if note is None and completed.kind == "mean":
            note = "Mean imputation has one value for each row, so there is nothing to vary."
        elif note is None and completed.kind == "imputations":
            steps = stability.first_imputations(self._estimation.estimates(EffectRequest()))
        elif note is None and about.method == "robust":
            note = "Robust FI's correction also covers its support, so there is nothing to vary."
        elif note is None:
            steps = self._refitted()
        counts, rows, pick = [], [], about.estimators.index(estimator)
        for count, estimates in steps:
            means, covariance = tables.arm_means(estimates, len(about.estimators))
            pooled = tables.effect_columns(
                means[:, 0, pick], covariance[:, 0, pick], "difference", df
            )
            counts.append(count)
            rows.append(tables.labelled(pooled, estimates, 0.95, test=False))
        if note is None and not rows:
            note = "The fit converged on no support, so there is no estimate to compare."
        elif len(rows) == 1 and completed.kind == "quadrature":
            note = "There is no other support to compare: its values are enumerated, or too many."
        names = [*rows[0]] if rows else ["estimate", "se", "lower", "upper"]
        attrs = {"estimator": estimator, "kind": completed.kind} | ({"note": note} if note else {})
        if len(completed.support.units):
            attrs["fitted"] = float(completed.support.counts.mean())  # type: ignore[assignment]
        columns = {name: ("imputations", np.array([row[name] for row in rows])) for name in names}
        return xr.Dataset(columns, {"imputations": counts}, attrs)

    def _refitted(self) -> list[Step]:
        if self._refits is None:
            live_model = self._estimation.live("refits on other supports")
            analysis = live_model.analysis
            assert isinstance(analysis, Fractional)
            with single_thread(), progress_bar(live_model.progress) as report:
                integrator, fitted = analysis.integrator(report), analysis.integrated
                self._refits = list(stability.refits(integrator, fitted, live_model.target))
        return self._refits

    def plot(self, kind: str, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Draw one check.

        Parameters
        ----------
        kind
            The name of another method of this class, such as `"balance"`.
        ax
            Axes to draw on. Without them, the figure is new and unknown to pyplot.
        options
            Those of that method. `"imputations"` and `"overimputation"` take `column=`.
        """
        from pmfi.plot import checks

        require_choice("kind", kind, KINDS)
        compute = getattr(self, kind)
        drawing = {"column": options.pop("column", None)} if "imputation" in kind else {}
        known = [*signature(compute).parameters, *drawing]
        for name in options:
            if name not in known:
                advice = suggest(name, known) if known else "It takes none."
                raise OptionError(f"The plot {kind!r} has no option {name!r}. {advice}")
        return getattr(checks, kind)(compute(**options), ax, **drawing)

    def __repr__(self) -> str:
        methods = ", ".join(f"{kind}()" for kind in KINDS)
        return f"pmfi diagnostics: {methods}.\nDraw one with plot(kind), such as plot('balance')."
