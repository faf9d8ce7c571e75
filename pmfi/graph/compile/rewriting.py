"""Rewriting of PyTensor graphs: substitution, and the cut at the linear predictors."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.random.op import RandomVariable

from pmfi.graph.compat import is_random, remove_truncation
from pmfi.graph.compile.translate import IDENTITIES, LINEAR, PRODUCTS, SHAPE_ONLY, is_float, kind

_TYPED_BY_INPUTS = (Elemwise, DimShuffle, Join, Dot)  # Their inputs' values decide no shape.
_ADDITIVE = LINEAR | IDENTITIES | {"Add", "Sub", "Neg", "Identity", "Cast"}
_REARRANGING = IDENTITIES | {"Join", "DimShuffle", "Alloc", "MakeVector"}
_MONOTONE = frozenset(["Log", "Log1p", "Exp", "Expm1", "Sqrt", "Sigmoid", "Softplus", "Reciprocal"])
_STEPS = frozenset(
    [
        "Switch",
        "Abs",
        "Sign",
        "Floor",
        "Ceil",
        "Clip",
        "Maximum",
        "Minimum",
        "ScalarMaximum",
        "ScalarMinimum",
        "Max",
        "Min",
        "LT",
        "GT",
        "LE",
        "GE",
        "EQ",
        "NEQ",
        "Sin",
        "Cos",
    ]
)


def substitute(outputs: Sequence[Any], replacements: Mapping[Any, Any]) -> list[Any]:
    """`outputs` with variables replaced by ones that may have more rows, or any number."""
    return substitute_remembering(outputs, dict(replacements))


def substitute_remembering(outputs: Sequence[Any], new: dict[Any, Any]) -> list[Any]:
    """The same, adding what it remakes to `new`. Later calls then share those parts."""
    for node in toposort(outputs, blockers=list(new)):
        if any(source in new for source in node.inputs):
            inputs = [new.get(source, source) for source in node.inputs]
            for old, made in zip(node.outputs, _remake(node, inputs), strict=True):
                new.setdefault(old, made)
    return [new.get(output, output) for output in outputs]


def _remake(node: Any, inputs: list[Variable]) -> list[Any]:
    op = node.op
    if kind(node) == "SpecifyShape":
        return inputs[:1]
    any_length = isinstance(op, RandomVariable) and node.outputs[-1].type.shape == (None,)
    if (any_length or isinstance(op, _TYPED_BY_INPUTS)) and all(
        old.type is new.type or old.type == new.type
        for old, new in zip(node.inputs, inputs, strict=True)
    ):
        # Inferring the types again would take a third of the time of building a graph.
        return Apply(op, inputs, [output.type() for output in node.outputs]).outputs
    if isinstance(op, DimShuffle) and inputs[0].ndim > node.inputs[0].ndim:
        # A column that was declared without a shape is a scalar, and here becomes the row axis.
        return [inputs[0].dimshuffle(0, *op.new_order[1:])]
    if isinstance(op, OpFromGraph) and getattr(op, "rv_op", None) is None:
        # This cannot be rebuilt for other types. A `Program` ignores the shapes that this claims.
        inputs = [
            old.type.filter_variable(new) for old, new in zip(node.inputs, inputs, strict=True)
        ]
    elif isinstance(op, OpFromGraph) and not all(
        old.type.is_super(new.type) for old, new in zip(node.inputs, inputs, strict=True)
    ):
        # Its inner graph has the shapes of the old inputs, and PyMC does not always rebuild it.
        if kind(node) == "TruncatedRV":
            base = _remake(remove_truncation(node).owner, inputs[:-2])[-1]
            size = base.owner.op.size_param(base.owner)
            return op.rv_op(base, *inputs[-2:], op.max_n_steps, size=size).owner.outputs
        stand_in = SimpleNamespace(inputs=inputs)
        return op.rv_op(*op.dist_params(stand_in), size=op.size_param(stand_in)).owner.outputs
    return op.make_node(*inputs).outputs


def linear_predictors(
    output: Any, parameters: Collection[Any], usable: Callable[[Any], bool]
) -> list[Any]:
    """The largest `usable` parts of `output`'s graph that are affine in `parameters`."""
    affine, varying = set(parameters), set(parameters)
    for node in toposort([output]):
        moved = [place for place, source in enumerate(node.inputs) if source in varying]
        if moved and kind(node) not in SHAPE_ONLY:
            varying.update(node.outputs)
            if all(node.inputs[place] in affine for place in moved) and _is_affine(node, moved):
                affine.update(node.outputs)

    found: dict[Any, None] = {}
    seen, pending = set(), [output]
    while pending:
        variable = pending.pop()
        if variable in seen:
            continue
        seen.add(variable)
        node = variable.owner
        if variable in affine and (
            node is None or (kind(node) not in _REARRANGING and usable(variable))
        ):
            found[variable] = None
        elif node is not None:
            pending.extend(reversed(node.inputs))
    return list(found)


def row_constants(output: Any, columns: Iterable[Any], parameters: Iterable[Any]) -> list[Any]:
    """The largest real vectors in `output`'s graph that are computed from columns alone."""
    by_row, moving = set(columns), set(parameters)
    found: dict[Any, int] = {}
    for node in toposort([output]):
        if is_random(node) or not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            found |= {
                x: 0 for x in node.inputs if x in by_row and x.owner and is_float(x) and x.ndim == 1
            }
        elif kind(node) not in SHAPE_ONLY and not by_row.isdisjoint(node.inputs):
            by_row.update(node.outputs)
    return list(found)


def _is_affine(node: Any, moved: list[int]) -> bool:
    name = kind(node)
    if is_random(node) or not is_float(node.outputs[0]):
        return False
    if name == "Mul" or name in PRODUCTS:
        return len(moved) == 1
    if name == "TrueDiv":
        return moved == [0]
    return 0 not in moved if name == "Switch" else name in _ADDITIVE


def find_irregularities(
    output: Any, columns: Mapping[Any, str], parameters: Collection[Any]
) -> tuple[set[str], bool]:
    """The columns that reach `output` through a step, a kink or a function that turns back.

    Also whether the parameters move any such step or kink.
    """
    carried: dict[Any, set[str]] = {variable: {name} for variable, name in columns.items()}
    bent: dict[Any, set[str]] = {}
    varying, kinked = set(parameters), False
    for node in toposort([output]):
        name = kind(node)
        if name in SHAPE_ONLY:
            continue
        sources = node.inputs[:1] if isinstance(node.op, CheckAndRaise) else node.inputs
        each = [carried.get(source, set()) for source in sources]
        through = set().union(*each)
        rough = set().union(*(bent.get(source, set()) for source in sources))
        if any(source in varying for source in sources):
            varying.update(node.outputs)
            if name in _STEPS:
                rough, kinked = rough | through, kinked or bool(through)
        elif name in ("Mul", "TrueDiv"):
            rough |= {column for column in through if sum(column in part for part in each) > 1}
        elif name not in _ADDITIVE | _MONOTONE or not is_float(node.outputs[0]):
            rough |= through
        for variable in node.outputs:
            carried[variable], bent[variable] = through, rough
    return bent.get(output, set()), kinked
