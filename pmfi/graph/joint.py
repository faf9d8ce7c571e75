"""The joint model as plain numerical functions: what the rest of pmfi sees of a graph."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from pmfi.arrays import Array, Columns, count_rows
from pmfi.graph.autodiff.elementwise import softplus
from pmfi.graph.autodiff.expression import Expression, Layout
from pmfi.graph.autodiff.jet import value_of
from pmfi.graph.autodiff.program import ROWS, SHARED, Program
from pmfi.graph.prior import Bends, Coupling, Normals, Prior


@dataclass(frozen=True)
class Domain:
    """The values that a column can take.

    `atoms` are a continuous column's point masses, and `absent` are levels that are never imputed.
    A half-line is mapped by a logarithm, or with `knee` by a function that is linear beyond it.
    A discrete column takes whole numbers, or else `values`, each of which stands for its `donors`.
    """

    discrete: bool = False
    lower: float = -np.inf
    upper: float = np.inf
    atoms: tuple[float, ...] = ()
    absent: tuple[float, ...] = ()
    knee: float | None = None
    values: tuple[float, ...] = ()
    donors: tuple[Array, ...] = field(default=(), compare=False)

    def draw_donors(self, values: Array, rng: np.random.Generator) -> Array:
        """For each of `values`, a random one of the observed values that it stands for."""
        counts = np.array([len(pool) for pool in self.donors])
        bins = np.searchsorted(self.values, values)
        picks = (np.cumsum(counts) - counts)[bins] + rng.integers(counts[bins])
        return np.concatenate(self.donors)[picks]

    def to_line(self, values: Array) -> Array:
        """Map the interior of the domain onto the real line."""
        if np.isfinite(self.lower) and np.isfinite(self.upper):
            return logit((values - self.lower) / (self.upper - self.lower))
        if not (np.isfinite(self.lower) or np.isfinite(self.upper)):
            return values
        side, edge = (1, self.lower) if np.isfinite(self.lower) else (-1, self.upper)
        distance = side * (values - edge)
        if self.knee is None:
            return side * np.log(distance)
        return side * (distance / self.knee + np.log(-np.expm1(-distance / self.knee)))

    def from_line(self, line: Array) -> tuple[Array, Any]:
        """The inverse of `to_line`, and the log of its derivative."""
        if not (np.isfinite(self.lower) or np.isfinite(self.upper)):
            return line, 0.0
        if np.isfinite(self.lower) and np.isfinite(self.upper):
            width = self.upper - self.lower
            values = self.lower + width * expit(line)
            stretch = np.log(width) + log_expit(line) + log_expit(-line)
        else:
            stretch = line if np.isfinite(self.lower) else -line
            if self.knee is None:
                distance = np.exp(np.minimum(stretch, 150.0))
            else:
                bent = softplus(stretch)
                distance, stretch = self.knee * bent, np.log(self.knee) + stretch - bent
            values = self.lower + distance if np.isfinite(self.lower) else self.upper - distance
        # Rounding must not land a far point on the boundary, where an atom may sit.
        inside = np.nextafter([self.lower, self.upper], [np.inf, -np.inf])
        return np.clip(values, *inside), np.where(stretch > 150.0, -np.inf, stretch)


class Skip(NamedTuple):
    """A column is `value`, and not random, in the rows where `condition` holds.

    If `exclusive`, it never has that value elsewhere.
    """

    condition: Program
    value: float
    exclusive: bool

    def rows(self, inputs: Mapping[Any, Any]) -> Array:
        """Which of these complete rows skip the column."""
        return np.asarray(self.condition(inputs)[0], dtype=bool)


@dataclass(frozen=True)
class Factor:
    """One column's conditional distribution.

    `domain` is None where its limits are not constants. `rough` holds the columns in which the
    density may have a step, a kink or several modes. Unless `smooth`, it may have kinks in the
    parameters too. `integral` gives a user's own distribution's mean by quadrature.
    """

    column: str
    distribution: str
    density: Expression
    parents: frozenset[str]
    parameters: Array
    domain: Domain | None
    rough: frozenset[str]
    smooth: bool
    skip: Skip | None = None
    integral: Expression | None = None


class Censored(NamedTuple):
    """A censored outcome's mean before censoring, if that is known, and its `limits`."""

    mean: Expression | None
    limits: Program | None


