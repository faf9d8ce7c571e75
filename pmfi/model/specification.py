"""The public statement of a joint model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from pmfi.data.design import Design
from pmfi.data.intervals import Intervals, check_intervals, limit_columns
from pmfi.data.spelling import with_labels, with_names
from pmfi.data.table import TableLike, as_frame
from pmfi.errors import ModelError, listing, require_flag, suggest
from pmfi.graph import compat
from pmfi.limits import Limits
from pmfi.model.formula.computed import list_sources
from pmfi.model.formula.dose_response import state_dose_response
from pmfi.model.formula.families import choose
from pmfi.model.formula.reading import read_formulas
from pmfi.model.formula.skips import SkipRule
from pmfi.model.formula.statement import Formulas
from pmfi.model.prepared import ModelFrame
from pmfi.model.pymc.statement import Graph
from pmfi.model.syntax.equations import Equation, add_time, main_effects, parse


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A joint model of the incomplete confounders, the treatment and the outcome.

    Make one with `from_columns`, `from_formulas` or `from_pymc`. It holds no data, and can be
    fitted to many tables.

    Example:
        >>> import pmfi
        >>> data = pmfi.datasets.simulate(500, seed=1)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> fit = pmfi.fit(model, data, seed=1)
        >>> print(f"{fit.effect('aipw')['estimate']:.1f}")
        1.8
    """

    _statement: Formulas | Graph

    @classmethod
    def from_columns(
        cls,
        treatment: str,
        outcome: str,
        confounders: Sequence[str],
        *,
        families: Mapping[str, str] | None = None,
        priors: Mapping[str, tuple[float, float]] | None = None,
        treated: Hashable = None,
        event: Hashable = None,
        flexible: bool = False,
        time: str | None = None,
        censored: Hashable | Sequence[Hashable] = None,
        reference: Hashable = None,
        bounds: Intervals | None = None,
        skipped: Mapping[str, str] | None = None,
        dose: bool = False,
    ) -> "Model":
        """The default model for these columns.

        The propensity is logistic in the confounders, and the outcome model interacts the
        treatment with each of them. Each incomplete confounder is regressed on the complete ones
        and on the incomplete ones listed before it.

        Args:
            treatment: The name of the treatment's column.
            outcome: The name of the outcome's column.
            confounders: The names of the confounders, complete or not.
            families: As in `from_formulas`.
            priors: As in `from_formulas`.
            treated: As in `from_formulas`.
            event: As in `from_formulas`.
            flexible: Add splines and pairwise interactions to the treatment and outcome models,
                shrunk by amounts that the data choose.
            time: For a time to an event, the column of times or durations, or an expression such
                as `"exit - entry"`. The outcome is then the status, which may be one too.
            censored: As in `from_formulas`.
            reference: As in `from_formulas`.
            bounds: As in `from_formulas`.
            skipped: As in `from_formulas`.
            dose: As in `from_formulas`. The outcome model then has a spline in the dose as well.

        Returns:
            A model to pass to `pmfi.fit`.

        Raises:
            ModelError: A column has two roles, or a family or a prior cannot be read.

        Example:
            >>> import pmfi
            >>> pmfi.Model.from_columns("smoking", "lead", ["age", "income"])
            pmfi.Model
              smoking ~ age + income  [bernoulli]
              lead ~ smoking * (age + income)  [family chosen from the data]
              Any other incomplete confounder is regressed on the complete and earlier ones.
              Priors, for MI: scaled to the data. See model.priors(data).
              Fit it with pmfi.fit(model, data).
        """
        require_flag("flexible", flexible)
        _check_dose(dose, treated, reference)
        if isinstance(time, tuple | list):
            raise ModelError(
                "time= takes one column or expression. For the time between two columns, write "
                "time='exit - entry' with their names. Late entry is not offered."
            )
        names = [confounders] if isinstance(confounders, str) else list(confounders)
        roles = {treatment, outcome, *([] if time is None else [time])}
        if wrong := [name for name in (*roles, *names) if not isinstance(name, str)]:
            raise ModelError(f"Columns are named by text, not by {listing(wrong, 2)}. Rename them.")
        if both := roles & {*names}:
            raise ModelError(f"Remove {listing(both)} from the confounders: it has another role.")
        names = list(dict.fromkeys(names))
        equations = main_effects(treatment, names), main_effects(outcome, names, treatment)
        if time is not None:
            equations = equations[0], add_time(equations[1], time)
        stated = _formulas((*equations, ()), families, priors, bounds, skipped, dose)
        if dose and time is None:
            curved = state_dose_response(outcome, treatment, names, stated.dose_family)
            stated = replace(stated, outcome=curved)
        stated = replace(stated, treated=treated, event=event, flexible=bool(flexible))
        return cls(replace(stated, reference=reference, censored=censored))

    @classmethod
    def from_formulas(
        cls,
        treatment: str,
        outcome: str,
        incomplete: Sequence[str] = (),
        *,
        families: Mapping[str, str] | None = None,
        priors: Mapping[str, tuple[float, float]] | None = None,
        treated: Hashable = None,
        event: Hashable = None,
        censored: Hashable | Sequence[Hashable] = None,
        reference: Hashable = None,
        bounds: Intervals | None = None,
        skipped: Mapping[str, str] | None = None,
        dose: bool = False,
    ) -> "Model":
        """A model from R-style formulas. Formulas are code: use only ones that you trust.

        Args:
            treatment: The model of the propensity, such as `"A ~ x1 + x2"`. In `"A ~ ."`, the dot
                is every column but the treatment and the outcome.
            outcome: The model of the outcome, such as `"Y ~ A * (x1 + x2) + I(x2**2)"`, or for a
                time to an event `"Surv(exit - entry, died) ~ A + x1 + strata(site)"`.
            incomplete: One formula for each incomplete confounder, given other confounders and
                auxiliary variables. A confounder without one is regressed as in `from_columns`.
            families: By column, such as `{"x2": "gamma"}`. By default a column with two values is
                Bernoulli, text and categories are categorical, ordered categories ordinal, and the
                rest Gaussian.
            priors: The mean and standard deviation of a normal prior, by parameter, such as
                `{"Y: A": (0, 1)}`. `Model.priors` lists the defaults and their scales.
            treated: The treated level. Required unless the treatment is 0/1, boolean or yes/no.
                Among several arms, the one over which `estimand="att"` averages.
            event: The level of a binary outcome whose probability is compared, with the same
                default. Of a status, the event whose time is compared.
            censored: The level of a status that means censored, or a list of them. Any level but
                these and `event` is a competing event.
            reference: The arm with which the others are compared. Required for three or more.
            bounds: By column, the limits of its missing values, each a column, a number or None:
                `{"income": ("low", "high")}` or `{"lead": (None, 0.8)}`. Text such as `"<0.8"` in
                the column itself needs no declaration.
            skipped: By confounder, its value where the question was not asked, such as
                `{"glasses": "0 if drinks == 0"}`.
            dose: The treatment is a number, such as packs a day. Its family is Gaussian, unless
                `families` names another.

        Returns:
            A model to pass to `pmfi.fit`.

        Raises:
            ModelError: A formula, a family or a prior cannot be read.

        Example:
            >>> import pmfi
            >>> pmfi.Model.from_formulas(
            ...     treatment="smoking ~ age + income",
            ...     outcome="lead ~ smoking * age + log(income)",
            ...     incomplete=["income ~ age"],
            ...     families={"income": "gamma"},
            ... )
            pmfi.Model
              smoking ~ age + income  [bernoulli]
              lead ~ smoking * age + log(income)  [family chosen from the data]
              income ~ age  [gamma]
              Any other incomplete confounder is regressed on the complete and earlier ones.
              Priors, for MI: scaled to the data. See model.priors(data).
              Fit it with pmfi.fit(model, data).
        """
        _check_dose(dose, treated, reference)
        formulas = [incomplete] if isinstance(incomplete, str) else incomplete or ()
        others = tuple(parse(formula) for formula in formulas)
        equations = parse(treatment), parse(outcome), others
        stated = _formulas(equations, families, priors, bounds, skipped, dose)
        stated = replace(stated, treated=treated, event=event)
        return cls(replace(stated, reference=reference, censored=censored))

    @classmethod
    def from_pymc(
        cls,
        graph: compat.pm.Model,
        treatment: str,
        outcome: str,
        *,
        outcome_mean: TensorVariable | str | None = None,
        treated: Hashable = None,
        event: Hashable = None,
        reference: Hashable = None,
        bounds: Intervals | None = None,
        dose: bool = False,
    ) -> "Model":
        """A model from a generative PyMC graph, bound to a table by name.

        A `pm.Data` named like a column is a complete covariate, a random variable named like a
        column is that column, and the other random variables are parameters.

        Args:
            graph: The `pm.Model`. It is not modified.
            treatment: The name of the treatment's random variable.
            outcome: The name of the outcome's random variable.
            outcome_mean: The outcome's mean given its parents, as a variable of the graph or the
                name of a `pm.Deterministic`. By default it is derived, or integrated from the
                density.
            treated: As in `from_formulas`.
            event: As in `from_formulas`.
            reference: As in `from_formulas`. It is the arm that the graph codes as 0.
            bounds: As in `from_formulas`.
            dose: The treatment is a number, with whatever distribution the graph gives it.

        Returns:
            A model to pass to `pmfi.fit`.

        Raises:
            ModelError: `graph` is not a PyMC model, or lacks a variable that is named.

        Example:
            >>> import pymc as pm
            >>> import pmfi
            >>> with pm.Model() as graph:
            ...     b = pm.Normal("b", 0, 10, shape=4)
            ...     x = pm.Normal("x", b[0], 1)
            ...     A = pm.Bernoulli("A", logit_p=b[1] * x)
            ...     Y = pm.Normal("Y", b[2] * x + b[3] * A, 1)
            >>> model = pmfi.Model.from_pymc(graph, treatment="A", outcome="Y")
            >>> data = pmfi.datasets.simulate(100, seed=1).rename(columns={"x2": "x"})
            >>> model.priors(data)
                               prior
            parameter
            b          Normal(0, 10)
        """
        if not isinstance(graph, compat.pm.Model):
            raise ModelError(f"graph must be a pm.Model, not {type(graph).__name__}.")
        if isinstance(outcome_mean, str) and outcome_mean not in graph.named_vars:
            raise ModelError(
                f"The graph has no variable {outcome_mean!r} for outcome_mean. "
                f"{suggest(outcome_mean, graph.named_vars)}"
            )
        if not (isinstance(outcome_mean, str | None) or hasattr(outcome_mean, "owner")):
            raise ModelError("outcome_mean must be a variable of the graph, or the name of one.")
        _check_dose(dose, treated, reference)
        roles = treatment, outcome, outcome_mean, treated, event
        copy, intervals = compat.copy_model(graph), check_intervals(bounds)
        return cls(Graph(graph, copy, *roles, reference=reference, bounds=intervals, dose=dose))

    def priors(self, data: TableLike) -> pd.DataFrame:
        """The priors that MI, and FI with `priors=True`, would use on this table.

        Args:
            data: The table, to which the default priors are scaled.

        Returns:
            A data frame with a row for each parameter, and its prior as text in the column `prior`.

        Example:
            >>> import pmfi
            >>> data = pmfi.datasets.simulate(500, seed=1)
            >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
            >>> model.priors(data).loc["Y: A", "prior"]
            'Normal(0, 7.796) [at the means]'
        """
        prepared = read(self, match_spellings(self, data, None)[0], Limits()).prepare(None)
        return pd.DataFrame(prepared.priors).set_index("parameter")

    def __repr__(self) -> str:
        lines = [*self._statement.describe(), "Fit it with pmfi.fit(model, data)."]
        return "\n  ".join(["pmfi.Model", *lines])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def match_spellings(
    model: object, data: TableLike, design: object
) -> tuple[pd.DataFrame, list[str]]:
    """The table with the names that a model and a design use and one spelling of each label.

    Notes say what that changed.
    """
    frame, statement = as_frame(data), statement_of(model)
    names = [*statement.columns, *limit_columns(statement.bounds)]
    if isinstance(statement, Formulas):
        names = statement.trace_sources(names, list(frame.columns))
    of_design = [x for x in vars(design).values() if x] if isinstance(design, Design) else []
    frame, renamed = with_names(frame, [*names, *of_design])
    has_dot = isinstance(statement, Formulas) and statement.has_dot
    every = [name for name in frame.columns if isinstance(name, str)]
    frame, merged = with_labels(frame, every if has_dot else [*names, *of_design])
    return frame, renamed + merged


