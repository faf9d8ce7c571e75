"""The result of `pmfi.fit`."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.diagnostics.weighted_sums import ARMS
from pmfi.effects.pooling import SCALES, pool
from pmfi.effects.resampling import Resampling
from pmfi.errors import OptionError, require_choice
from pmfi.record import Record
from pmfi.results import display, tables
from pmfi.results.estimation import Estimation, LiveModel

if TYPE_CHECKING:
    from pmfi.results.diagnostics import Diagnostics

Clip = float | tuple[float, float] | None


class Fit:
    """Completed data and fitted nuisance parameters, from which any effect can be estimated.

    Made by `pmfi.fit` and `pmfi.load`. Print it to see what was done and whether to trust it.
    """

    def __init__(self, record: Record, live_model: LiveModel | None = None) -> None:
        self._record, self._estimation = record, Estimation(record, live_model)

    def effect(
        self,
        estimator: str | Sequence[str] = "aipw",
        *,
        estimand: str = "ate",
        scale: str = "difference",
        by: str | None = None,
        clip: Clip = None,
        variance: str | Resampling = "sandwich",
        level: float = 0.95,
    ) -> xr.Dataset:
        """A treatment effect: `estimate`, `se`, `lower`, `upper`, `p_value` and `df`.

        MI adds `missing_information` and `monte_carlo_error`.

        Parameters
        ----------
        estimator
            `"ipw"`, `"hajek"`, `"aipw"` or `"regression"`; a list adds the dimension `estimator`.
        estimand
            The population: `"ate"` everyone, `"att"` the treated, `"atc"` the controls, `"ato"`
            weighted by overlap.
        scale
            `"difference"`, `"ratio"` or `"odds_ratio"`. A ratio's interval comes from the log
            scale, whose standard error is `log_se`.
        by
            A discrete confounder, complete or not, whose subgroups form the dimension `group`.
        clip
            Bounds (low, high) on the propensity, or one number for both tails. The attribute
            `clipped` counts the rows touched, each by its weight.
        variance
            `"sandwich"`, `"jackknife"`, `"bootstrap"`, a `Jackknife` or a `Bootstrap`. With MI,
            this is the variance within each imputation.
        level
            The interval's coverage.
        """
        self._estimation.require_scale(scale)
        arms = self._estimation.arms(estimator, estimand, by, clip, variance, level)
        pooled = tables.effect_columns(arms.means, arms.covariance, scale, arms.df)
        columns = tables.labelled(pooled, arms.estimates, level, SCALES[scale].logarithmic)
        return tables.dataset(columns, arms.axes, {"scale": scale, **arms.attrs})

    def means(
        self,
        estimator: str | Sequence[str] = "aipw",
        *,
        estimand: str = "ate",
        by: str | None = None,
        clip: Clip = None,
        variance: str | Resampling = "sandwich",
        level: float = 0.95,
    ) -> xr.Dataset:
        """The mean outcome under control and under treatment, over `arm`. See `effect`."""
        arms = self._estimation.arms(estimator, estimand, by, clip, variance, level)
        pooled = pool(arms.means, np.diagonal(arms.covariance, axis1=-2, axis2=-1), arms.df)
        columns = tables.labelled(pooled, arms.estimates, level, test=False)
        return tables.dataset(columns, {**arms.axes, "arm": ARMS}, arms.attrs)

    def summary(self, **options: Any) -> pd.DataFrame:
        """The effect by every estimator that the model allows. Takes the options of `effect`."""
        return tables.as_frame(self.effect(self._record.about.estimators, **options))

    def solve(
        self,
        function: Callable[[Any, pd.DataFrame, Any], Any],
        start: Mapping[str, float] | Sequence[float] | float,
        *,
        variance: str | Resampling = "sandwich",
        level: float = 0.95,
    ) -> xr.Dataset:
        """Solve your own estimating equations on the completed data, with the full variance.

        Parameters
        ----------
        function
            `function(theta, rows, fitted)` returns one array for each entry of `theta`, with a
            value for each of `rows`, a data frame of completed rows. `fitted` has the arrays
            `propensity`, `control` and `treated`, the last two being the outcome's means.
        start
            A first guess of `theta`. A dictionary also names its entries.
        variance, level
            As in `effect`.
        """
        return self._estimation.solve(function, start, variance, level)

    def posterior_effect(
        self, *, estimand: str = "ate", scale: str = "difference", level: float = 0.95
    ) -> xr.Dataset:
        """For MI, the fully Bayesian effect: the g-formula with a Bayesian bootstrap over units.

        `effect` holds the draws, and `estimate`, `se`, `lower` and `upper` summarise them.
        """
        return self._estimation.posterior_effect(estimand, scale, level)

    def imputed(self, format: str = "long") -> pd.DataFrame:
        """The model's columns, completed.

        `"long"` has a row for each complete unit and each imputed point, under the input's index.
        `unit` is the row's position in the input, and `weight` sums to one within a unit; each
        gains an underscore if the model has a column of that name. `"mice"` gives MI's data sets
        as R's `mice::as.mids` reads them.
        """
        require_choice("format", format, ("long", "mice"))
        completed = self._record.completed
        if format == "long":
            return completed.long_frame()
        if completed.kind != "imputations":
            raise OptionError("format='mice' is for multiple imputation. Fit with method='mi'.")
        return completed.mice_frame()

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which `pmfi.load` and xarray open.

        It holds the completed data, the sandwich effects of every estimand, and any other effect
        that was asked for before.
        """
        from pmfi.files.fits import write

        self._estimation.answer_standard()
        write(self._record, path)

    def report(self, path: str | PathLike[str], **options: Any) -> None:
        """Write one self-contained HTML page. Takes the options of `effect`."""
        from pmfi.results.report import write_report

        write_report(self._record, self.summary(**options), self.diagnostics, path)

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
        return self._record.parameters.copy(deep=True)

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
        """MI's posterior draws over `chain` and `draw`, which ArviZ's functions take."""
        if self._record.posterior is None:
            raise OptionError("Only multiple imputation has a posterior. Fit with method='mi'.")
        return self._record.posterior.copy().to_dataset("parameter")

    @cached_property
    def graph(self) -> Any:
        """The `pm.Model` that was fitted."""
        prepared = self._estimation.live("its graph").imputation
        return prepared.graph(prepared)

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

    def __repr__(self) -> str:
        return display.as_text(self._record, self.summary())

    def _repr_html_(self) -> str:
        return display.as_html(self._record, self.summary())


def load(path: str | PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote. No code in it is run."""
    from pmfi.files.fits import read

    return Fit(read(path))
