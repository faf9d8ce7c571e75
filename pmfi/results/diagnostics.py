"""The diagnostics of a fit, which `Fit.diagnostics` returns."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from inspect import signature
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pmfi.data.treatment import CONTROL, TREATED
from pmfi.diagnostics import imputations, missingness, stability, weights
from pmfi.diagnostics.convergence import convergence
from pmfi.diagnostics.doses.density import NOT_A_DOSE
from pmfi.diagnostics.hazards import NOT_TIMED
from pmfi.diagnostics.learners import NOT_LEARNED
from pmfi.diagnostics.stability import Trial
from pmfi.effects.contrasts import contrasts
from pmfi.effects.options import AnyEstimator, EffectOptions
from pmfi.effects.targeting import TMLE
from pmfi.errors import OptionError, require_choice, suggest
from pmfi.methods.fractional import FractionalFit
from pmfi.offered.features import Feature
from pmfi.results import tables
from pmfi.results.estimation import Estimation
from pmfi.results.matching import balance_after_matching

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = (
    "missingness",
    "balance",
    "overlap",
    "density",
    "weights",
    "imputations",
    "overimputation",
    "hazards",
    "learners",
    "convergence",
    "stability",
)


class Diagnostics:
    """Checks of a fit, each as a dataset and, through `plot`, as a figure.

    Where a check does not apply, its dataset is empty and `attrs["note"]` says why.
    """

    def __init__(self, estimation: Estimation) -> None:
        self._estimation, self._record = estimation, estimation.record
        self._refits: dict[tuple[Hashable, ...], list[Trial]] = {}

    def missingness(self) -> xr.Dataset:
        """What is missing, in unweighted rows of the whole table.

        Returns:
            By `pattern`, the commonest first: the columns `missing`, and its `rows` in each `arm`.
            By `column` and `arm`: `missing_rows` and `missing_share`. A dose's arms are its thirds.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> found = fit.diagnostics.missingness()
            >>> found.missing_rows.sel(column="x2").to_series().to_dict()
            {'control': 248, 'treated': 101}
        """
        return missingness.missingness(self._estimation.treatment.by_arm)

    def balance(
        self,
        estimand: str = "ate",
        *,
        treated: Hashable = None,
        matching: AnyEstimator | None = None,
    ) -> xr.Dataset:
        """How alike the arms are in each confounder, before and after weighting.

        Sampling weights count throughout. Missing values enter through their fractional weights.

        Args:
            estimand: The population to weight to, as in `Fit.effect`.
            treated: As in `Fit.effect`.
            matching: `"matching"` or a `Matching`, for the balance after it in place of weighting.
                This adds each arm's `rows`, `unmatched` rows and `effective_size`.

        Returns:
            By `term` and `weighting`: the `smd` and `variance_ratio` of treated against controls,
            and each arm's `average`. With several arms they are those of the least alike two, and
            `pair_smd` has every `pair`. A dose has instead each term's `correlation` with it,
            and the `se` that this would have if the two were unrelated.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> abs(fit.diagnostics.balance().smd).max("term").to_series().round(2).to_dict()
            {'before': 0.25, 'after': 0.0}
        """
        if matching is not None:
            options = EffectOptions(estimand, treated=treated)
            return balance_after_matching(self._estimation, matching, options)
        return self._estimation.treatment.balance(*self._estimation.population(estimand, treated))

    def overlap(self, estimand: str = "ate", *, treated: Hashable = None) -> xr.Dataset:
        """How far the arms' propensities overlap, and what weighting costs in sample size.

        Args:
            estimand: The population to weight to, as in `Fit.effect`.
            treated: As in `Fit.effect`.

        Returns:
            By `arm`: the propensity's `quantiles`, and the arm's `share` and `weighted_share` in
            each of its bins.
            Before and after `weighting`: the `effective_size`, and the `largest_share` of the arm's
            weight that one row has. `extreme_share` is the share of the sample with a propensity
            outside `attrs["extreme_bounds"]`. With several arms, `chance_of` says whose propensity
            it is, and the bounds are each one's least.
            A dose has no arms. Its histogram is by `dose`, with the `unlikely_share` of the rows
            that have under a hundredth of the usual chance of each. Its `mean_weight` should be 1.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> fit.diagnostics.overlap().effective_size.dims
            ('weighting', 'arm')
        """
        return self._estimation.treatment.overlap(*self._estimation.population(estimand, treated))

    def density(self) -> xr.Dataset:
        """For a dose, whether its model has the right shape and the right spread.

        Each dose has a score, which is standard normal under a right model of any family.

        Returns:
            The scores' `skewness` and `excess_kurtosis`, which should be near 0, and the `score` at
            each `probability`. By `kind` of unit, their `spread`, which should be near 1, in so
            many effective `rows`. By `dose`, the `unlikely_share` of `overlap`.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("x1", "Y", ["x3"], dose=True)
            >>> fit = pmfi.fit(model, pmfi.datasets.simulate(seed=1), seed=1)
            >>> print(f"{fit.diagnostics.density().spread.mean():.1f}")
            1.0
        """
        found = self._record.checks.get("density", xr.Dataset(attrs={"note": NOT_A_DOSE}))
        return found.copy(deep=True)

    def weights(self) -> xr.Dataset:
        """How evenly the fractional weights are spread in each incomplete row.

        Returns:
            By incomplete `unit`: its `points`, their `effective_size` and `largest_weight`. Random
            draws add `pareto_k`, which should be under 0.7.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> fit.diagnostics.weights().points.max().item()
            5
        """
        return weights.weights(self._record.completed)

    def imputations(self) -> xr.Dataset:
        """Observed against imputed values, with all their weights.

        Returns:
            Along `source`: the `average`, `sd` and `quantiles` of each numeric `column`. Each level
            of another column is a `term` with a `share`.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> found = fit.diagnostics.imputations()
            >>> found.average.sel(column="x2").to_series().round(1).to_dict()
            {'observed': 1.0, 'imputed': -0.1}
        """
        return imputations.imputations(self._record.completed)

    def overimputation(self) -> xr.Dataset:
        """Observed values against what the model would have imputed, had they been missing.

        Under a right model the two agree, and a value's rank among its own imputations is uniform.

        Returns:
            The variables of `imputations`, for a sample of rows that have each `column`. By `arm`,
            each `rank_share` should be near 0.1 and the `coverage` of central 90% intervals near
            0.9. `outside` is the share imputed outside the observed range.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> fit.diagnostics.overimputation().coverage.round(1).values.tolist()
            [[0.9, 0.9]]
        """
        return self._estimation.overimputation().copy(deep=True)

    def hazards(self) -> xr.Dataset:
        """For a time to an event, whether each term's hazard ratio is constant over time.

        Returns:
            By `term`: the `trend` of its log hazard ratio in standard errors, and its `p_value`.

        Example:
            >>> import pmfi
            >>> data = pmfi.datasets.simulate_survival(500, seed=1)
            >>> model = pmfi.Model.from_columns("A", "status", ["x1", "x2"], time="years", event=1)
            >>> pmfi.fit(model, data, seed=1).diagnostics.hazards().term.values.tolist()
            ['A', 'x1', 'x2']
        """
        found = self._record.checks.get("hazards", xr.Dataset(attrs={"note": NOT_TIMED}))
        return found.copy(deep=True)

    def learners(self) -> xr.Dataset:
        """How well each learner predicts out of fold, and what it predicted.

        Returns:
            By `model` and `learner`, beside a linear model and a constant: the `loss`, which is the
            log loss or for a number the squared error, and the share of the constant's that is
            `explained`. By `row`: its `fold` in each `repeat`, its `propensity` and its outcome's
            `mean` in each `arm`, and the share of it whose propensity is `bounded` at the `floor`.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(300, seed=1, full=True)
            >>> fit = pmfi.fit(model, data, "robust", learners=pmfi.Learners(), seed=1)
            >>> found = fit.diagnostics.learners()
            >>> print(f"{found.explained.sel(model='outcome', learner='learner'):.1f}")
            0.9
        """
        found = self._record.checks.get("learners", xr.Dataset(attrs={"note": NOT_LEARNED}))
        return found.copy(deep=True)

    def convergence(self) -> xr.Dataset:
        """Whether the search for the maximum ended, and whether MI's chains mixed.

        Returns:
            By `iteration`: the `log_likelihood`, and the `distance` left in standard errors. MI by
            NUTS adds each parameter's `r_hat` and `effective_size`. The attributes hold the
            method's own checks.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> fit.diagnostics.convergence().converged.item()
            True
        """
        record, about = self._record, self._record.about
        return convergence(record.trace, about.converged, about.details, record.posterior)

    def stability(self, estimator: str = "aipw") -> xr.Dataset:
        """The average effect against the number of `imputations` for each incomplete row.

        MI pools its first imputations. FI is refitted: on the first of its random draws, or on
        coarser and finer quadrature. A loaded FI fit cannot do that.

        Args:
            estimator: The one estimator to follow.

        Returns:
            The `estimate`, `se`, `lower` and `upper` along `imputations`.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, pmfi.MI(5, sampler="laplace"), seed=1)
            >>> fit.diagnostics.stability().imputations.values.tolist()
            [2, 3, 4, 5]
        """
        about, completed = self._record.about, self._record.completed
        if not isinstance(estimator, str):
            raise OptionError(f"stability takes one estimator, such as 'aipw', not {estimator!r}.")
        options = EffectOptions()
        names = self._estimation.estimators(estimator, options)
        require_choice("estimator", estimator, [*about.estimators, TMLE])
        whole = self._estimation.arm_means(options, names)
        note = missingness.explain_no_imputation(completed)
        steps: Iterable[Trial] = ()
        if note is None and completed.kind == "mean":
            note = "Mean imputation has one value for each row, so there is nothing to vary."
        elif note is None and completed.kind == "imputations":
            steps = stability.first_imputations(whole)
        elif note is None and about.method == "robust":
            note = "Robust FI's correction also covers its support, so there is nothing to vary."
        elif note is None and Feature.RANDOM_EFFECTS in self._estimation.features:
            note = "With random effects, see the fit's integration error."
        elif note is None:
            steps = self._refit(whole.labels["estimator"])
        counts, rows, df = [], [], self._estimation.df(whole.estimates)
        for count, found in steps:
            # The check follows the last time, and the first arm after the reference.
            places = found.places(names)[0, 0, -1]
            effects = contrasts(found.estimates, places[TREATED], places[CONTROL], options.scale)
            pooled = effects.pool(df)
            counts.append(count)
            rows.append(tables.make_columns(pooled, found.estimates, options.level, test=False))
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

    def _refit(self, estimators: Sequence[Hashable]) -> list[Trial]:
        if (key := tuple(estimators)) not in self._refits:
            live_model = self._estimation.live("refits on other supports")
            analysis = live_model.result.analysis
            assert isinstance(analysis, FractionalFit)
            target = replace(live_model.result.target, estimators=list(map(str, estimators)))
            with live_model.use_resources() as report:
                integrator, fitted = analysis.integrator(report), analysis.integrated
                self._refits[key] = list(stability.refits(integrator, fitted, target))
        return self._refits[key]

    def plot(self, kind: str, ax: "Axes | None" = None, **options: AnyEstimator | None) -> "Figure":
        """Draw one check.

        Args:
            kind: The name of another method of this class, such as `"balance"`.
            ax: Axes to draw on. Without them, the figure is new and unknown to pyplot.
            **options: Those of that method. `"imputations"` and `"overimputation"` take `column=`.

        Returns:
            The Matplotlib figure.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> type(fit.diagnostics.plot("balance", estimand="att")).__name__
            'Figure'
        """
        from pmfi.plot import diagnostic_plots
        from pmfi.plot.canvas import apply_labels

        require_choice("kind", kind, KINDS)
        compute = getattr(self, kind)
        drawing = {"column": options.pop("column", None)} if "imputation" in kind else {}
        known = [*signature(compute).parameters, *drawing]
        for name in options:
            if name not in known:
                advice = suggest(name, known) if known else "It takes none."
                raise OptionError(f"The plot {kind!r} has no option {name!r}. {advice}")
        data, labels = compute(**options), self._record.about.labels
        if (column := drawing.get("column")) is not None and data.sizes["column"]:
            require_choice("imputed column", column, data["column"].values.tolist())
            drawing["column"] = labels.term(str(column))
        return getattr(diagnostic_plots, kind)(apply_labels(data, labels), ax, **drawing)

    def __repr__(self) -> str:
        methods = ", ".join(f"{kind}()" for kind in KINDS)
        return f"pmfi diagnostics: {methods}.\nDraw one with plot(kind), such as plot('balance')."
