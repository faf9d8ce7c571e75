"""A digest of code and values that is the same in every process.

A pickle will not do: it holds file names, line numbers, counters and the order of sets, and it
names an importable function without its code. Installed libraries count by name, and the user's
functions and classes by their content and by all that they refer to.
"""

import dis
import hashlib
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from copyreg import dispatch_table
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pmfi.errors import OptionError
from pmfi.later import unused_options
from pmfi.model.graphs import Graph

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__"),
    *("__dataclass_fields__", "__dataclass_params__", "_abc_impl", "__repr__"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__"),
}


def fingerprint(value: Any) -> str:
    """The digest, in hexadecimal."""
    return _Digests()(value).hex()


class _Digests:
    def __init__(self) -> None:
        # Each object is held so that its id is not used again.
        self.seen: dict[int, tuple[Any, bytes]] = {}

    def __call__(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            return hashlib.sha256(value if type(value) is bytes else ascii(value).encode()).digest()
        if id(value) not in self.seen:
            self.seen[id(value)] = value, b"cycle"
            if isinstance(value, set | frozenset):
                digests = sorted(map(self, value))
            else:
                digests = [self(part) for part in _parts(value)]
            kind = type(value).__name__.encode()
            self.seen[id(value)] = value, hashlib.sha256(b"".join([kind, *digests])).digest()
        return self.seen[id(value)][1]


def _parts(value: Any) -> list[Any]:
    """The simpler things that make up a value."""
    if type(value) in (list, tuple):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return list(value.items())
    if type(value) is np.ndarray:
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        return [str(value.dtype), value.shape, content]
    if isinstance(value, pd.DataFrame):
        return [list(value.items()), value.attrs]
    if isinstance(value, pd.Series):
        rows = pd.util.hash_pandas_object(value).to_numpy()
        return [rows, value.name, repr(value.dtype), value.attrs]
    if isinstance(value, CodeType):
        arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
        return [value.co_code, value.co_consts, value.co_names, value.co_freevars, arguments]
    if isinstance(value, FunctionType):
        return _function(value)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        if _installed(value.__module__):
            return [value.__module__, value.__qualname__]
        return [value.__bases__, {k: v for k, v in vars(value).items() if k not in _BOOKKEEPING}]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, Graph):
        stated = {k: v for k, v in vars(value).items() if k not in ("original", "graph", "token")}
        return [stated, *_model(value.graph)]
    if isinstance(value, Variable):
        return _graph([value])
    if isinstance(value, Op):
        return _operation(value)
    if value is np.random.mtrand._rand:  # Every SciPy distribution holds it, used or not.
        return []
    if wrapped := inspect.getattr_static(value, "__wrapped__", None):
        return [value.__wrapped__ if inspect.ismemberdescriptor(wrapped) else wrapped]
    return _reduced(value)


def _reduced(value: Any) -> list[Any]:
    try:
        reduce = dispatch_table.get(type(value))
        reduced: Any = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception as error:
        raise OptionError(
            f"The study refers to a {type(value).__name__}, which a checkpoint cannot compare "
            "between runs. Create it inside the function that uses it, or run with no checkpoint."
        ) from error
    if isinstance(reduced, str):
        return [reduced]
    if unused := unused_options(value):
        state = {name: item for name, item in reduced[2].items() if name not in unused}
        reduced = (*reduced[:2], state, *reduced[3:])
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _function(function: FunctionType) -> list[Any]:
    parts: list[Any] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    home = function.__globals__.get("__name__")
    if _installed(home) and "<locals>" not in function.__code__.co_qualname:
        return [home, function.__qualname__, function.__code__]
    referred = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable is not yet assigned.
            referred[name] = cell.cell_contents
    if _installed(home):
        return [*parts, referred]
    steps = list(_instructions(function.__code__))
    for step in steps:
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
            referred[f"global {step.argval}"] = function.__globals__[step.argval]
        elif step.opname == "IMPORT_NAME" and step.argval:
            with suppress(ImportError):
                referred[f"import {step.argval}"] = import_module(step.argval)
    names = sorted({step.argval for step in steps if step.opcode in dis.hasname})
    return [*parts, vars(function), referred, _attributes(list(referred.values()), names)]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _attributes(values: list[Any], names: list[str]) -> list[Any]:
    """What code with these names may read from the user's own modules among the values."""
    found, visited = [], set()
    while values:
        value = values.pop()
        if isinstance(value, ModuleType) and value not in visited:
            visited.add(value)
            if not _installed(value.__name__):
                members = [vars(value)[name] for name in names if name in vars(value)]
                found += members
                values += members
    return found


def _installed(name: str | None) -> bool:
    """Whether a module is part of Python, of pmfi or of an installed library."""
    if name in (None, "__main__") or (module := sys.modules.get(str(name))) is None:
        return False
    if str(name).partition(".")[0] in ("pmfi", *sys.builtin_module_names):
        return True
    file = getattr(module, "__file__", None)
    return file is not None and not _libraries().isdisjoint(Path(file).resolve().parents)


@cache
def _libraries() -> set[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return {Path(folder).resolve() for folder in folders}


def _model(model: Any) -> list[Any]:
    """A PyMC model's variables, and its density, in which a custom `logp` shows."""
    outputs = list(model.named_vars.values())
    with suppress(NotImplementedError):
        outputs += model.logp(sum=False)
    return [_graph(outputs), list(model.rvs_to_initial_values.values())]


def _graph(outputs: list[Any]) -> list[Any]:
    numbers = {variable: k for k, variable in enumerate(ancestors(outputs))}
    lines: list[Any] = [[numbers[variable] for variable in outputs]]
    for variable in numbers:
        content: Any = None
        if (node := variable.owner) is not None:
            content = node.op, variable.index, [numbers[item] for item in node.inputs]
        elif isinstance(variable, Constant):
            content = variable.data
        elif isinstance(variable, SharedVariable):
            content = variable.get_value(borrow=True)
        seeded = isinstance(content, np.random.Generator)
        lines.append((variable.name, str(variable.type), None if seeded else content))
    return lines


def _operation(op: Any) -> list[Any]:
    properties = [getattr(op, name) for name in getattr(op, "__props__", ())]
    functions = [
        item
        for item in vars(op).values()
        if isinstance(item, FunctionType) and not _installed(item.__globals__.get("__name__"))
    ]
    inner = _graph([*op.inner_inputs, *op.inner_outputs]) if hasattr(op, "inner_outputs") else None
    return [type(op), properties, functions, inner]
