"""The result of `Fit.regress`."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.diagnostics.regression import dilution, thin_terms, uncongenial
from pmfi.effects.contrasts import Quantities
from pmfi.effects.estimators import ESTIMANDS
from pmfi.effects.options import Clip, EffectOptions
from pmfi.effects.regression.cox import Cox
from pmfi.effects.regression.matrix import Coding, term_text
from pmfi.effects.regression.statement import Statement
from pmfi.effects.regression.target import Regression
from pmfi.effects.resampling import Resampling
from pmfi.effects.sandwich import Estimates
from pmfi.errors import ModelError, OptionError, listing, require_choice, require_flag, suggest
from pmfi.methods.robust import Robust
from pmfi.model.derived import computable
from pmfi.model.equations import parse
from pmfi.model.notation import Term
from pmfi.model.plans import FormulaFrame
from pmfi.model.terms import Symbol
from pmfi.progress import progress_bar
from pmfi.results import tables
from pmfi.results.estimation import Estimation, LiveModel
from pmfi.threads import use_threads

RATIOS = {"logistic": "odds ratio", "poisson": "rate ratio", "cox": "hazard ratio"}
# Robust FI's negative weights can cancel a small risk set. Leaving out the last few events of a Cox
# regression biases nothing under proportional hazards.
_LEAST_AT_RISK_IF_SIGNED = 20
_LOST_EVENTS = 0.1  # Leaving out this share of them widens an interval by 5%.


@dataclass(frozen=True)
class RegressionOptions:
    """The keyword arguments of `Fit.regress`, checked as far as they can be with no fit."""

    family: str | None
    weighting: str | None
    exponentiate: bool
    test: str | Sequence[str] | None
    clip: Clip
    treated: Hashable
    variance: str | Resampling
    level: float
    covariance: bool = False

    def __post_init__(self) -> None:
        require_flag("exponentiate", self.exponentiate)
        if self.weighting is not None:
            require_choice("weighting", self.weighting, ESTIMANDS)
        elif self.clip is not None:
            raise OptionError("clip= bounds the propensity weights. Ask for them with weighting=.")
        if self.treated is not None and self.weighting != "att":
            raise OptionError("treated= names the arm of an ATT. Add weighting='att'.")
        if self.test is not None and not (self.tested and all(type(x) is str for x in self.tested)):
            raise OptionError(f"test= takes a term or a list of terms as text, not {self.test!r}.")
        _ = self.effect

    @property
    def tested(self) -> list:
        """The terms of the joint test."""
        return list(self.test) if isinstance(self.test, list | tuple) else [self.test]

    @property
    def effect(self) -> EffectOptions:
        """Those that an effect has too."""
        return EffectOptions(
            self.weighting or "ate",
            clip=self.clip,
            variance=self.variance,
            level=self.level,
            treated=self.treated,
        )


def coding_of(model: LiveModel) -> Coding:
    """The columns that a fit's rows have, and how each reads in a formula."""
    context, table = model.analysis.context, model.prepared.table
    frame, (treatment, outcome) = context.model_frame, context.model_frame.responses
    symbols = {name: Symbol(x.levels, bool(x.levels)) for name, x in table.columns.items()}
    if isinstance(frame, FormulaFrame):
        symbols = dict(frame.plan.symbols)
        if frame.outcome_units != (0, 1):
            symbols[outcome] = Symbol(table[outcome].levels)
    else:
        for name in (x for x in (treatment, outcome) if len(table[x].levels or ()) == 2):
            symbols[name] = Symbol((0, 1), written=table[name].levels)
    return Coding(table, symbols, computable(frame.derived, table.columns), context.limits)


def regress(estimation: Estimation, formula: str, options: RegressionOptions) -> xr.Dataset:
    """Fit a regression to the completed rows."""
    if (model := estimation.model) is None:
        raise OptionError(
            "A loaded fit holds results and no model, so it cannot give a regression. Fit again."
        )
    completed, effect = estimation.record.completed, options.effect
    as_fitted = replace(completed, table=model.analysis.context.model_frame.table)
    statement = Statement.of(formula, options.family, coding_of(model), as_fitted)
    if options.exponentiate and statement.family not in RATIOS:
        raise OptionError(
            "A linear regression's coefficients are differences, so leave out exponentiate=, or "
            "name the family: 'logistic' or 'poisson'."
        )
    request, weighting = estimation.request(effect), None
    if options.weighting is not None:
        treated = estimation.treated(request)
        weighting = replace(
            model.target, estimand=request.estimand, clip=request.clip, treated=treated
        )
    signed = isinstance(model.analysis, Robust)
    with use_threads(model.workers), progress_bar(model.progress) as report:
        target = statement.target(weighting, _LEAST_AT_RISK_IF_SIGNED if signed else 1)
        layout = _Layout.of(target)
        tested = None if options.test is None else layout.chosen(options.tested)
        doubts = [*_doubts(estimation, model, statement, target, layout)]
        found = model.analysis.estimate(target, effect.resampling, report)
        if not signed and statement.coding.missing(statement.columns).any():
            doubts += _diluted(model, statement, target, found)
    found = replace(found, warnings=(*doubts, *found.warnings))
    df = _complete_df(estimation, found, target)
    places = np.arange(layout.kept.sum())
    coefficients = Quantities.at(found, places)
    columns = tables.labelled(coefficients.pooled(df), found, options.level, options.exponentiate)
    sources = np.array([term_text(term) for term in layout.terms], dtype=str)
    own = sources[layout.kept]
    overall = {x: Quantities.at(found, places[own == x]).test(df).p_value for x in {*own}}
    # For one coefficient, the test is the one that goes with its interval.
    columns["overall_p_value"] = np.array(
        [
            p if np.sum(own == x) == 1 else overall[x]
            for x, p in zip(own, columns["p_value"], strict=True)
        ]
    )
    attrs: dict[str, object] = {"formula": statement.equation.text, "family": statement.family}
    attrs["scale"] = RATIOS[statement.family] if options.exponentiate else "coefficient"
    attrs |= {"event": statement.event_text} if statement.event_text else {}
    attrs |= {"events": int(target.family.ties.sum())} if isinstance(target.family, Cox) else {}
    attrs |= {"weighting": options.weighting or "none", **estimation._attrs(found, effect)}
    if weighting is not None and weighting.treated is not None:
        attrs["treated"] = completed.arms.labels[weighting.treated]
    if request.clip is not None:
        attrs |= {"clip": [*request.clip], "clipped": round(float(found.values[:, -1].mean()), 2)}
    if tested is not None:
        test = Quantities.at(found, places[tested[layout.kept]]).test(df)
        attrs["joint_terms"] = ", ".join(np.array(layout.labels)[tested & layout.kept])
        attrs |= {f"joint_{name}": value for name, value in test._asdict().items()}
    columns = {name: layout.spread(values) for name, values in columns.items()}
    result = tables.dataset(columns, {"term": layout.labels}, attrs)
    result = result.assign_coords(source=("term", sources))
    if not options.covariance:
        return result
    return tables.with_covariance(
        result, layout.spread(layout.spread(coefficients.total_covariance).T)
    )


