"""The result of `Fit.regress`."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pmfi.arrays import Array
from pmfi.diagnostics.regression import (
    RARELY_SEEN,
    find_missing_terms,
    measure_dilution,
    thin_terms,
    unseen_terms,
)
from pmfi.effects.contrasts import Quantities
from pmfi.effects.estimators import ESTIMANDS
from pmfi.effects.options import Clip, EffectOptions
from pmfi.effects.regression.follow_up import (
    StatusStatement,
    require_whole_follow_up,
    spell_as_model,
)
from pmfi.effects.regression.matrix import FormulaColumns, term_text
from pmfi.effects.regression.statement import Statement, family_name
from pmfi.effects.regression.target import RegressionTarget
from pmfi.effects.resampling import Resampling
from pmfi.effects.sandwich import Estimates
from pmfi.errors import ModelError, OptionError, listing, require_choice, require_flag, suggest
from pmfi.imputation.completed import Completed
from pmfi.methods.robust.robust import RobustFit, find_lone_rows
from pmfi.model.formula.plans import FormulaFrame
from pmfi.model.syntax.equations import parse
from pmfi.model.syntax.notation import Term
from pmfi.offered.features import Feature
from pmfi.results import tables
from pmfi.results.estimation import Estimation, LiveModel

RATIOS = {"logistic": "odds ratio", "poisson": "rate ratio", "cox": "hazard ratio"}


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


def _read_statement(
    formula: str, family: str | None, coding: FormulaColumns, completed: Completed
) -> Statement:
    """Read a formula. Its `.` is the treatment and the confounders."""
    first, known = parse(formula, may_transform=True), coding.names
    left = first.transform.columns if first.transform else [first.response]
    others = [x for x in (completed.treatment, *completed.confounders) if x in known]
    equation = parse(formula, [x for x in others if x not in left], known, may_transform=True)
    equation = spell_as_model(equation, completed.time, completed.outcome)
    if equation.transform and equation.response in known:
        equation = replace(equation, transform=None)
    if equation.random or equation.means:
        raise ModelError(
            "A regression takes no random effects and no group_mean(). State them in the "
            "model and read fit.parameters, or leave them out: the errors count any clusters."
        )
    is_of_status = equation.surv or (completed.time and equation.response == completed.outcome)
    kind = StatusStatement if is_of_status else Statement
    found = kind(equation, family_name(family, equation), coding, completed)
    for name in (name for name in found.columns if name not in known):
        raise ModelError(
            f"{name!r} is not among the columns of this fit, whose imputations know nothing of "
            f"any other. Add it to the model and fit again. {suggest(name, known)}"
        )
    require_whole_follow_up(found)
    return found


def regress(estimation: Estimation, formula: str, options: RegressionOptions) -> xr.Dataset:
    """Fit a regression to the completed rows."""
    estimation.require(EffectOptions(), Feature.OWN_EQUATIONS)
    model = estimation.live("a regression")
    completed, effect = estimation.record.completed, options.effect
    as_fitted = replace(completed, table=model.context.model_frame.table)
    statement = _read_statement(formula, options.family, model.coding, as_fitted)
    if options.exponentiate and statement.family not in RATIOS:
        raise OptionError(
            "A linear regression's coefficients are differences, so leave out exponentiate=, or "
            "name the family: 'logistic' or 'poisson'."
        )
    request, weighting = estimation.request(effect), None
    if options.weighting is not None:
        treated = estimation.treated_arm(request)
        weighting = replace(
            model.result.target, estimand=request.estimand, clip=request.clip, treated=treated
        )
    signed = isinstance(model.result.analysis, RobustFit)
    with model.use_resources() as report:
        target = statement.target(weighting, signed)
        layout = _ResultRows.of(target)
        tested = None if options.test is None else layout.chosen(options.tested)
        doubts = [*_doubts(model, statement, target, layout)]
        found = model.result.analysis.estimate(target, effect.resampling, report)
        if not signed and statement.coding.missing(statement.columns).any():
            doubts += _check_dilution(model, statement, target, found)
    found = replace(found, warnings=(*doubts, *found.warnings))
    # As in mice: the rows, or for a Cox regression the events, less the coefficients.
    events, rows = statement.count_events(target), estimation.weighted_rows
    df = tables.complete_df(found, events or rows, found.values.shape[1] - 1)
    places = np.arange(layout.kept.sum())
    coefficients = Quantities.at(found, places)
    columns = tables.make_columns(coefficients.pool(df), found, options.level, options.exponentiate)
    sources = np.array([term_text(term) for term in layout.terms], dtype=str)
    own = sources[layout.kept]
    several = {x for x in own if np.sum(own == x) > 1}
    overall = {x: Quantities.at(found, places[own == x]).test(df).p_value for x in several}
    # For one coefficient, the test is the one that goes with its interval.
    pairs = zip(own, columns["p_value"], strict=True)
    columns["overall_p_value"] = np.array([overall.get(x, p) for x, p in pairs])
    attrs: dict[str, object] = {"formula": statement.equation.text, "family": statement.family}
    attrs["scale"] = RATIOS[statement.family] if options.exponentiate else "coefficient"
    attrs |= {"event": statement.event_text} if statement.event_text else {}
    attrs |= {} if events is None else {"events": events}
    attrs |= {"weighting": options.weighting or "none", **estimation.announce(found, effect)}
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
    covariance = layout.spread(layout.spread(coefficients.total_covariance).T)
    return tables.with_covariance(result, covariance)


@dataclass(frozen=True)
class _ResultRows:
    """The rows of the result, of which those that are `kept` have an estimate."""

    labels: list[str]
    terms: list[Term]
    kept: Array

    @classmethod
    def of(cls, target: RegressionTarget) -> "_ResultRows":
        matrix = target.matrix
        shown = [k for k, label in enumerate(matrix.labels) if label and k >= target.first]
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


def _doubts(
    model: LiveModel, statement: Statement, target: RegressionTarget, layout: _ResultRows
) -> Iterator[str]:
    completed = statement.completed
    yield from statement.doubts(target)
    if aliased := np.array(layout.labels)[~layout.kept].tolist():
        yield (
            f"The terms before {listing(aliased)} determine it, so it has no estimate and theirs "
            "include its effect. Leave out one of them, or merge levels that never occur together."
        )
    yield from thin_terms(statement, target)
    if isinstance(analysis := model.result.analysis, RobustFit):
        found = find_lone_rows(analysis.finished.correction, RARELY_SEEN)
        yield from unseen_terms(
            statement, target, {x: rows for block, rows in found for x in block}
        )
    if model.result.prepared.joint.censored and completed.outcome in statement.columns:
        yield (
            f"The regression takes {completed.outcome!r} as recorded, with its censored values at "
            "their limit. For the values behind those, use fit.parameters."
        )


def _check_dilution(
    model: LiveModel, statement: Statement, target: RegressionTarget, found: Estimates
) -> list[str]:
    """A warning if uncorrected imputations move the coefficients that were `found`."""
    context, messages = model.context, None
    if model.result.imputed is not None:
        errors = Quantities.at(found, np.arange(found.values.shape[1] - 1)).pool(np.inf).se
        messages = measure_dilution(context, model.result.imputed, target, errors)
    if messages is None and isinstance(frame := context.model_frame, FormulaFrame):
        messages = [*find_missing_terms(statement, target.matrix, frame.plan)]
    return messages or []
