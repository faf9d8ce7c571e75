"""A fit as the groups of draws that ArviZ and PyMC take, under the graph's own names."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmfi import __version__
from pmfi.arrays import Array
from pmfi.errors import OptionError, require_count, warn
from pmfi.graph import compat
from pmfi.graph.replication import Replication, Unavailable
from pmfi.imputation.random_effects import GroupedLikelihood
from pmfi.methods.log_likelihood import compute_log_likelihood
from pmfi.methods.mi.multiple import MultipleFit
from pmfi.methods.mi.parameter_draws import CHAINS, ParameterDraws, draw_from_normal, thin_posterior
from pmfi.methods.random_effects import GroupedImputer, choose_imputer
from pmfi.model.prepared import hot_deck
from pmfi.offered.features import Feature
from pmfi.progress import ProgressCallback
from pmfi.results.dimensions import SAMPLE, Dimensions
from pmfi.results.estimation import Estimation
from pmfi.results.likelihood import JointFit, joint_fit

if TYPE_CHECKING:
    import arviz as az

_DRAWS = 250  # In each of FI's chains, which is MI's default.
_COPIES = 2  # Of each array of draws, while it is put together.


def to_arviz(estimation: Estimation, draws: int | None) -> "az.InferenceData | xr.DataTree":
    """The result of `Fit.to_arviz`."""
    if draws is not None:
        require_count("draws", draws, 4)
    fit = joint_fit(estimation, Feature.ARVIZ, "draws for ArviZ")
    model, about = estimation.live("draws for ArviZ"), estimation.record.about
    prepared, analysis = model.result.imputer, model.result.analysis
    posterior = analysis.posterior if isinstance(analysis, MultipleFit) else None
    chains, length = (CHAINS, _DRAWS) if posterior is None else posterior.draws.shape[:2]
    length = draws or length
    with model.use_resources() as report, compat.without_compiler():
        replication = Replication(*prepared.graph(prepared))
        if taken := [name for name in SAMPLE if name in replication.graph.named_vars]:
            raise OptionError(
                f"ArviZ keeps the name {taken[0]!r} for an axis of its draws, so no variable can "
                "have it. Rename that column and fit again."
            )
        _require_room(fit, replication, chains * length)
        found = compute_log_likelihood(*fit)
        if posterior is not None:
            drawn = thin_posterior(found, posterior.draws, posterior.statistics, length, report)
            sampler = about.details["sampler"]
        else:
            rng, sampler = fit.context.rng("posterior"), "normal approximation at FI's maximum"
            drawn = draw_from_normal(found, fit.fitted.solution, length, rng, report)
        values, left_out = _replicate(fit, replication, drawn.parameters, report)
        groups = _groups(fit, Dimensions(replication, prepared.table.index), drawn, values)
    for message in (warnings := [*found.warnings, *drawn.warnings]):
        warn(message)
    attrs = {"inference_library": "pmfi", "inference_library_version": __version__}
    attrs["sampler"] = sampler
    for name, lines in (("left_out", left_out), ("warnings", [*about.warnings, *warnings])):
        attrs |= {name: "\n".join(lines)} if lines else {}
    return compat.inference_data({name: x.assign_attrs(attrs) for name, x in groups.items() if x})


def _require_room(fit: JointFit, replication: Replication, draws: int) -> None:
    arrays = 1 + len(replication.roles.random) + sum(map(replication.by_row, replication.named))
    rows, limit = len(fit.context.sampling.weights), fit.context.limits.gigabytes
    if (needed := 8 * _COPIES * arrays * draws * rows / 1e9) > limit:
        raise OptionError(
            f"{draws:,} draws for each of {rows:,} rows need about {needed:.2g} GB, and the limit "
            f"is {limit:g}. Pass fewer draws=, or fit with a higher pmfi.Limits(gigabytes=)."
        )


def _replicate(
    fit: JointFit, replication: Replication, draws: Array, report: ProgressCallback
) -> tuple[dict[Variable | str, Array], list[str]]:
    """Each named variable's values and each column's replicates, and why any has none.

    Each draw of the parameters imputes the table afresh.
    """
    rng, joint = fit.context.rng("replication"), fit.fitted.likelihood.problem.joint
    functions = {item: replication.value(item) for item in replication.named}
    functions |= {name: replication.sampler(factor, rng) for name, factor in joint.factors.items()}
    found: dict[Variable | str, list[Array]] = {key: [] for key in functions}
    imputer, flat, left_out = choose_imputer(fit.fitted, rng), np.concatenate(draws), []
    for k, parameters in enumerate(flat):
        inputs = joint.inputs(imputer.columns(imputer(parameters)))
        if isinstance(imputer, GroupedImputer):
            inputs = replication.with_effects(inputs, imputer.groups.codes, imputer.effects, rng)
        for key in list(found):
            try:
                found[key].append(functions[key](inputs, parameters))
            except Unavailable as reason:
                left_out.append(f"{key}: {reason}")
                del found[key]
        report("Predictive draws", k + 1, len(flat))
    shape = draws.shape[:2]
    return {key: np.reshape(x, (*shape, *np.shape(x[0]))) for key, x in found.items()}, left_out


def _groups(
    fit: JointFit, label: Dimensions, drawn: ParameterDraws, values: dict[Variable | str, Array]
) -> dict[str, xr.Dataset]:
    replication, problem = label.replication, fit.fitted.likelihood.problem
    samples = dict(zip(SAMPLE, map(np.arange, drawn.by_unit.shape), strict=False))
    columns = {name: problem.columns[name] for name in problem.joint.factors}
    seen = {name: ~np.isnan(column) for name, column in columns.items()}
    unit, labels = label.row, label.index
    if isinstance(likelihood := fit.fitted.likelihood, GroupedLikelihood):
        column = fit.context.model_frame.table[str(problem.joint.group)]
        unit, labels = "group", np.asarray(column.decode(likelihood.codes))
    by_unit = xr.DataArray(drawn.by_unit, {unit: labels}, (*SAMPLE, unit), "joint")
    # PyMC draws anew, from its prior, any parameter that rests on a pm.Data which it does not find.
    used = set(ancestors([*replication.named, *replication.roles.random.values()]))
    inputs = problem.joint.inputs(hot_deck(problem.columns)), drawn.parameters[0, 0]
    data = {x: replication.value(x)(*inputs) for x in replication.graph.data_vars if x in used}

    def group(arrays: Iterable[xr.DataArray], coords: dict[str, Array] | None) -> xr.Dataset:
        return xr.Dataset({item.name: item for item in arrays}, coords)

    return {
        "posterior": group(
            (label.variable(x, values[x], SAMPLE) for x in replication.named if x in values),
            samples,
        ),
        "sample_stats": xr.Dataset({x: (SAMPLE, y) for x, y in drawn.statistics.items()}, samples),
        "log_likelihood": group([by_unit], samples),
        "posterior_predictive": group(
            (label.column(x, values[x], seen[x]) for x in columns if x in values), samples
        ),
        "observed_data": group((label.column(x, columns[x], seen[x]) for x in columns), None),
        "constant_data": group((label.variable(x, data[x], ()) for x in data), None),
    }