def list_computed_from(model: object, known: list[str]) -> list[str]:
    """The columns that a model's time and status are computed from, in a table with these."""
    statement = statement_of(model)
    if not (isinstance(statement, Formulas) and statement.time):
        return []
    names = [*statement.time, statement.outcome.response]
    return [x for name in names for x in list_sources(name, known) if x != name]


def read(model: object, frame: pd.DataFrame, limits: Limits) -> ModelFrame:
    """The model with the coded columns that it uses."""
    statement = statement_of(model)
    if isinstance(statement, Formulas):
        return read_formulas(statement, frame, limits)
    return statement.read(frame, limits)


def statement_of(model: object) -> Formulas | Graph:
    """What a model states. Anything else is an error."""
    if not isinstance(model, Model):
        raise ModelError(
            f"model must be a pmfi.Model, not {type(model).__module__}.{type(model).__name__}. "
            "Make one with pmfi.Model.from_columns, from_formulas or from_pymc."
        )
    return model._statement


def _check_dose(dose: bool, treated: Hashable, reference: Hashable) -> None:
    require_flag("dose", dose)
    if dose and not (treated is None and reference is None):
        raise ModelError(
            "A dose has no arms for treated= or reference= to name. Leave them out, and compare "
            "two doses with fit.effect(dose=(low, high))."
        )


