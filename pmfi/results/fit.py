"""The result of `pmfi.fit`."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.data.labels import ByColumn
from pmfi.diagnostics.table_one import table_one
from pmfi.diagnostics.warning_lists import collect_warnings
from pmfi.effects.estimating_functions import EstimatingFunction
from pmfi.effects.options import (
    AnyEstimator,
    Clip,
    Doses,
    EffectOptions,
    Estimators,
    Times,
    Within,
    estimator_list,
)
from pmfi.effects.resampling import Resampling
from pmfi.errors import OptionError, require_choice, warn
from pmfi.offered.features import Feature
from pmfi.record import Record
from pmfi.results import display, tables
from pmfi.results.effects import dispatch_estimators, estimate_e_values
from pmfi.results.estimation import Estimation, LiveModel
from pmfi.results.matched_sample import read_table_one, read_weights
from pmfi.results.matching import find_matched, list_pairs
from pmfi.results.overview import overview
from pmfi.results.posterior_effect import estimate_posterior_effect
from pmfi.results.solving import Start, solve_equations
from pmfi.results.weighted import compute_joint_test

if TYPE_CHECKING:
    import arviz as az
    import pymc as pm

    from pmfi.results.diagnostics import Diagnostics


class Fit:
    """Completed data and fitted nuisance parameters, from which any effect can be estimated.

    Made by `pmfi.fit` and `pmfi.load`. Print it to see what was done and whether to trust it.
    """

    def __init__(self, record: Record, live_model: LiveModel | None = None) -> None:
        self._record, self._estimation = record, Estimation(record, live_model)

    def effect(
        self,
        estimator: Estimators = "aipw",
        *,
        estimand: str = "ate",
        scale: str = "difference",
        by: str | None = None,
        clip: Clip = None,
        variance: str | Resampling = "sandwich",
        level: float = 0.95,
        at: Times = None,
        measure: str | None = None,
        arm: Hashable = None,
        reference: Hashable = None,
        treated: Hashable = None,
        dose: Doses = None,
        shift: float | None = None,
        within: Within = None,
        covariance: bool = False,
    ) -> xr.Dataset:
        """The effect of the treatment on the outcome.

        Args:
            estimator: `"ipw"`, `"hajek"`, `"aipw"`, `"regression"`, `"tmle"`, `"matching"` or a
                `Matching`; a list adds the dimension `estimator`.
            estimand: The population: `"ate"` everyone, `"att"` the treated, `"atc"` the controls,
                `"ato"` weighted by overlap.
            scale: `"difference"`, `"ratio"` or `"odds_ratio"`. A ratio's interval comes from the
                log scale, whose standard error is `log_se`.
            by: A discrete confounder, or a condition such as `"bmi > 30"`. Its subgroups form the
                dimension `group`. The confounders may be incomplete.
            clip: Bounds (low, high) on the propensity, or one number for both tails. The attribute
                `clipped` counts the rows touched, each by its weight.
            variance: `"sandwich"`, `"jackknife"`, `"bootstrap"`, a `Jackknife` or a `Bootstrap`.
                With MI, this is the variance within each imputation.
            level: The interval's coverage.
            at: For a time to an event, the time by which to compare; a list adds the dimension
                `time`. By default a round time that each arm's follow-up supports.
            measure: For a time to an event: `"risk"` (the default), `"rmst"`, `"time_lost"` or
                `"hazard_ratio"`. A graph's censored outcome adds `"recorded"`, `"uncensored"`.
            arm: Among several arms, just this one. Otherwise they form the dimension `arm`.
            reference: Among several arms, another one to compare with than the model's.
            treated: Among several arms, another one for `estimand="att"` than the model's.
            dose: For a dose, two to compare: the second against the first. More are each compared
                with the first, along the dimension `dose`. By default, the quartiles.
            shift: For a dose, an amount to add to each, against the doses as they were.
            within: The least and the greatest dose that a shift may give. A row that it would take
                outside keeps its dose, and counts in `attrs["unmoved"]`. By default, and for None,
                the observed ones.
            covariance: Add the estimates' `covariance`, which for a ratio is that of its logarithm.

        Returns:
            A dataset of `estimate`, `se`, `lower`, `upper`, `p_value` and `df`. MI adds
            `missing_information` and `monte_carlo_error`.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> print(f"{fit.effect().estimate.item():.2f}")
            2.00
            >>> fit.effect(["hajek", "aipw"], estimand="att", by="x3").estimate.dims
            ('group', 'estimator')
        """
        options = EffectOptions(
            estimand,
            scale,
            by,
            clip,
            variance,
            level,
            at=at,
            measure=measure,
            arm=arm,
            reference=reference,
            treated=treated,
            dose=dose,
            shift=shift,
            within=within,
        )
        return dispatch_estimators(self._estimation, estimator, options, covariance=covariance)

    def test(self, estimator: str | Sequence[str] = "aipw", **options: Any) -> xr.Dataset:
        """A joint Wald test that no arm differs, or with `by=` that no subgroup's effects differ.

        For a dose it tests that the curve is flat, by default from the 10th to the 90th percentile.

        Args:
            estimator: As in `effect`.
            **options: The keyword arguments of `effect`.

        Returns:
            A dataset of the F `statistic`, its `df` and `denominator_df`, and the `p_value`.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> fit = pmfi.fit(model, pmfi.datasets.simulate(seed=1), seed=1)
            >>> fit.test(by="x3").attrs["hypothesis"]
            'every effect is the same in each subgroup of x3'
        """
        return compute_joint_test(self._estimation, estimator, EffectOptions.of(options))

    def means(
        self,
        estimator: Estimators = "aipw",
        *,
        estimand: str = "ate",
        by: str | None = None,
        clip: Clip = None,
        variance: str | Resampling = "sandwich",
        level: float = 0.95,
        at: Times = None,
        measure: str | None = None,
        treated: Hashable = None,
        dose: Doses = None,
        shift: float | None = None,
        within: Within = None,
        covariance: bool = False,
    ) -> xr.Dataset:
        """The mean outcome, had everyone been in each arm or had each dose, or its curves in time.

        Args:
            estimator: As in `effect`.
            estimand: As in `effect`.
            by: As in `effect`.
            clip: As in `effect`.
            variance: As in `effect`.
            level: As in `effect`.
            at: As in `effect`. By default, an even grid over the follow-up.
            measure: As in `effect`.
            treated: As in `effect`.
            dose: For a dose, the points of its curve. By default, every fifth percentile.
            shift: As in `effect`. The arms are then `"observed"` and `"shifted"`.
            within: As in `effect`.
            covariance: As in `effect`.

        Returns:
            The variables of `effect`, less `p_value`, over a further dimension `arm` or `dose`.
            Curves in time also have the rows `at_risk`. `pmfi.plot.curves` draws either kind.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> fit.means().estimate.to_series().round(1).to_dict()
            {'control': 0.8, 'treated': 2.8}
        """
        options = EffectOptions(
            estimand,
            by=by,
            clip=clip,
            variance=variance,
            level=level,
            at=at,
            measure=measure,
            treated=treated,
            dose=dose,
            shift=shift,
            within=within,
        )
        options = self._estimation.curve_options(options)
        return dispatch_estimators(
            self._estimation, estimator, options, means=True, covariance=covariance
        )

    def matches(
        self, matching: AnyEstimator = "matching", *, estimand: str = "ate"
    ) -> pd.DataFrame:
        """Who is matched with whom, in each completed table.

        Args:
            matching: `"matching"` or a `Matching`.
            estimand: As in `effect`.

        Returns:
            A data frame with a row for each pair, under the unit's label in the input. It has the
            `table` from 1, the positions in the input of the `unit` and of its `match`, and that
            match's `share` among the unit's.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> fit = pmfi.fit(model, pmfi.datasets.simulate(seed=1, full=True), seed=1)
            >>> fit.matches(pmfi.Matching(ratio=2), estimand="att")["share"].unique().tolist()
            [0.5]
        """
        return list_pairs(self._estimation, matching, EffectOptions(estimand))

    def summary(self, **options: Any) -> pd.DataFrame:
        """The effect by `ipw`, `hajek`, `aipw` and `regression`, or by the two that learners allow.

        Args:
            **options: The keyword arguments of `effect`.

        Returns:
            A data frame with a row for each estimator, and for each group if `by` is given.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> fit.summary()[["estimate", "se"]].round(2).to_dict("index")["aipw"]
            {'estimate': 2.0, 'se': 0.08}
        """
        question = EffectOptions(at=options.get("at"), measure=options.get("measure"))
        offered = self._estimation.list_estimators(question)
        return tables.as_frame(self.effect(offered, **options))

    def solve(
        self,
        function: EstimatingFunction,
        start: Start,
        *,
        variance: str | Resampling = "sandwich",
        level: float = 0.95,
        covariance: bool = False,
    ) -> xr.Dataset:
        """Solve your own estimating equations on the completed data, with the full variance.

        Args:
            function: `function(theta, rows, fitted)` returns one array for each entry of `theta`,
                with a value for each of `rows`, a data frame of completed rows. `fitted` has the
                arrays `propensity`, `control` and `treated`, the last two being the outcome's
                means. With several arms it has `propensity` and `mean`, as dictionaries by level.
                With a dose it has the stabilised `weight`, and the `mean` at each row's own dose.
            start: A first guess of `theta`. A dictionary also names its entries.
            variance: As in `effect`.
            level: As in `effect`.
            covariance: As in `effect`.

        Returns:
            The variables of `effect` over `parameter`, the entries of `theta`.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> def mean_of_x2(theta, rows, fitted):
            ...     return rows["x2"] - theta[0]
            >>> print(f"{fit.solve(mean_of_x2, 0.0).estimate.item():.2f}")
            0.60
        """
        options = EffectOptions(variance=variance, level=level)
        return solve_equations(self._estimation, function, start, options, covariance)

    def regress(
        self,
        formula: str,
        *,
        family: str | None = None,
        weighting: str | None = None,
        exponentiate: bool = False,
        test: str | Sequence[str] | None = None,
        clip: Clip = None,
        treated: Hashable = None,
        variance: str | Resampling = "sandwich",
        level: float = 0.95,
        covariance: bool = False,
    ) -> xr.Dataset:
        """A regression on the completed data, with robust errors that count the imputation.

        Args:
            formula: Such as `"log(Y) ~ A + ns(age, 3)"` or `"Surv(years, died) ~ A + strata(sex)"`,
                in the model's columns.
            family: `"linear"`, `"logistic"`, `"poisson"` or `"cox"`. The default is `"cox"` for a
                `Surv()`, and otherwise `"linear"`.
            weighting: An estimand, such as `"ate"`, by whose propensity weights to weight the rows.
                For a dose, `"ate"` gives its stabilised weights.
            exponentiate: Give odds, rate or hazard ratios. Their logarithms' errors are `log_se`.
            test: Terms or coefficients, to test that all of them are zero. The attributes
                `joint_statistic`, `joint_df`, `joint_denominator_df` and `joint_p_value` answer.
            clip: As in `effect`, with `weighting`.
            treated: As in `effect`, with `weighting="att"`.
            variance: As in `effect`.
            level: As in `effect`.
            covariance: As in `effect`.

        Returns:
            The variables of `effect` over `term`. A coefficient's `source` is its term in the
            formula, such as a factor or a spline, and `overall_p_value` tests that whole term.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> fit = pmfi.fit(model, pmfi.datasets.simulate(seed=1), seed=1)
            >>> fit.regress("Y ~ A + x2", weighting="ate").term.values.tolist()
            ['Intercept', 'A', 'x2']
        """
        from pmfi.results.regress import RegressionOptions, regress

        options = RegressionOptions(
            family, weighting, exponentiate, test, clip, treated, variance, level, covariance
        )
        return regress(self._estimation, formula, options)

    def posterior_effect(
        self, *, estimand: str = "ate", scale: str = "difference", level: float = 0.95
    ) -> xr.Dataset:
        """For MI, the fully Bayesian effect: the g-formula with a Bayesian bootstrap over units.

        Args:
            estimand: As in `effect`.
            scale: As in `effect`.
            level: As in `effect`.

        Returns:
            A dataset whose `effect` holds the draws, which `estimate`, `se`, `lower` and `upper`
            summarise.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, pmfi.MI(5, sampler="laplace"), seed=1)
            >>> fit.posterior_effect().effect.dims
            ('chain', 'draw')
        """
        options = EffectOptions(estimand, scale, level=level)
        return estimate_posterior_effect(self._estimation, options)

    def e_value(self, estimator: Estimators = "aipw", **options: Any) -> xr.Dataset:
        """How strong an unmeasured confounder would have to be to explain the effect away.

        Args:
            estimator: As in `effect`.
            **options: The keyword arguments of `effect`. The outcome decides the scale.

        Returns:
            A dataset of the `risk_ratio`, its `e_value`, and the `limit_e_value` of the limit that
            is nearer to no effect. `attrs["conversion"]` says if the risk ratio is approximate.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> fit = pmfi.fit(model, pmfi.datasets.simulate(seed=1), seed=1)
            >>> print(f"{fit.e_value()['e_value']:.0f}")
            3
        """
        return estimate_e_values(self._estimation, estimator, EffectOptions.of(options))

    def table_one(
        self,
        estimand: str = "ate",
        *,
        treated: Hashable = None,
        matching: AnyEstimator | None = None,
    ) -> pd.DataFrame:
        """Each confounder by arm, or by thirds of a dose, before and after weighting.

        Imputed values count. The indicator method has none, so it describes the observed ones.

        Args:
            estimand: The population to weight to, as in `effect`.
            treated: As in `effect`.
            matching: `"matching"` or a `Matching`, whose weights then replace the propensity's.

        Returns:
            A data frame with a row for each number or level. By arm it has the rows `missing`, the
            `mean` (of a level, its share), `sd`, `weighted_mean` and `weighted_sd`, and then the
            `smd` before and after. A level's `count` follows, and a number's `median`,
            `lower_quartile` and `upper_quartile`, each also as `weighted_…`. `attrs` has each arm's
            `rows` and `effective_size`.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> fit = pmfi.fit(model, pmfi.datasets.simulate(seed=1), seed=1)
            >>> fit.table_one()["missing"].loc["x2"].tolist()
            [248, 101]
        """
        if matching is not None:
            options = EffectOptions(estimand, treated=treated)
            return read_table_one(self._record, find_matched(self._estimation, matching, options))
        population = self._estimation.population(estimand, treated)
        return table_one(self._estimation.treatment.by_arm, *population, self._record.about.method)

    def unit_weights(
        self,
        estimand: str = "ate",
        *,
        treated: Hashable = None,
        matching: AnyEstimator | None = None,
    ) -> pd.DataFrame:
        """Each row's propensity and weight, averaged over its imputed values.

        Standard errors that other software computes from these leave out the imputation.

        Args:
            estimand: The population to weight to, as in `effect`.
            treated: As in `effect`.
            matching: `"matching"` or a `Matching`, whose weights then replace the propensity's.

        Returns:
            A data frame with the input's index, and NaN in any row that was not used. `weight`
            includes any sampling weight. With several arms, each has a `propensity_…`, and a dose
            has just its stabilised `weight`. Under `Design(frequency=)`, a row is repeated as often
            as it counts.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> fit = pmfi.fit(model, pmfi.datasets.simulate(seed=1), seed=1)
            >>> list(fit.unit_weights("att"))
            ['propensity', 'weight']
        """
        if matching is not None:
            options = EffectOptions(estimand, treated=treated)
            return read_weights(self._record, find_matched(self._estimation, matching, options))
        population = self._estimation.population(estimand, treated)
        return self._estimation.treatment.unit_weights(*population)

    def imputed(self, format: str = "long") -> pd.DataFrame:
        """The model's columns, completed.

        Args:
            format: `"long"` for any method, or `"mice"` for MI's data sets as R's `mice::as.mids`
                reads them.

        Returns:
            A data frame. The long format has a row for each complete unit and each imputed point,
            under the input's index. Its `unit` is the row's position in the input, and its `weight`
            sums to one within a unit; each gains an underscore if the model has a column of that
            name. In mice's format, the first level of a categorical treatment is the control.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> long = fit.imputed()
            >>> print(round(long["weight"].sum()), long["x2"].isna().sum())
            1000 0
        """
        require_choice("format", format, ("long", "mice"))
        completed = self._record.completed
        if format == "long":
            return completed.long_frame()
        self._estimation.require(EffectOptions(), Feature.MICE)
        return completed.mice_frame()

    def export_mice(self, path: str | PathLike[str]) -> None:
        """Write MI's data sets for R's `mice::as.mids`, with their types and order of levels.

        Names are changed as R's `make.names` would, since mice takes no others.

        Args:
            path: An `.rds` file, for R's `readRDS`. A `.csv` or `.tsv` file gets an R script that
                reads it, under its own name with `.R` added. `.xlsx` and `.parquet` also work.

        Example:
            >>> import pathlib, tempfile
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(200, seed=1)
            >>> fit = pmfi.fit(model, data, pmfi.MI(5, sampler="laplace"), seed=1)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.export_mice(pathlib.Path(folder, "long.csv"))
            ...     sorted(path.name for path in pathlib.Path(folder).iterdir())
            ['long.csv', 'long.csv.R']
        """
        from pmfi.files.tables.mice import write_mice

        write_mice(self.imputed("mice"), path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which `pmfi.load` and xarray open.

        It holds the completed data, the sandwich effects of every estimand, and any other effect
        that was asked for before.

        Args:
            path: The file to write. An earlier one is replaced completely or not at all.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> import pathlib, tempfile
            >>> folder = tempfile.TemporaryDirectory()
            >>> fit.save(path := pathlib.Path(folder.name, "fit.nc"))
            >>> pmfi.load(path).summary().equals(fit.summary())
            True
            >>> folder.cleanup()
        """
        self._estimation.compute_standard()
        from pmfi.files import fits

        fits.write(self._record, overview(self._record), path)

    def relabel(self, labels: ByColumn = None, *, units: ByColumn = None) -> "Fit":
        """The same fit with more labels and units, as `pmfi.fit` takes them. Nothing is refitted.

        Args:
            labels: What the printed fit, the report and the plots call the model's columns.
            units: Their units.

        Returns:
            A fit with the same results. This one keeps its own labels.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> fit = pmfi.fit(model, pmfi.datasets.simulate(seed=1), seed=1)
            >>> print(fit.relabel({"A": "smoking", "Y": "blood lead"}))
            Average treatment effect of smoking (1 vs 0) on blood lead, by fractional imputation
            ...
        """
        return Fit(self._record.relabel(labels, units), self._estimation.model)

    def report(
        self, path: str | PathLike[str], *, estimator: Estimators = (), **options: Any
    ) -> None:
        """Write one self-contained HTML page of the estimates, the checks and the methods.

        Args:
            path: The file to write.
            estimator: One or a list, as in `effect`. By default, those of `summary`.
            **options: The keyword arguments of `effect`.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> data = pmfi.datasets.simulate(seed=1)
            >>> fit = pmfi.fit(model, data, seed=1)
            >>> import pathlib, tempfile
            >>> folder = tempfile.TemporaryDirectory()
            >>> fit.report(path := pathlib.Path(folder.name, "report.html"), estimand="att")
            >>> "on Y among the treated" in path.read_text("utf-8")
            True
            >>> folder.cleanup()
        """
        from pmfi.results.report import write_report

        if chosen := estimator_list(estimator):
            effects = tables.as_frame(self.effect(chosen, **options))
        else:
            effects = self.summary(**options)
        write_report(self._estimation, effects, EffectOptions.of(options), path)

    def to_arviz(self, *, draws: int | None = None) -> "az.InferenceData | xr.DataTree":
        """The draws for ArviZ and `pm.sample_posterior_predictive`, under the names of `graph`.

        MI gives its posterior. FI gives draws from the normal approximation at its maximum, and
        says so in the attribute `sampler`.

        Args:
            draws: The number in each chain. By default, all of MI's, or 250 in each of four.

        Returns:
            An `InferenceData` in ArviZ 0, or a `DataTree` in ArviZ 1. Its groups are `posterior`,
            `sample_stats`, `observed_data`, `constant_data`, `posterior_predictive`, and
            `log_likelihood`, which is that of each row with its missing values integrated out,
            or with random effects that of each group.

        Raises:
            OptionError: The fit is loaded, robust, a baseline, weighted or clustered.

        Example:
            >>> import pmfi
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> fit = pmfi.fit(model, pmfi.datasets.simulate(200, seed=1), seed=1)
            >>> fit.to_arviz(draws=5).log_likelihood["joint"].shape
            (4, 5, 200)
        """
        from pmfi.results.inference_data import to_arviz

        return to_arviz(self._estimation, draws)

    @property
    def likelihood(self) -> xr.Dataset:
        """FI's `log_likelihood` of what was observed, its `parameters`, `aic` and `bic`.

        `by_row` has each row's part, and `integration_error` is the likely error of their total.
        With random effects, the rows of a `group` share its part equally.
        """
        from pmfi.results.likelihood import likelihood

        return likelihood(self._estimation)

    @cached_property
    def diagnostics(self) -> "Diagnostics":
        """Missingness, balance, overlap and the health of the imputations, as data and as plots."""
        from pmfi.results.diagnostics import Diagnostics

        return Diagnostics(self._estimation)

    @property
    def effects(self) -> xr.Dataset:
        """The average treatment effect by each estimator."""
        return self.effect(self._record.about.estimators)

    @property
    def parameters(self) -> xr.Dataset:
        """The parameters in the data's units, with 95% intervals. For MI, the posterior's."""
        self._estimation.require(EffectOptions(), Feature.PARAMETERS)
        return self._record.parameters.copy(deep=True)

    @property
    def parameter_covariance(self) -> xr.DataArray:
        """The covariance of `parameters`, over `parameter` and `other_parameter`."""
        self._estimation.require(EffectOptions(), Feature.PARAMETERS)
        if (stored := self._record.checks.get("parameters")) is None:
            raise OptionError("This fit was saved without its parameters' covariance. Fit again.")
        return stored["covariance"].copy(deep=True)

    @property
    def weights(self) -> xr.Dataset:
        """Each imputed point's `weight`, with the input row `unit` that it stands in for."""
        completed = self._record.completed
        units = np.repeat(completed.support.units, completed.support.counts)
        weights = completed.fractional_weights.copy()
        return xr.Dataset({"weight": ("point", weights)}, {"unit": ("point", units)})

    @property
    def trace(self) -> xr.Dataset:
        """Each step's `log_likelihood`, and `distance` to the maximum in standard errors."""
        return self._record.trace.copy(deep=True)

    @property
    def posterior(self) -> xr.Dataset:
        """MI's draws of `parameters`, over `chain` and `draw`. For ArviZ, use `to_arviz`."""
        self._estimation.require(EffectOptions(), Feature.POSTERIOR)
        assert self._record.posterior is not None
        return self._record.posterior.copy().to_dataset("parameter")

    @cached_property
    def graph(self) -> "pm.Model":
        """The `pm.Model` that was fitted."""
        prepared = self._estimation.live("its graph").result.imputer
        return prepared.graph(prepared)[0]

    @property
    def converged(self) -> bool:
        """Whether the parameters reached their maximum."""
        return self._record.about.converged

    @property
    def warnings(self) -> list[str]:
        """The reasons not to trust this fit, each of which was also given as a `PmfiWarning`."""
        return list(self._record.about.warnings)

    @property
    def info(self) -> dict[str, Any]:
        """The method, models, priors, settings, aliased terms, time and the method's own checks."""
        return display.facts(self._record)

    def _summarise_quietly(self) -> pd.DataFrame:
        """The summary, without giving again the warnings that are printed below it."""
        with collect_warnings() as messages:
            effects = self.summary()
        for message in messages:
            if message not in self._record.about.warnings:
                warn(message)
        return effects

    def __repr__(self) -> str:
        return display.as_text(self._record, self._summarise_quietly())

    def _repr_html_(self) -> str:
        return display.as_html(self._record, self._summarise_quietly())


def load(path: str | PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote. No code in it is run.

    Args:
        path: A file from this or any earlier version of pmfi.

    Returns:
        The fit, which has its results and no model.

    Example:
        >>> import pmfi
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> data = pmfi.datasets.simulate(seed=1)
        >>> fit = pmfi.fit(model, data, seed=1)
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> fit.save(path := pathlib.Path(folder.name, "fit.nc"))
        >>> pmfi.load(path).summary().equals(fit.summary())
        True
        >>> folder.cleanup()
    """
    from pmfi.files import fits

    return Fit(fits.read(path))
