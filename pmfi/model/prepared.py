"""A model prepared for one table: all that fitting needs, and what the result should say."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pmfi.arrays import Array, Columns
from pmfi.data.bounds import guess_within_bounds
from pmfi.data.coding import Column, first_rows
from pmfi.data.follow_up import FollowUp
from pmfi.data.table import Table
from pmfi.errors import DataError
from pmfi.graph.joint import Domain, Joint
from pmfi.model.missingness import Missingness

if TYPE_CHECKING:
    import pymc as pm

    from pmfi.graph.extract import Roles
    from pmfi.model.formula.derived import Derived
    from pmfi.model.formula.group_columns import GroupProperties


class PriorText(NamedTuple):
    """One parameter's prior, as text."""

    parameter: str
    prior: str


@dataclass(frozen=True)
class PreparedModel:
    """A graph's functions with a table's settings.

    Parameters outside `free` stay at `start`. `labels` name what `joint.reported` returns.
    `explained` are the labels that a warning already covers, and `unidentified` those that only
    a prior determines. The outcome in the user's units is `outcome_units` (shift, scale) of its
    coded value. `indicators` are modelled columns that are not in the table. An
    `unproven_mean` of the outcome needs checking. `modifiers` are the columns that the outcome
    model interacts with the treatment, and `treatment_terms` its number of coefficients for the
    treatment alone, where those are known. `graph(prepared)` makes the `pm.Model` with its roles.
    A model with `weak_priors` is always fitted with them as a penalty. A time to an event has its
    `follow_up`. `weighted` are the rows that have a weight. `unintegrated` are arrays with a
    hierarchical prior that stay among the parameters.
    """

    joint: Joint
    table: Table
    start: Array
    free: Array
    labels: list[str]
    submodels: Mapping[str, tuple[str, str]]
    priors: list[PriorText]
    graph: Callable[["PreparedModel"], "tuple[pm.Model, Roles]"]
    outcome_units: tuple[float, float] = (0.0, 1.0)
    indicators: Columns = field(default_factory=dict)
    aliased: list[str] = field(default_factory=list)
    explained: frozenset[str] = frozenset()
    unproven_mean: bool = False
    modifiers: frozenset[str] | None = None
    treatment_terms: int = 0
    unidentified: list[str] = field(default_factory=list)
    unintegrated: list[str] = field(default_factory=list)
    weak_priors: bool = False
    follow_up: FollowUp | None = None
    weighted: Array | slice = field(default_factory=lambda: slice(None))
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def columns(self) -> Columns:
        """The values of every column of the graph, and any bounds on them."""
        return self.table.values | self.indicators | self.table.bounds


class ModelFrame(Protocol):
    """A model with the coded columns of one table, like the model frame of R."""

    @property
    def table(self) -> Table:
        """The coded columns that the model uses."""

    @property
    def shown(self) -> Table:
        """The same as a result shows them, where a blank time or status is missing."""

    @property
    def responses(self) -> tuple[str, str]:
        """The treatment and the outcome."""

    @property
    def time(self) -> str | None:
        """The time, if the outcome is a status."""

    @property
    def is_censored_graph(self) -> bool:
        """Whether the outcome is a graph's `pm.Censored`."""

    @property
    def group(self) -> str | None:
        """The column of the groups that have random effects."""

    @property
    def confounders(self) -> list[str]:
        """Those of `analysed` that are adjusted for: no time, censoring limit or group's label."""

    @property
    def analysed(self) -> list[str]:
        """The treatment, the outcome and the columns that their models read."""

    @property
    def discrete(self) -> list[str]:
        """The columns for which the model cannot take a mean as a value."""

    @property
    def derived(self) -> Sequence["Derived"]:
        """The columns that are computed from those of `table`, each after its sources."""

    @property
    def filled(self) -> "GroupProperties":
        """The properties of those groups that were filled from their other rows."""

    def level_numbers(self, name: str) -> Array | None:
        """The numbers behind a column's codes, if a regression's term for it is those numbers."""

    def prepare(self, missingness: Missingness | None) -> PreparedModel:
        """The whole model on the table."""

    def prepare_analysis(self, table: Table, bare: bool = False) -> PreparedModel:
        """The treatment and outcome models alone, on rows with the same coding.

        Learners take their place, so for those they may be `bare` of the confounders' terms.
        """

    def prepare_wide(self) -> PreparedModel:
        """The robust methods' imputation model, which widens whatever the user left open."""


def hot_deck(columns: Columns, never: Mapping[str, Sequence[float]] | None = None) -> Columns:
    """The columns with each gap filled by one of their own values, for checks and first guesses.

    `never` holds the values of some columns that fill no gap.
    """
    rng, filled = np.random.default_rng(0), {}
    for name in columns:
        filled[name] = values = guess_within_bounds(columns, name)
        if (missing := np.isnan(values)).any():
            filled[name] = values.copy()
            donors = ~missing & ~np.isin(values, (never or {}).get(name, ()))
            filled[name][missing] = rng.choice(values[donors], missing.sum())
    return filled


def require_within(name: str, values: Array, index: pd.Index, domain: Domain, law: str) -> None:
    """Raise unless each observed value is one that the column's distribution can take."""
    if domain.discrete:
        wrong = (values % 1 > 0) | (values < domain.lower) | (values > domain.upper)
    else:
        outside = (values <= domain.lower) | (values >= domain.upper)
        wrong = outside & ~np.isin(values, domain.atoms)
    if wrong.any():
        limits = " and ".join(
            f"{closed if domain.discrete or limit in domain.atoms else opened} {limit:g}"
            for limit, opened, closed in (
                (domain.lower, "above", "from"),
                (domain.upper, "below", "up to"),
            )
            if np.isfinite(limit)
        )
        allowed = f"{'whole numbers' if domain.discrete else 'values'} {limits}".strip()
        raise DataError(
            f"Column {name!r} is modelled as {law}, which takes {allowed}, but it has "
            f"{values[wrong][0]:g} ({first_rows(index, wrong)}). Correct these values or choose "
            "another family."
        )


def require_reachable(column: Column, index: pd.Index, domain: Domain, law: str) -> None:
    """Raise unless each of a column's intervals holds a value that its distribution can take."""
    if column.bounds is None:
        return
    lower = np.maximum(column.bounds.lower, domain.lower)
    upper = np.minimum(column.bounds.upper, domain.upper)
    empty = np.ceil(lower) > np.floor(upper) if domain.discrete else lower >= upper
    if (wrong := empty & ~((lower == upper) & np.isin(lower, domain.atoms))).any():
        raise DataError(
            f"Column {column.name!r} is modelled as {law}, which takes no value within its bounds "
            f"in {first_rows(index, wrong)}. Correct these or choose another family."
        )