@dataclass(frozen=True)
class _Layout:
    """The rows of the result, of which those that are `kept` have an estimate."""

    labels: list[str]
    terms: list[Term]
    kept: Array

    @classmethod
    def of(cls, target: Regression) -> "_Layout":
        matrix = target.matrix
        shown = [k for k, label in enumerate(matrix.labels) if label and k >= target.centred]
        labels, terms = [matrix.labels[k] for k in shown], [matrix.terms[k] for k in shown]
        return cls(labels, terms, target.basis.kept[shown])

    def spread(self, values: Array) -> Array:
        """Values of the kept rows, with NaN in the others."""
        found = np.full((len(self.kept), *values.shape[1:]), np.nan)
        found[self.kept] = values
        return found

    def chosen(self, names: Sequence[str]) -> Array:
        """The rows that these coefficients' labels, or terms of the formula, stand for."""
        found, terms = np.zeros(len(self.labels), dtype=bool), [{*x} for x in self.terms]
        for name in names:
            if name in self.labels:
                found[self.labels.index(name)] = True
                continue
            try:
                wanted = [{*term} for term in parse(f"`~` ~ {name}").terms]
            except ModelError:
                wanted = []
            if not wanted or any(term not in terms for term in wanted):
                known = dict.fromkeys([*map(term_text, self.terms), *self.labels])
                raise OptionError(
                    f"test= names {name!r}, which the regression does not have. "
                    f"{suggest(name, known)}"
                )
            found |= [term in wanted for term in terms]
        if not (found & self.kept).any():
            raise OptionError("test= names only terms that have no estimate. Name others.")
        return found


def _complete_df(estimation: Estimation, found: Estimates, target: Regression) -> float:
    """As in mice: the rows, or for a Cox regression the events, less the coefficients."""
    completed = estimation.record.completed
    size = int(np.count_nonzero(completed.sampling_weights[completed.used]))
    size = int(target.family.ties.sum()) if isinstance(target.family, Cox) else size
    return tables.complete_df(found, size, found.values.shape[1] - 1)


def _doubts(
    estimation: Estimation,
    model: LiveModel,
    statement: Statement,
    target: Regression,
    layout: _Layout,
) -> Iterator[str]:
    completed = estimation.record.completed
    yield from statement.equation.dropped
    if aliased := np.array(layout.labels)[~layout.kept].tolist():
        yield (
            f"The terms before {listing(aliased)} determine it, so it has no estimate and theirs "
            "include its effect. Leave out one of them, or merge levels that never occur together."
        )
    yield from thin_terms(statement, target)
    if model.prepared.joint.censored and completed.outcome in statement.columns:
        yield (
            f"The regression takes {completed.outcome!r} as recorded, with its censored values at "
            "their limit. For the values behind those, use fit.parameters."
        )
    if isinstance(model.analysis, Robust) and isinstance(cox := target.family, Cox):
        rows = completed.used & (completed.sampling_weights > 0)
        events = np.sum(completed.table[cox.status].values[rows] == cox.event)
        if (lost := events - cox.ties.sum()) > _LOST_EVENTS * events:
            yield (
                f"Robust FI leaves out the {lost} of {events} events at which fewer than "
                f"{_LEAST_AT_RISK_IF_SIGNED} rows are at risk. To use them, take fewer strata, or "
                "fit with pmfi.MI(robust=True)."
            )


def _diluted(
    model: LiveModel, statement: Statement, target: Regression, found: Estimates
) -> list[str]:
    """A warning if uncorrected imputations move the coefficients that were `found`."""
    context, messages = model.analysis.context, None
    if model.imputed is not None:
        errors = Quantities.at(found, np.arange(found.values.shape[1] - 1)).pooled(np.inf).se
        messages = dilution(context, model.imputed, target, errors)
    if messages is None and isinstance(frame := context.model_frame, FormulaFrame):
        messages = [*uncongenial(statement, target.matrix, frame.plan)]
    return messages or []
