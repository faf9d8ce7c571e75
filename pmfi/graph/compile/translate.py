"""Turn PyTensor variables into a `Program`.

Compiling a model takes PyTensor's backends half a minute from an empty cache, and its Python
linker loops over elements. Running each operation as one NumPy call needs neither.
"""

import hashlib
import importlib
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import Subtensor, get_constant_idx

from pmfi.errors import ModelError
from pmfi.graph.autodiff import jet
from pmfi.graph.autodiff.elementwise import EXP, RULES, by_differences
from pmfi.graph.autodiff.jet import Function
from pmfi.graph.autodiff.program import Instruction, Program, ResultKey
from pmfi.graph.compile.idioms import recognise
from pmfi.graph.compile.operations import RowOperation

# Operations that are linear in their floating-point inputs, taken together.
LINEAR = frozenset(
    [
        "AdvancedIncSubtensor",
        "AdvancedIncSubtensor1",
        "AdvancedSubtensor",
        "AdvancedSubtensor1",
        "Alloc",
        "DimShuffle",
        "ExtractDiag",
        "IncSubtensor",
        "Join",
        "MakeVector",
        "Repeat",
        "Reshape",
        "Subtensor",
        "Sum",
    ]
)
PRODUCTS = frozenset({"Dot", "Dot22", "BatchedDot"})
IDENTITIES = frozenset(
    [
        "DeepCopyOp",
        "DisconnectedGrad",
        "ScalarFromTensor",
        "SpecifyShape",
        "TensorFromScalar",
        "Unbroadcast",
        "ViewOp",
        "ZeroGrad",
    ]
)
SHAPE_ONLY = frozenset({"Shape", "Shape_i"})


def kind(node: Any) -> str:
    """The class name of a node's operation, looking through elementwise and batched wrappers."""
    op = node.op
    if isinstance(op, Elemwise):
        op = op.scalar_op
    return type(getattr(op, "core_op", op)).__name__


def is_float(variable: Any) -> bool:
    """Whether a variable can have a derivative."""
    return str(getattr(variable.type, "dtype", "")).startswith("float")


def translate(
    outputs: Sequence[Any], inputs: Mapping[Any, Hashable], data: Collection[Any] = ()
) -> Program:
    """The program that computes `outputs`. `inputs` gives each input variable its name.

    What it computes from the inputs in `data` alone, it shares with other programs.
    """
    slots: dict[Any, int] = {}
    constants: list[Any] = []
    names: dict[Hashable, int] = {}

    # PyMC clones shared variables when it rewrites a graph, and a clone keeps the name.
    shared = {item.name: item for item in inputs if isinstance(item, SharedVariable)}

    def slot(variable: Any) -> int:
        if isinstance(variable, SharedVariable):
            variable = shared.get(variable.name, variable)
        if variable in inputs and inputs[variable] in names:
            slots[variable] = names[inputs[variable]]
        elif variable not in slots:
            slots[variable] = len(constants)
            constants.append(None)
            if variable in inputs:
                names[inputs[variable]] = slots[variable]
            elif variable.owner is None:
                constants[-1] = _constant(variable)
        return slots[variable]

    # Walk backwards, to find which steps feed a derivative and where each value is last read.
    results = tuple(slot(output) for output in outputs)
    differentiated, read = set(outputs), set(results)
    steps: list[Instruction] = []
    nodes = list(toposort(outputs, blockers=list(inputs)))
    infinite = _find_infinite(nodes)
    keys = _result_keys(nodes, {variable: inputs[variable] for variable in data})
    for node in reversed(nodes):
        idiom = recognise(node)
        arguments = idiom.sources if idiom else _sources(node)
        sources = [slot(source) for source in arguments]
        for place, output in enumerate(node.outputs):
            if slots.get(output) not in read:
                continue
            smooth = output in differentiated and is_float(output) and output not in infinite
            if smooth:
                differentiated.update(arguments)
            finished = tuple(set(sources) - read)
            read.update(sources)
            function = idiom.function if idiom else _kernel(node, place)
            plain = getattr(function, "function", function)
            steps.append(
                Instruction(
                    function,
                    plain,
                    tuple(sources),
                    slot(output),
                    smooth,
                    finished,
                    keys.get(output),
                    idiom is not None and idiom.takes_repeated,
                )
            )
    return Program(names, tuple(constants), tuple(reversed(steps)), results)