class Shrunk(NamedTuple):
    """Coefficients of one column's model, whose prior's standard deviations the data scale.

    `sd` is the key of the setting that holds those, and they are at most `widest`.
    """

    column: str
    positions: slice
    sd: Any
    widest: Array


@dataclass(frozen=True)
class Joint:
    """The factors of a graph, parents first, with the values of the graph's other data.

    The priors of `shrunk` coefficients are part of the model, and count where others do not. So
    do those of the parameters at the positions `steadied`, which would else run to infinity. The
    priors of `shrinkable` slopes are narrowed too, if their model has to be steadied. `couplings`
    tie the priors of some slopes together. `no_mean` says why an outcome's mean was withheld.

    For a time to an event, `hazards` are log relative hazards by the code of their cause. A cause
    with a baseline of known shape has its `cumulative` hazard, whose head alone reads the time.
    Unless every row has a time and a status, `followed` is the column that says which do.
    Random `effects` are standard normal columns, which the rows with one value of `group` share.

    A dose counts as one of the `arms`, and `marginal` is its log-density without the confounders.

    A `single` model's sums need only six digits, so its designs are kept in single precision.
    """

    factors: Mapping[str, Factor]
    treatment: str
    outcome: str
    outcome_mean: Expression | None
    layout: Layout
    initial: Program
    natural: Program
    prior: Prior
    settings: Mapping[Any, Array] = field(default_factory=dict)
    shrunk: tuple[Shrunk, ...] = ()
    steadied: tuple[int, ...] = ()
    shrinkable: tuple[Shrunk, ...] = ()
    couplings: tuple[Coupling, ...] = ()
    no_mean: str = ""
    arms: int = 2
    hazards: Mapping[int, Expression] = field(default_factory=dict)
    cumulative: Mapping[int, Expression] = field(default_factory=dict)
    censored: Censored | None = None
    followed: str | None = None
    group: str | None = None
    effects: tuple[str, ...] = ()
    single: bool = False
    marginal: "DoseMarginal | None" = None

    def only(self, columns: Iterable[str]) -> "Joint":
        """The same model with just the factors of `columns`."""
        kept = set(columns)
        factors = {name: factor for name, factor in self.factors.items() if name in kept}
        shrunk = tuple(group for group in self.shrunk if group.column in kept)
        own = {k for factor in factors.values() for k in factor.parameters.tolist()}
        steadied = tuple(k for k in self.steadied if k in own)
        return replace(self, factors=factors, shrunk=shrunk, steadied=steadied)

    def descendants(self, column: str) -> set[str]:
        """A column, and those that depend on it at any remove."""
        found = {column}
        for name, factor in self.factors.items():
            if not found.isdisjoint(factor.parents):
                found.add(name)
        return found

    @property
    def has_dose(self) -> bool:
        """Whether the treatment is a number."""
        return self.arms == 1

    @property
    def analysed(self) -> list[str]:
        """The columns whose models the estimators read. The others' only impute."""
        return [name for name in (self.treatment, self.followed, self.outcome) if name]

    @cached_property
    def latent(self) -> tuple[str, ...]:
        """The random effects that some factor reads."""
        return tuple(x for x in self.effects if any(x in f.parents for f in self.factors.values()))

    @property
    def has_no_units(self) -> bool:
        """Whether every column takes one of a few values, so that each predictor is a logit.

        Other predictors and their slopes may have any size, and need any number of digits.
        """
        domains = [factor.domain for factor in self.factors.values()]
        return all(x and x.discrete and (x.values or np.isfinite(x.upper)) for x in domains)

    @cached_property
    def varying_factors(self) -> list[str]:
        """The columns whose factors read a random effect."""
        return [name for name, x in self.factors.items() if not x.parents.isdisjoint(self.effects)]

    @cached_property
    def ridge(self) -> Array:
        """The precision of each shrunk coefficient's prior, and zero for other parameters."""
        ridge = np.zeros(self.layout.size)
        for group in self.shrunk:
            ridge[group.positions] = self.settings[group.sd] ** -2.0
        return ridge

    @cached_property
    def in_use(self) -> Array:
        """Which parameters some factor depends on."""
        used = np.zeros(self.layout.size, dtype=bool)
        for factor in self.factors.values():
            used[factor.parameters] = True
        return used

    def inputs(self, columns: Columns) -> dict[Any, Any]:
        """Program inputs for these rows."""
        size = count_rows(columns)
        return {**self.settings, **columns, ROWS: np.ones(size), SHARED: {}}

    def apply_skips(self, filled: Columns) -> Columns:
        """Roughly filled columns, changed so that each is skipped just where it should be."""
        for name, factor in self.factors.items():
            if (skip := factor.skip) is not None:
                values = filled[name]
                if skip.exclusive:
                    answers = values[values != skip.value]
                    values = np.where(values == skip.value, np.resize(answers, len(values)), values)
                filled = filled | {
                    name: np.where(skip.rows(self.inputs(filled)), skip.value, values)
                }
        return filled

    def log_density(self, columns: Columns, parameters: Array) -> Array:
        """The joint log-density of each row, -inf where it is not defined."""
        inputs, size = self.inputs(columns), len(columns[self.treatment])
        with np.errstate(all="ignore"):
            total = sum(
                (factor.density(inputs, parameters, size) for factor in self.factors.values()),
                np.zeros(size),
            )
        return np.where(np.isfinite(total), total, -np.inf)

    def start(self) -> Array:
        """The graph's initial point."""
        return np.concatenate([np.ravel(part) for part in self.initial(self.settings)]).astype(
            float
        )

    @cached_property
    def normals(self) -> Normals:
        """The priors that are plainly normal."""
        return replace(self.prior.normals(self.settings), couplings=self.couplings)

    def log_prior(
        self, parameters: Array, order: int, jacobian: bool
    ) -> tuple[float, Array, Bends]:
        """The log prior with its gradient and Hessian, which are valid up to `order`."""
        return self.prior(self.settings, self.normals, parameters, order, jacobian)

    def log_penalty(self, parameters: Array) -> tuple[float, Array, Bends]:
        """The same for just the priors that always count."""
        return self._penalty.log_density(parameters)

    @cached_property
    def _penalty(self) -> Normals:
        if not self.steadied:
            return Normals(np.zeros(self.layout.size), self.ridge)
        precision, places = self.ridge.copy(), list(self.steadied)
        precision[places] = self.normals.precision[places]
        return replace(self.normals, precision=precision)

    def reported(self, parameters: Array, order: int = 1) -> tuple[Array, Array]:
        """The parameters in the user's units, and their Jacobian unless `order` is zero."""
        parts = self.natural({**self.settings, **self.layout.split(parameters, order)})
        values = np.concatenate([np.ravel(value_of(part)) for part in parts])
        jacobian, start = np.zeros((len(values), len(parameters))), 0
        for part in parts if order else ():
            shape = np.shape(value_of(part))
            stop = start + int(np.prod(shape))
            for position, tangent in getattr(part, "first", {}).items():
                jacobian[start:stop, position] = np.broadcast_to(tangent, shape).ravel()
            start = stop
        return values, jacobian


@dataclass(frozen=True)
class DoseMarginal:
    """A dose's log-density without the confounders: a `joint` model's one factor, at `held` ones.

    `widening` is added to the parameters of the model with confounders, in the weights alone.
    """

    joint: Joint
    held: Mapping[str, float]
    parameters: Array
    widening: Array

    def make_rows(self, doses: Array) -> Columns:
        """The rows in which the factor gives this density."""
        parents = {name: np.full(len(doses), value) for name, value in self.held.items()}
        return parents | {self.joint.treatment: doses}

    def __call__(self, doses: Array) -> Array:
        return self.joint.log_density(self.make_rows(doses), self.parameters)
