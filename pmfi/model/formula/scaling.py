"""Fit a graph's regressions to a table's scale: knots, centres, priors and aliased terms."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmfi.aliasing import dependent_lines
from pmfi.arrays import Array, Columns, take_rows, thin
from pmfi.data.coding import first_rows
from pmfi.data.table import Table
from pmfi.data.treatment import Treatment
from pmfi.errors import DataError, ModelError, listing
from pmfi.graph.joint import Joint, Shrunk
from pmfi.graph.prior import Coupling
from pmfi.model.formula import sparse_cells
from pmfi.model.formula.regressions import Coefficients, Recipe, Regression, ShrunkSlopes
from pmfi.model.prepared import PriorText, hot_deck
from pmfi.model.terms.bins import Bins
from pmfi.model.terms.hazards import baselines
from pmfi.model.terms.knots import keep_usable
from pmfi.model.terms.margins import constant_lines, remove_margins

_SAMPLE = 20_000  # Rows that suffice for centres and scales, and usually for full rank.
_PRIOR_WIDTH = 2.5  # The customary weak prior of a standardised slope, in the response's spreads.
# Of a random effect's scale, in the response's spreads. A start of zero would be a saddle.
_ROOT_WIDTH, _ROOT_START = 1.5, 0.4
_BASELINE_WIDTH = 2.0  # A baseline's slope is near one, and strong predictors can triple it.
_EVENTS_EACH = 5  # The customary least number of events for each coefficient.
_LEAST_WIDTH = 1e-8  # Keeps the prior of a constant spline finite.
_EXACT_ALIAS = 1e-12  # A residual above this share of a term's largest value is not rounding.
_FEW_CODES = 10  # By convention, a column with no more values is a rating scale or a code.
_IMPUTED_REACH = 3  # Standard deviations from the mean, to which imputed values commonly go.
_INSIDE = 1e-9  # A continuous family never imputes its limit, so a trial stays just within it.
_TRIAL_ROWS = 50  # A round handful. A term is refused only if it is undefined in all of them.


class _Line(NamedTuple):
    label: str
    columns: frozenset[str]
    values: Array


@dataclass
class Scaling:
    """A graph's settings for one table, and what was found on the way."""

    joint: Joint
    table: Table
    columns: Columns
    overrides: Mapping[str, tuple[float, float]]
    settings: dict[Hashable, Array] = field(default_factory=dict)
    priors: list[PriorText] = field(default_factory=list)
    couplings: list[Coupling] = field(default_factory=list)
    held: dict[int, float] = field(default_factory=dict)
    starts: dict[int, float] = field(default_factory=dict)
    aliased: list[str] = field(default_factory=list)
    explained: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def run(self, recipes: Sequence[Recipe], regressions: Sequence[Regression]) -> Joint:
        """The joint model with this table's settings and each regression's domain."""
        self.settings.update(self.joint.settings)
        for recipe in recipes:
            self._learn(recipe)
        rare = {
            item.equation.response: sparse_cells.rare_levels(self.table[item.equation.response])
            for item in regressions
            if item.choice.name == "categorical"
        }
        filled = self.joint.apply_skips(hot_deck(self.columns, rare))
        treatment, factors = self.joint.treatment, dict(self.joint.factors)
        confounders = factors[treatment].parents | factors[self.joint.outcome].parents - {treatment}
        lacking = sparse_cells.one_armed(self.table, treatment, confounders)
        self.warnings += [message for messages in lacking.values() for message in messages]
        self.warnings += sparse_cells.never_together(self.joint, self.table)
        for regression in regressions:
            self._scale(regression, filled, set(lacking))
            name, domain = regression.equation.response, regression.choice.family.domain
            if name in self.table.columns and (levels := self.table[name].levels):
                domain = replace(domain, upper=len(levels) - 1, absent=rare.get(name, ()))
            if (skip := factors[name].skip) is not None and not domain.discrete:
                domain = replace(domain, atoms=(*{*domain.atoms, skip.value},))
            if regression.bins is not None:
                width = self.settings[regression.bins].shape[1]
                bins = Bins.of(self.table[name].observed, width)
                self.settings[regression.bins], domain = bins.table(width), bins.domain
            factors[name] = replace(factors[name], domain=domain)
        shrunk = tuple(
            self._scale_shrunk(regression, item, filled)
            for regression in regressions
            for item in regression.shrunk
        )
        steadied = [k for x in regressions if x.baselines for k in self._scale_baselines(x)]
        for item in (x for x in regressions if x.equation.response == self.joint.followed):
            rarer = np.bincount(self.columns[item.equation.response].astype(np.intp)).min()
            steadied += self._steady(item.slopes[0], int(rarer), "The model of having a follow-up")
        joint = replace(self.joint, factors=factors, settings=self.settings, shrunk=shrunk)
        joint = replace(joint, steadied=(*steadied,), couplings=(*self.couplings,))
        shrinkable = tuple(
            Shrunk(item.equation.response, self._positions(x), x.sd, self.settings[x.sd])
            for item in regressions
            for x in item.slopes
            if self.overrides.keys().isdisjoint(x.labels)
        )
        joint = replace(joint, shrinkable=shrinkable)
        for regression in regressions:
            self._require_defined_where_imputed(joint, regression, filled)
            self._check_comparisons(joint, regression)
        return joint

    @cached_property
    def _imputed(self) -> set[str]:
        """The incomplete columns that this graph models."""
        return self.joint.factors.keys() & self.table.incomplete

    def _learn(self, recipe: Recipe) -> None:
        names = [name for name in self.columns if name in recipe.source.inputs]
        read = {name: self.columns[name] for name in names or [self.joint.treatment]}
        inputs = self._inputs(read, ~np.any([*map(np.isnan, read.values())], axis=0))
        values = keep_usable(recipe.source(inputs), names)
        self.settings[recipe.key] = np.asarray(recipe.summary(values))

    def _positions(self, coefficients: Coefficients) -> slice:
        return self.joint.layout.places[coefficients.key][0]

    def _inputs(self, columns: Columns, rows: Array | slice) -> dict[Hashable, Array]:
        return self.joint.inputs(take_rows(columns, rows)) | self.settings

    def _design(
        self, regression: Regression, columns: Columns, rows: Array | slice = slice(None)
    ) -> Array:
        inputs = self._inputs(columns, rows)
        size = len(inputs[self.joint.treatment])
        return np.array(regression.design(inputs), dtype=float).reshape(-1, size)

    def _compute_lines(self, regression: Regression, columns: Columns) -> Iterator[_Line]:
        """Each line of the design and each offset."""
        design = self._design(regression, columns)
        yield from map(_Line, regression.labels, regression.columns, design)
        if regression.offsets:
            values = regression.offsets.values(self._inputs(columns, slice(None)))
            for piece, line in zip(regression.equation.offsets, values, strict=True):
                yield _Line(piece.text, frozenset(piece.columns), line)

    def _asked_rows(self, response: str, filled: Columns) -> Array:
        """The rows in which a column follows its regression."""
        if (skip := self.joint.factors[response].skip) is None:
            return np.ones(len(self.table), dtype=bool)
        return ~skip.rows(self._inputs(filled, slice(None)))

    def _scale(self, regression: Regression, filled: Columns, one_armed: set[str]) -> None:
        response, family = regression.equation.response, regression.choice.family
        asked = self._asked_rows(response, filled)
        rows = np.flatnonzero(asked & ~np.isnan(self.columns[response]))
        count = len(regression.labels) + 1 + len(regression.extras)
        if count > len(rows):
            raise DataError(
                f"The model {regression.equation.text} has {count} parameters, but only "
                f"{len(rows)} rows have a value of {response!r}. Use fewer terms or more rows."
            )
        self._require_defined(regression, filled)
        if response == self.joint.outcome:
            self._require_treatment(regression, filled)
        sample = thin(rows, _SAMPLE)
        design = self._design(regression, filled, sample)
        design = design[:, np.isfinite(design).all(axis=0)]
        observed = filled[response][rows]
        if regression.centre:
            self.settings[regression.centre] = design.mean(axis=1)
        if regression.offsets and regression.offsets.centre:
            total = np.sum(regression.offsets.values(self._inputs(filled, sample)), axis=0)
            self.settings[regression.offsets.centre] = np.asarray(total[np.isfinite(total)].mean())
        location, spread = family.link(observed)
        if regression.intercepts:
            self._set_prior(regression.intercepts, location, _PRIOR_WIDTH * spread, "at the means")
        dependent = dependent_lines(design, regression.equation.intercept)
        typical = float(np.mean(location))
        self._scale_slopes(regression, design, ~dependent, typical, _PRIOR_WIDTH * spread)
        for root, size in regression.roots:
            self._set_prior(root, 0.0, _ROOT_WIDTH * spread, "standard terms")
            first = self._positions(root).start
            self.starts |= dict.fromkeys(range(first, first + size), _ROOT_START * spread)
        for coefficients, extra in regression.extras:
            self._set_prior(coefficients, *extra.prior(observed), extra.scale)

        if dependent.any() and len(sample) < len(rows):
            design = self._design(regression, filled, rows)
            dependent = dependent_lines(design, regression.equation.intercept)
        touched = np.array([not one_armed.isdisjoint(used) for used in regression.columns], bool)
        for slopes in regression.slopes:
            first = self._positions(slopes).start
            self.held.update(dict.fromkeys((first + np.flatnonzero(dependent)).tolist(), 0.0))
            self.aliased.extend(np.array(slopes.labels)[dependent].tolist())
            self.explained.update(np.array(slopes.labels)[touched].tolist())
        if touched.any() and regression.intercepts:
            self.explained.update(regression.intercepts.labels)
        if dependent.any():
            self._warn_of_extrapolation(regression, filled, dependent, touched)
            self._warn_if_only_nearly_aliased(regression, design, dependent)

    def _scale_slopes(
        self, regression: Regression, design: Array, kept: Array, location: float, sd: float
    ) -> None:
        """Give the slopes priors of this `sd` for a usual step in each term, less its margins.

        That step is the range of a term that takes a few values, so a rare cell is not scaled up.
        Lines that stand for the intercept have the response's `location` for their mean.
        """
        if not regression.slopes:
            return
        low, high = design.min(axis=1, keepdims=True), design.max(axis=1, keepdims=True)
        by_level = {name for name, column in self.table.columns.items() if column.levels}
        stepped = ((design == low) | (design == high)).all(axis=1)
        stepped |= [read <= by_level for read in regression.columns]
        if regression.equation.intercept:
            design, constant = design - design.mean(axis=1, keepdims=True), np.zeros_like(kept)
        else:
            constant = constant_lines(design, regression.terms)
        terms = [() if flag else x for x, flag in zip(regression.terms, constant, strict=True)]
        residuals, coupling = remove_margins(design, terms, kept)
        means = np.where(constant, location, 0.0)
        width = np.where(stepped, np.ptp(residuals, axis=1), residuals.std(axis=1))
        width[(low == high)[:, 0]] = 1.0
        identity = np.eye(len(design))
        for slopes in regression.slopes:
            # A prior that the user states is of the coefficient itself.
            stated = np.array([label in self.overrides for label in slopes.labels])
            matrix = np.where(stated[:, None], identity, coupling)
            coupled = (matrix != identity).any(axis=1)
            self._set_prior(slopes, means, sd / width, np.where(coupled, "at the means", ""))
            if coupled.any():
                self.couplings.append(Coupling(self._positions(slopes), matrix))

    def _scale_baselines(self, regression: Regression) -> Iterator[int]:
        """Give each cause its baseline, and yield the parameters whose priors always count.

        Nobody asked for the coefficients of censoring or of a competing event, which may be rare.
        """
        assert regression.baselines is not None
        hazards, times, causes = regression.baselines
        self.settings[times], found = baselines(self.table, regression.equation.response, hazards)
        for k, (baseline, (lines, scale, slopes)) in enumerate(zip(found, causes, strict=True)):
            self.settings[lines], self.settings[scale] = baseline.lines, np.array(baseline.scale)
            if slopes is not None:
                self._set_prior(slopes, 0.0, _BASELINE_WIDTH, "less one")
            if k and regression.slopes:
                name = repr(baseline.cause.label) if baseline.cause.code else "censoring"
                subject = f"The hazard of {name}"
                yield from self._steady(regression.slopes[k], baseline.events, subject)

    def _steady(self, slopes: Coefficients, rows: int, subject: str) -> range:
        """The positions of slopes that rest on so many rows. If few, their priors are narrowed."""
        each = rows / len(slopes.labels)
        if each < _EVENTS_EACH and self.overrides.keys().isdisjoint(slopes.labels):
            self.settings[slopes.sd] = self.settings[slopes.sd] * each / _EVENTS_EACH
            self.notes.append(f"{subject} rests on {rows:,} rows, so its coefficients are shrunk.")
        return range(*self._positions(slopes).indices(self.joint.layout.size))

    def _scale_shrunk(self, regression: Regression, item: ShrunkSlopes, filled: Columns) -> Shrunk:
        """Give a group its centre and its widest prior, which fitting then narrows."""
        response = regression.equation.response
        rows = np.flatnonzero(~np.isnan(self.columns[response]))
        design = np.array(item.design(self._inputs(filled, thin(rows, _SAMPLE))))
        self.settings[item.centre] = design.mean(axis=1)
        # A spline's columns keep their relative sizes, which make the ridge one on curvature.
        # Other terms are products of standard parts, so a rare cell is not scaled up.
        width = np.ones(len(design))
        if any(part.kind == "spline" for part in item.group.terms[0]):
            totals = design.var(axis=1).reshape(len(item.group.terms), -1).sum(axis=1)
            width = np.repeat(np.sqrt(totals).clip(_LEAST_WIDTH), len(design) // len(totals))
        spread = regression.choice.family.link(self.columns[response][rows])[1]
        self.settings[item.slopes.mean] = np.zeros(len(design))
        self.settings[item.slopes.sd] = _PRIOR_WIDTH * spread / width
        label = item.slopes.labels[0].rpartition(": ")[0] + f": {item.group.name}"
        self.priors.append(PriorText(label, "Normal(0, a scale that the data choose)"))
        positions = self._positions(item.slopes)
        return Shrunk(response, positions, item.slopes.sd, self.settings[item.slopes.sd])

    def _warn_if_only_nearly_aliased(
        self, regression: Regression, design: Array, dependent: Array
    ) -> None:
        lines = np.vstack([np.ones(design.shape[1]), design])[:, :_SAMPLE]
        lines /= np.abs(lines).max(axis=1, keepdims=True, initial=1e-300)
        kept, dropped = lines[np.r_[True, ~dependent]].T, lines[1:][dependent].T
        basis = np.linalg.qr(kept)[0]
        inexact = np.abs(dropped - basis @ (basis.T @ dropped)).max(axis=0) > _EXACT_ALIAS
        if inexact.any():
            terms = listing(np.array(regression.labels)[dependent][inexact].tolist())
            self.warnings.append(
                f"{terms} in the model of {regression.equation.response!r} is left out, being "
                "nearly but not exactly a combination of other terms. If it is no duplicate, "
                "subtract a typical value from its columns."
            )

    def _set_prior(
        self,
        coefficients: Coefficients,
        mean: Array | float,
        sd: Array | float,
        scale: Array | str = "",
    ) -> None:
        size = len(coefficients.labels)
        means, sds = np.zeros(size) + mean, np.zeros(size) + sd
        scales = np.broadcast_to(scale, size)
        for k, label in enumerate(coefficients.labels):
            if label in self.overrides:
                means[k], sds[k] = self.overrides[label]
            where = f" [{scales[k]}]" if scales[k] else ""
            self.priors.append(PriorText(label, f"Normal({means[k]:.4g}, {sds[k]:.4g}){where}"))
        self.settings[coefficients.mean], self.settings[coefficients.sd] = means, sds

    def _set_treatments(self, filled: Columns) -> list[Columns]:
        """The table with everyone in each arm, or at each of a few doses."""
        column = self.table[self.joint.treatment]
        trials = Treatment.of(column).list_trials(column.plausible)
        return [filled | {column.name: np.full(len(self.table), value)} for value in trials]

    def _warn_of_extrapolation(
        self, regression: Regression, filled: Columns, dependent: Array, touched: Array
    ) -> None:
        """An aliased term is harmless unless it varies in rows that the model must predict."""
        response, tables = regression.equation.response, [filled]
        if response == self.joint.outcome:
            tables = self._set_treatments(filled)
        asked = self._asked_rows(response, filled)
        needed = np.hstack([self._design(regression, table, asked) for table in tables])
        lost = dependent & ~dependent_lines(needed, regression.equation.intercept)
        if response == self.joint.outcome:
            lost &= ~touched
        if lost.any():
            terms = listing(np.array(regression.labels)[lost].tolist())
            self.warnings.append(
                f"The rows that have a value of {response!r} cannot identify the coefficient of "
                f"{terms} in its model, so it is set to zero, and predictions that need it are "
                "guesses. Merge rare levels or drop the term."
            )

    def _require_defined(self, regression: Regression, filled: Columns) -> None:
        if all(piece.code is None for piece in regression.equation.pieces):
            return
        for label, used, values in self._compute_lines(regression, filled):
            rows = ~np.isfinite(values)
            rows &= self.table.complete_in(used & self.columns.keys() or [self.joint.treatment])
            if rows.any():
                raise DataError(
                    f"The term {label} is infinite or undefined in "
                    f"{first_rows(self.table.index, rows)}. Correct these values or the formula."
                )

    def _require_treatment(self, regression: Regression, filled: Columns) -> None:
        """A term such as I(A == 3) may name the treatment, and yet be the same in every arm."""
        equation, treatment = regression.equation, self.joint.treatment
        named = [piece for piece in equation.pieces if treatment in piece.columns]
        is_plain = any(piece.code is None for piece in named)
        if equation.offsets or equation.random or is_plain:
            return
        tables = [filled, *self._set_treatments(filled)]
        first, *others = (self._design(regression, x) for x in tables)
        if all(np.array_equal(first, other, equal_nan=True) for other in others):
            column = self.table[treatment]
            where, values = "in every arm", listing(column.levels or ())
            if self.joint.has_dose:
                where = "at every dose"
                values = f"{column.observed.min():g} to {column.observed.max():g}"
            raise ModelError(
                f"The term {named[0].text} is the same {where}, so the outcome's model has no "
                f"effect. Write it for the values of {treatment!r}: {values}."
            )

    def _check_comparisons(self, joint: Joint, regression: Regression) -> None:
        """A column of codes that is imputed as continuous lands between its codes."""
        for piece in regression.equation.pieces:
            for name in piece.columns if piece.has_thresholds else ():
                domain = joint.factors[name].domain if name in self._imputed else None
                if domain is None or domain.discrete:
                    continue
                cause = f"{name!r} is imputed as continuous"
                remedy = f"Give it a discrete family, such as families={{{name!r}: 'ordinal'}}."
                if name in piece.equated and not domain.atoms:
                    raise ModelError(f"{cause}, so {piece.text} would miss its values. {remedy}")
                if len(np.unique(self.table[name].observed[:_SAMPLE])) <= _FEW_CODES:
                    self.warnings.append(
                        f"{cause} and has few values, so {piece.text} splits its imputed values "
                        f"otherwise than its observed ones. {remedy}"
                    )

    def _require_defined_where_imputed(
        self, joint: Joint, regression: Regression, filled: Columns
    ) -> None:
        """A Gaussian imputes negative values, whose logarithm would silently get no weight."""
        coded = [piece for piece in regression.equation.pieces if piece.code is not None]
        for name in {name for piece in coded for name in piece.columns} & self._imputed:
            domain, seen = joint.factors[name].domain, self.table[name].observed
            if domain is None or self.table[name].levels:
                continue
            reach = _IMPUTED_REACH * seen.std() * np.array([-1, 1])
            probes = np.clip(seen.mean() + reach, domain.lower, domain.upper)
            for probe in probes:
                if not (domain.discrete or probe in domain.atoms):
                    probe = np.clip(probe, domain.lower + _INSIDE, domain.upper - _INSIDE)
                trial = take_rows(filled, slice(_TRIAL_ROWS))
                trial[name] = np.full(len(trial[name]), probe)
                lines = self._compute_lines(regression, trial)
                if wrong := [line.label for line in lines if not np.isfinite(line.values).any()]:
                    raise ModelError(
                        f"The term {wrong[0]} is undefined at "
                        f"{name} = {probe:.3g}, which the family of {name!r} can impute. Choose a "
                        f"family that excludes it, such as families={{{name!r}: 'lognormal'}}."
                    )