def _result_keys(nodes: Sequence[Any], data: Mapping[Any, Hashable]) -> dict[Any, ResultKey]:
    """Names for the results of PyTensor's plainest operations on data and constants."""
    found = {x: ResultKey(repr(name).encode(), frozenset([name])) for x, name in data.items()}
    for node in nodes if data else ():
        op = getattr(node.op, "scalar_op", node.op)
        plain = type(op).__module__.startswith("pytensor.scalar") and kind(node) != "Composite"
        if not (
            plain
            or isinstance(op, DimShuffle | Subtensor | RowOperation)
            or kind(node) in ("Dot", "Join")
        ):
            continue
        parts = [found.get(item) or _scalar_key(item) for item in node.inputs]
        if len(known := [part for part in parts if part is not None]) == len(parts):
            settings = [getattr(op, name) for name in getattr(op, "__props__", ())]
            name = repr([kind(node), settings, node.outputs[0].dtype, [x.code for x in known]])
            reads = frozenset[Hashable]().union(*(part.reads for part in known))
            found[node.outputs[0]] = ResultKey(hashlib.sha256(name.encode()).digest(), reads)
    return found


def _scalar_key(item: Any) -> ResultKey | None:
    if isinstance(item, Constant) and np.size(item.data) == 1 and hasattr(item.data, "tolist"):
        return ResultKey(repr((item.dtype, item.data.tolist())).encode(), frozenset())
    return None


def _find_infinite(nodes: Sequence[Any]) -> set[Any]:
    """Values such as (inf - mu) / sigma, from an absent limit, whose derivative would be NaN."""
    found = set()
    for node in nodes:
        name = kind(node)
        if name in ("Add", "Sub", "Mul", "TrueDiv", "Neg", "Sqr", "DimShuffle", "Alloc", "Cast"):
            for source in node.inputs[:1] if name == "TrueDiv" else node.inputs:
                fixed = isinstance(source, Constant) and is_float(source) and source.data.size > 0
                if source in found or (fixed and np.isinf(source.data).all()):
                    found.update(node.outputs)
    return found


def _constant(variable: Any) -> Any:
    if isinstance(variable, SharedVariable):
        value = variable.get_value()
    elif isinstance(variable, Constant):
        value = variable.data
    else:
        raise ModelError(f"The graph has an input {variable} with no value. Make it a pm.Data.")
    # NumPy would compute with PyTensor's narrow constants in half or single precision.
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        return value.astype(np.float64 if value.dtype.kind == "f" else np.int64)
    return value


def _sources(node: Any) -> list[Any]:
    """A node's inputs; for a parameter check, the conditions before they are merged over rows."""
    if not isinstance(node.op, CheckAndRaise):
        return list(node.inputs)

    def conditions(variable: Any) -> list[Any]:
        if variable.owner and kind(variable.owner) in ("All", "MakeVector", "ScalarFromTensor"):
            return [leaf for source in variable.owner.inputs for leaf in conditions(source)]
        return [variable]

    return [node.inputs[0], *(leaf for item in node.inputs[1:] for leaf in conditions(item))]


def _mask_invalid(item: Any, *conditions: Any) -> Any:
    """A log-density that is -inf in just those rows whose parameters are invalid."""
    for condition in conditions:
        if not np.all(condition):
            extra = tuple(range(np.ndim(jet.value_of(item)), np.ndim(condition)))
            item = jet.select(np.all(condition, axis=extra), item, -np.inf)
    return item


def _kernel(node: Any, place: int) -> Function:
    op, name = node.op, kind(node)
    if isinstance(op, Elemwise):
        return _elementwise_kernel(node)
    if isinstance(op, RowOperation):
        return op.kernel
    if isinstance(op, CheckAndRaise):
        return (
            _mask_invalid if type(op).__name__ == "CheckParameterValue" else lambda item, *_: item
        )
    if name in IDENTITIES:
        return lambda item, *_: item
    if name in PRODUCTS:
        return jet.matrix_product
    if name in ("Softmax", "LogSoftmax", "LogSumExp", "Max", "Min", "Prod"):
        return partial(_reduction, name, op.axis)
    if isinstance(op, RandomVariable) or hasattr(op, "extended_signature"):
        raise ModelError(
            f"The graph computes with a random draw ({node.outputs[-1]}) that is neither a named "
            "parameter nor a column. Give it a name, and pass it to the distribution that uses it."
        )
    if isinstance(op, OpFromGraph):
        inner = translate([op.inner_outputs[place]], {v: i for i, v in enumerate(op.inner_inputs)})
        return lambda *items: inner(dict(enumerate(items)))[0]
    function = _structural_kernel(node, place)
    if name in LINEAR or (name == "CumOp" and op.mode == "add"):
        places = [i for i, source in enumerate(node.inputs) if is_float(source)]
        return jet.Linear(function, places)
    return partial(jet.by_directions, function)