def _formulas(
    equations: tuple[Equation, Equation, tuple[Equation, ...]],
    families: Mapping[str, str] | None,
    priors: Mapping[str, tuple[float, float]] | None,
    bounds: Intervals | None,
    skipped: Mapping[str, str] | None,
    dose: bool,
) -> Formulas:
    for option, value in (("families", families), ("priors", priors), ("skipped", skipped)):
        if value is not None and not isinstance(value, Mapping):
            raise ModelError(f"{option}= takes a dictionary by name, not {type(value).__name__}.")
    normals = {}
    for label, prior in (priors or {}).items():
        try:
            mean, sd = (float(number) for number in prior)
        except (TypeError, ValueError):
            mean = sd = np.nan
        if not (np.isfinite(mean) and 0 < sd < np.inf):
            raise ModelError(
                f"The prior of {label!r} must be a mean and a positive standard deviation, such as "
                f"(0, 1), not {prior!r}. For other distributions use Model.from_pymc."
            )
        normals[label] = mean, sd
    choices = {name: choose(family) for name, family in (families or {}).items()}
    rules = {name: SkipRule.of(name, text) for name, text in (skipped or {}).items()}
    intervals = check_intervals(bounds)
    return Formulas(*equations, choices, normals, bounds=intervals, skipped=rules, dose=bool(dose))
