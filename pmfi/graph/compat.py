"""Everything that leans on PyMC's internals or differs between PyMC 5 and PyMC 6."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor

with warnings.catch_warnings():
    # ArviZ 0.23, which PyMC 5 imports, announces its next major version once a day.
    warnings.simplefilter("ignore", FutureWarning)
    import pymc as pm

from pymc.distributions.transforms import _default_transform
from pymc.initial_point import make_initial_point_expression
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

_MAPPINGS = (
    "named_vars named_vars_to_dims values_to_rvs rvs_to_values rvs_to_transforms "
    "rvs_to_initial_values _coords _dim_lengths"
)
_WRONG_MEANS_IN_PYMC_5 = ("ExGaussian", "Rice", "SkewStudentT", "Wald")
_LISTS = "free_RVs deterministics potentials data_vars"


@contextmanager
def without_compiler() -> Iterator[None]:
    """Keep constant folding and `eval` from starting a compiler or computing test values."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE", traceback__limit=0):
        yield


def apply_stabilising_rewrites(variable: Any) -> Any:
    """The same function with forms such as log(sigmoid(x)) made safe far in the tails."""
    graph = FunctionGraph(outputs=[variable], clone=True, copy_inputs=False)
    # PyTensor 2 no longer recognises log1p(-sigmoid(x)) once it is in canonical form.
    rewrite_graph(graph, include=("stabilize",))
    rewrite_graph(graph, include=("canonicalize", "stabilize"))
    return graph.outputs[0]


def is_random(node: Any) -> bool:
    """Whether a node draws a random variable."""
    return isinstance(node.op, RandomVariable | pm.SymbolicRandomVariable)


def random_ancestors(variable: Any) -> list[Any]:
    """The random variables in a variable's graph, itself included."""
    return [item for item in ancestors([variable]) if item.owner and is_random(item.owner)]


def distribution_name(variable: Any) -> str:
    """The name of a random variable's distribution, such as `Normal`."""
    return type(variable.owner.op).__name__.strip("_").removesuffix("RV")


def is_discrete(variable: Any) -> bool:
    """Whether a random variable takes whole numbers. PyMC 5 types a censored count as a float."""
    if distribution_name(variable) == "Censored":
        variable = variable.owner.inputs[0]
    return not variable.dtype.startswith("float")


def remove_truncation(node: Any) -> Any:
    """The variable that the node of a `pm.Truncated` truncates. Its last inputs are the limits."""
    return node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output()


def find_lower_truncation(variable: Any) -> Any:
    """The lower limit of a truncated distribution, or None if the variable is not one."""
    node = variable.owner
    if node is None or not type(node.op).__name__.startswith("Truncated"):
        return None
    return node.inputs[-2] if hasattr(node.op, "base_rv_op") else node.op.dist_params(node)[-2]


def default_transform(variable: Any) -> Any:
    """The map to the real line that PyMC would give a random variable, if it needs one."""
    return _default_transform(variable.owner.op, variable)


def copy_model(graph: Any) -> Any:
    """A model with the variables of `graph`, which can grow without changing the original."""
    copy = pm.Model(model=None, check_bounds=graph.check_bounds)
    for name in _MAPPINGS.split():
        getattr(copy, name).update(getattr(graph, name))
    for name in _LISTS.split():
        getattr(copy, name).extend(getattr(graph, name))
    # PyMC 5's sample_posterior_predictive adds to this list whatever the draws say was observed.
    others = {*graph.free_RVs, *graph.deterministics}
    copy.observed_RVs.extend([x for x in dict.fromkeys(graph.observed_RVs) if x not in others])
    return copy


def inference_data(groups: dict[str, Any]) -> Any:
    """Datasets as the one object that the installed ArviZ takes."""
    import arviz
    import xarray as xr

    if pm.__version__.startswith("5."):
        return arviz.InferenceData(attrs=groups["posterior"].attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=groups["posterior"].attrs), **groups})


def initial_values(graph: Any, parameters: Sequence[Any]) -> list[Any]:
    """Each parameter's starting value on the unconstrained scale, as an expression."""
    given = {variable: graph.rvs_to_initial_values.get(variable) for variable in parameters}
    if all(_starts_at_mean(graph, variable) for variable in parameters):
        return [_normal_mean(variable) for variable in parameters]
    starts = make_initial_point_expression(
        free_rvs=list(parameters),
        rvs_to_transforms=graph.rvs_to_transforms,
        initval_strategies={k: None if isinstance(v, str) else v for k, v in given.items()},
        return_transformed=True,
    )
    # Some distributions' starts read the shape of a draw, which only evaluation resolves.
    return [pytensor.tensor.constant(x.eval()) if random_ancestors(x) else x for x in starts]


def _starts_at_mean(graph: Any, variable: Any) -> bool:
    """Whether it is a plain normal vector about given data, as every formula's parameter is."""
    return (
        distribution_name(variable) == "Normal"
        and graph.rvs_to_initial_values.get(variable) is None
        and graph.rvs_to_transforms[variable] is None
        and isinstance(mean := _normal_mean(variable), SharedVariable)
        and mean.get_value(borrow=True).shape == variable.type.shape
    )


def _normal_mean(variable: Any) -> Any:
    return variable.owner.op.dist_params(variable.owner)[0]


def split_by_missing(graph: Any, name: str) -> tuple[Any, list[Any]] | None:
    """Undo what PyMC does to `observed=` data with NaN: the whole variable and its stand-ins."""
    parts = [graph.named_vars.get(f"{name}_{part}") for part in ("observed", "unobserved")]
    if any(part is None for part in parts):
        return None
    node = parts[0].owner
    if type(node.op).__name__ == "PartialObservedRV":
        return node.inputs[0], parts
    whole = []
    for argument in node.op.dist_params(node):
        source = argument.owner
        if source and type(source.op).__name__.startswith("AdvancedSubtensor"):
            argument = source.inputs[0]
        whole.append(argument)
    return node.op.make_node(node.inputs[0], None, *whole).default_output(), parts


def outcome_expectation(variable: Any) -> Any | None:
    """The mean of a random variable as an expression, if PyMC knows it."""
    from pymc.distributions.moments.means import mean
    from pymc.exceptions import UndefinedMomentException

    names = {distribution_name(item) for item in random_ancestors(variable)}
    if pm.__version__.startswith("5.") and not names.isdisjoint(_WRONG_MEANS_IN_PYMC_5):
        return None
    try:
        return mean(variable)
    except (NotImplementedError, UndefinedMomentException):
        return None


def smooth_importance(log_ratios: Any) -> tuple[Any, Any]:
    """Pareto-smoothed log weights along the last axis, and the shape k of their tail."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if pm.__version__.startswith("5."):
            from arviz import psislw

            return psislw(np.array(log_ratios))
        from arviz_stats.base import array_stats

        # ArviZ 1 takes log-likelihoods, which are the negated ratios.
        return array_stats.psislw(-np.array(log_ratios))


def chain_diagnostics(draws: Any) -> tuple[Any, Any]:
    """R-hat and the bulk effective sample size of draws indexed (chain, draw, parameter)."""
    import arviz
    import xarray as xr

    posterior = xr.Dataset({"value": (("chain", "draw", "parameter"), draws)})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return arviz.rhat(posterior)["value"].values, arviz.ess(posterior)["value"].values