def _elementwise_kernel(node: Any) -> Function:
    scalar, name, dtype = node.op.scalar_op, kind(node), node.outputs[0].dtype
    if name in ("Add", "Mul") and len(node.inputs) == 2 and all(map(is_float, node.inputs)):
        return jet.ADD if name == "Add" else jet.MULTIPLY
    if name == "Cast":
        return _as_float if is_float(node.outputs[0]) else partial(np.asarray, dtype=dtype)
    if is_float(node.outputs[0]):
        rule = RULES.get(name) or by_differences(_vectorise(scalar), len(node.inputs))
        if name in ("Sign", "Floor", "Ceil", "Trunc", "RoundHalfToEven"):
            rule = partial(_flat, _vectorise(scalar))
    elif name == "Second":
        return lambda shape, item: np.broadcast_arrays(shape, item)[1]
    else:
        rule = RULES[name] if name in ("Add", "Mul", "Switch", "Clip") else _vectorise(scalar)
    if dtype == "bool" or name == "Switch" or all(v.dtype != "bool" for v in node.inputs):
        return rule
    # NumPy's arithmetic on booleans is logic, and PyTensor's is not.
    flags = [source.dtype == "bool" for source in node.inputs]
    wide = np.float64 if is_float(node.outputs[0]) else np.int64
    return lambda *items: rule(
        *(np.asarray(item, wide) if flag else item for item, flag in zip(items, flags, strict=True))
    )


def _as_float(item: Any) -> Any:
    return item if type(item) is jet.Jet else np.asarray(item, np.float64)


def _flat(function: Function, item: Any) -> Any:
    return function(jet.value_of(item))


def _vectorise(scalar: Any) -> Function:
    spec = getattr(scalar, "nfunc_spec", None)
    if spec is None:
        return np.vectorize(scalar.impl)
    module, _, name = spec[0].rpartition(".")
    function = getattr(importlib.import_module(module or "numpy"), name)
    if spec[1] == 2:
        return lambda *items: reduce(function, items)
    return function


def _reduction(name: str, axis: Any, item: Any) -> Any:
    values = jet.value_of(item)
    axes = tuple(range(values.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    if name in ("Softmax", "LogSoftmax"):
        logs = jet.SUBTRACT(item, jet.log_sum_exp(item, axes))
        return EXP(logs) if name == "Softmax" else logs
    if name == "LogSumExp":
        return jet.linear(partial(np.squeeze, axis=axes), [jet.log_sum_exp(item, axes)], [0])
    if type(item) is not jet.Jet:
        return getattr(np, name.lower())(values, axis=axes)
    combine = RULES[{"Max": "Maximum", "Min": "Minimum", "Prod": "Mul"}[name]]
    for one in sorted((a % values.ndim for a in axes), reverse=True):
        picks = [itemgetter((slice(None),) * one + (k,)) for k in range(values.shape[one])]
        item = reduce(combine, [jet.linear(pick, [item], [0]) for pick in picks])
    return item


def _structural_kernel(node: Any, place: int) -> Function:
    """An operation's value. The common ones skip `perform`, which checks static shapes."""
    op, name = node.op, kind(node)
    if isinstance(op, DimShuffle):
        order = [*op.shuffle, *op.drop]
        pick: tuple[Any, ...] = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        pick += (0,) * len(op.drop) + (...,)
        return lambda item: np.asarray(item).transpose(order)[pick]
    if name == "Alloc":
        return lambda item, *shape: np.broadcast_to(item, tuple(int(size) for size in shape))
    if name == "Sum":
        return partial(np.sum, axis=op.axis)
    if name in SHAPE_ONLY:
        axis = getattr(op, "i", slice(None))
        return lambda item: np.array(np.shape(item), dtype=np.int64)[axis]
    if isinstance(op, Subtensor) and all(isinstance(item, Constant) for item in node.inputs[1:]):
        index = (*get_constant_idx(op.idx_list, node.inputs), ...)
        return lambda item, *_: item[index]
    bare = node.clone_with_new_inputs([source.type() for source in node.inputs])

    def perform(*items: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in bare.outputs]
        op.perform(bare, list(items), storage)
        return storage[place][0]

    return perform
