"""What is wrong with a maximum, and whether the effect depends on it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pmfi.arrays import Array
from pmfi.data.treatment import Treatment
from pmfi.effects.arm_means import ArmMeans
from pmfi.effects.nuisance import Nuisance
from pmfi.effects.sandwich import Estimates
from pmfi.effects.totals import FittedRows, estimate_values
from pmfi.errors import listing
from pmfi.graph.joint import Joint
from pmfi.imputation.likelihood import Likelihood
from pmfi.imputation.solvers import Solution
from pmfi.model.prepared import PreparedModel

# In units of a weak prior's standard deviation, which is 2.5 logits for an indicator: a standard
# error that only an empty cell gives, and the sizes to which such a coefficient is brought back.
_ENDLESS, _WAYS_BACK = 10.0, (0.5, 1.0, 2.0, 4.0)
_COMPATIBLE = 2.0  # A fall in the log-likelihood, for each direction, that the data do not reject.
_HARMLESS = 0.25  # Standard errors. So small a move leaves a 95% interval covering 94%.
_NAMED_CELLS = 3  # In one message, which then counts the rest.
_SETTLING = 0.1  # Standard errors from a maximum, within which a finite variance hardly changes.
# A parameter that nears a limit of its range loses two thirds of its slope with each step.
_STILL_MOVING = 0.7


class Faults(NamedTuple):
    """Which reported parameters have no finite or unique estimate, and what to say of them."""

    undetermined: Array
    warnings: list[str]
    notes: list[str]


class DependentEstimates(NamedTuple):
    """Estimates whose dependence on undetermined parameters is in question, and their rows."""

    likelihood: Likelihood
    nuisance: Nuisance
    target: ArmMeans
    estimates: Estimates


@np.errstate(all="ignore")
def inspect_maximum(
    prepared: PreparedModel,
    solution: Solution,
    jacobian: Array,
    dependent: DependentEstimates | None = None,
) -> Faults:
    """Without `dependent` estimates that prove unmoved, every fault is a warning."""
    labels, joint = np.array(prepared.labels), prepared.joint
    infinite = np.zeros(len(labels), dtype=bool)
    if not solution.converged:
        message = (
            f"The fit did not converge: after {len(solution.trace)} steps the parameters are still "
            f"{solution.trace[-1].distance:.2g} standard errors from a maximum, so do not use the "
            "estimates. Simplify the model; in a graph, give initvals. "
            "With FI, try priors=True or more max_iterations."
        )
        return Faults(infinite, [message], [])
    assert solution.curvature is not None
    parts = np.square(jacobian @ solution.root)
    if solution.earlier is not None and solution.trace[-2].distance < _SETTLING:
        # Under separation each Newton step moves one logit, and multiplies the variance by e.
        infinite = parts.sum(axis=1) > 2 * np.square(jacobian @ solution.earlier.root).sum(axis=1)
    # A parameter that settles at a limit of its range, such as nu for Gaussian data, is no fault.
    further = jacobian
    if infinite.any():
        further = joint.reported(solution.parameters + solution.curvature.step())[1]
    is_moving = np.abs(further).sum(axis=1) > _STILL_MOVING * np.abs(jacobian).sum(axis=1)
    runaway = infinite & is_moving
    flat = parts[:, solution.curvature.uninformed].sum(axis=1) > 0.5 * parts.sum(axis=1)
    # A search by gradients takes many logits in a step, and shows only in the standard error.
    endless = solution.variances * joint.normals.marginal_precision > _ENDLESS**2
    flat &= ~_only_collinear(joint, solution, jacobian)
    for name in (joint.treatment, joint.outcome):
        factor = joint.factors.get(name)
        is_discrete = factor and factor.distribution in ("Bernoulli", "Categorical")
        if factor and is_discrete and any(_empty_cells(prepared, name)):
            own = factor.parameters[endless[factor.parameters]]
            runaway |= jacobian[:, own].any(axis=1) & (np.count_nonzero(jacobian, axis=1) == 1)
    infinite |= runaway
    unexplained = ~np.isin(labels, list(prepared.explained))
    runaway, arbitrary = runaway & unexplained, flat & ~infinite & unexplained
    found = Faults(infinite | flat, [], [])
    if not (runaway.any() or arbitrary.any()):
        return found

    moved = jacobian[runaway | arbitrary].any(axis=0) & solution.curvature.free
    harmless = dependent is not None and joint.normals.marginal_precision[moved].all()
    harmless = harmless and dependent is not None and _largest_move(solution, dependent) < _HARMLESS
    for name, factor in joint.factors.items():
        own = runaway & jacobian[:, factor.parameters].any(axis=1)
        runaway = runaway & ~own
        if not own.any():
            continue
        cells = sorted(_empty_cells(prepared, name), reverse=True)
        where = "; ".join(text for _, text in cells[:_NAMED_CELLS])
        if len(cells) > _NAMED_CELLS:
            where += f"; and so in {len(cells) - _NAMED_CELLS} more"
        if not cells or own.sum() == 1:
            runs = f"the estimate of {listing(labels[own].tolist())} runs to infinity"
            where = f"{where}, so {runs}" if cells else runs
        remedy = "Merge rare levels, drop the term, or use pmfi.FI(priors=True)."
        if name == joint.treatment:
            found.warnings.append(
                "The treatment is perfectly predicted in some rows, so there is no overlap and the "
                f"effect there is not identified: {where}. {remedy}"
            )
        elif harmless:
            found.notes.append(f"Separation, on which the average effect does not depend: {where}.")
        else:
            found.warnings.append(
                f"A discrete variable is perfectly predicted in some rows (separation): {where}. "
                f"{remedy}"
            )
    if arbitrary.any():
        terms = f"The observed values cannot identify {listing(labels[arbitrary].tolist())}"
        if harmless:
            found.notes.append(f"{terms}. The average effect does not depend on them.")
        else:
            found.warnings.append(
                f"{terms}, so effects that depend on them are arbitrary. Drop these terms, or use "
                "pmfi.FI(priors=True)."
            )
    return found


def _only_collinear(joint: Joint, solution: Solution, jacobian: Array) -> Array:
    """The reported parameters that rest on coupled slopes, all better known than their priors.

    Products of columns that lie far from zero are nearly collinear, and yet are identified.
    """
    coupled = np.zeros(len(solution.parameters), dtype=bool)
    for positions, _ in joint.couplings:
        coupled[positions] = True
    unknown = coupled & (solution.variances * joint.normals.marginal_precision > 1)
    return jacobian[:, coupled].any(axis=1) & ~jacobian[:, unknown].any(axis=1)


def list_steadied(prepared: PreparedModel) -> list[str]:
    """The columns whose imputation models keep their priors because they separate."""
    joint = prepared.joint
    imputing = [item for name, item in joint.factors.items() if name not in joint.analysed]
    return [item.column for item in imputing if np.isin(item.parameters, joint.steadied).any()]


def describe_steadying(prepared: PreparedModel) -> list[str]:
    """A remark on any such columns."""
    names = list_steadied(prepared)
    note = (
        f"Some levels of {listing(names)} never occur with some values of other columns, so the "
        "coefficients that impute them are shrunk, by an amount that the data choose."
    )
    return [note] if names else []


def _empty_cells(prepared: PreparedModel, response: str) -> Iterator[tuple[int, str]]:
    """Each level of a parent, perhaps within an arm, where the response has one value."""
    table, joint = prepared.table, prepared.joint
    if response not in table.columns:
        return
    column, arms = table[response], table[joint.treatment].values
    groups = [("rows", np.ones(len(table), dtype=bool))]
    if response == joint.outcome:
        treatment = Treatment.of(table[joint.treatment])
        groups += zip((f"{x} rows" for x in treatment.labels), treatment.rows(arms), strict=True)
    for name in (name for name in table.columns if name in joint.factors[response].parents):
        parent = table[name]
        if parent.levels is None and not parent.has_two_values():
            continue
        for code in np.unique(parent.observed):
            inside = (parent.values == code) & ~column.missing
            for members, rows in groups[: 1 if name == joint.treatment else None]:
                seen = column.values[inside & rows]
                if len(seen) and np.ptp(seen) == 0:
                    value, level = (
                        np.asarray(item.decode(np.array([x]))).tolist()[0]
                        for item, x in ((column, seen[0]), (parent, code))
                    )
                    counted = f"all {len(seen):,} {members}"
                    counted = f"the one {members[:-1]}" if len(seen) == 1 else counted
                    yield len(seen), f"{response!r} is {value} in {counted} with {name!r} = {level}"
                    if members == "rows":
                        break


def _largest_move(solution: Solution, dependent: DependentEstimates) -> float:
    """How far the estimates move, in standard errors, as undetermined coefficients change.

    Those go as far towards their priors' means as the data allow, or one prior deviation aside.
    """
    assert solution.curvature is not None
    likelihood, nuisance, target, estimates = dependent
    normals = likelihood.problem.joint.normals
    means, precision = normals.mean, normals.marginal_precision
    free = solution.curvature.free
    kept, places = precision[free] > 0, np.flatnonzero(free & (precision > 0))
    spread = precision[places] ** -0.5
    information = solution.curvature.information[np.ix_(kept, kept)] * spread * spread[:, None]
    _, turns = eigh(information, subset_by_value=(-np.inf, _ENDLESS**-2))
    away = turns.T @ ((solution.parameters - means)[places] / spread)

    def moved(move: Array) -> Array:
        parameters = solution.parameters.copy()
        parameters[places] += spread * (turns @ move)
        return parameters

    least = likelihood(solution.parameters, 0).value - _COMPATIBLE * len(away)
    backs = (moved(away.clip(-size, size) - away) for size in _WAYS_BACK)
    back = next((item for item in backs if likelihood(item, 0).value >= least), solution.parameters)
    found, aside = [], moved(np.random.default_rng(0).choice([-1.0, 1.0], len(away)))
    for parameters in (solution.parameters, back, aside):
        found.append(estimate_values(target, FittedRows(likelihood, nuisance, parameters).total))
    errors = np.sqrt(np.diagonal(estimates.covariance, axis1=1, axis2=2).mean(axis=0))
    moves = np.abs(np.array(found[1:]) - found[0])[:, target.effects] / errors[target.effects]
    return float(moves.max()) if np.isfinite(moves).all() else np.inf
