"""What a function or a PyMC graph consists of, as plain values for a fingerprint."""

import dis
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import TYPE_CHECKING

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pmfi.study.arguments import in_pmfi

if TYPE_CHECKING:
    import pymc as pm


def home(function: FunctionType) -> str | None:
    """The module that defines a function. A decorator may have changed its `__module__`."""
    return function.__globals__.get("__name__")


def enclosed(function: FunctionType) -> dict[str, object]:
    """The variables that a function takes from the function around it."""
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable is not yet assigned.
            found[name] = cell.cell_contents
    return found


def function_parts(function: FunctionType) -> list[object]:
    """A user's function: its code, its defaults and all that it refers to."""
    referred = enclosed(function)
    steps = list(_instructions(function.__code__))
    for step in steps:
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
            referred[f"global {step.argval}"] = function.__globals__[step.argval]
        elif step.opname == "IMPORT_NAME" and step.argval:
            with suppress(ImportError):
                referred[f"import {step.argval}"] = import_module(step.argval)
    names = sorted({step.argval for step in steps if step.opcode in dis.hasname})
    own = [function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)]
    return [*own, referred, _attributes(list(referred.values()), names)]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _attributes(values: list[object], names: list[str]) -> list[object]:
    """What code with these names may read from the user's own modules among the values."""
    found, visited = [], set()
    while values:
        value = values.pop()
        if isinstance(value, ModuleType) and value not in visited:
            visited.add(value)
            if not is_installed(value.__name__):
                members = [vars(value)[name] for name in names if name in vars(value)]
                found += members
                values += members
    return found


def is_installed(name: str | None) -> bool:
    """Whether a module is part of Python, of pmfi or of an installed library."""
    if name in (None, "__main__") or (module := sys.modules.get(str(name))) is None:
        return False
    if in_pmfi(name) or str(name).partition(".")[0] in sys.builtin_module_names:
        return True
    file = getattr(module, "__file__", None)
    return file is not None and not _libraries().isdisjoint(Path(file).resolve().parents)


@cache
def _libraries() -> set[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return {Path(folder).resolve() for folder in folders}


def model_parts(model: "pm.Model") -> list[object]:
    """A PyMC model's variables, and its density, in which a custom `logp` shows."""
    outputs = list(model.named_vars.values())
    with suppress(NotImplementedError):
        outputs += model.logp(sum=False)
    return [graph_parts(outputs), list(model.rvs_to_initial_values.values())]


def graph_parts(outputs: list[Variable]) -> list[object]:
    """Each variable that the outputs depend on, with its operation or its value."""
    numbers = {variable: k for k, variable in enumerate(ancestors(outputs))}
    lines: list[object] = [[numbers[variable] for variable in outputs]]
    for variable in numbers:
        content: object = None
        if (node := variable.owner) is not None:
            content = node.op, variable.index, [numbers[item] for item in node.inputs]
        elif isinstance(variable, Constant):
            content = variable.data
        elif isinstance(variable, SharedVariable):
            content = variable.get_value(borrow=True)
        seeded = isinstance(content, np.random.Generator)
        lines.append((variable.name, str(variable.type), None if seeded else content))
    return lines


def operation_parts(op: Op) -> list[object]:
    """A PyTensor operation, with any of the user's functions and any graph inside it."""
    properties = [getattr(op, name) for name in getattr(op, "__props__", ())]
    functions = [
        item
        for item in vars(op).values()
        if isinstance(item, FunctionType) and not is_installed(home(item))
    ]
    inner = (
        graph_parts([*op.inner_inputs, *op.inner_outputs]) if hasattr(op, "inner_outputs") else None
    )
    return [type(op), properties, functions, inner]
