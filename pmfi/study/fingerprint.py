"""A digest of code and values that is the same in every process and in every release of pmfi.

A pickle will not do: it holds file names, line numbers, counters and the order of sets, and it
names an importable function without its code. Libraries' functions and classes count by name,
pmfi's objects by their public arguments, and the user's functions and classes by their content and
by all that they refer to.

Users' checkpoints hold these digests, so a change to any of them needs a new checkpoint format.
"""

import hashlib
import inspect
from collections.abc import Iterable, Iterator
from copyreg import dispatch_table
from functools import cached_property
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op

from pmfi.errors import OptionError
from pmfi.model.specification import Model
from pmfi.results.fit import Fit
from pmfi.study import code_parts
from pmfi.study.arguments import (
    GraphArguments,
    chosen_options,
    in_pmfi,
    is_options,
    model_arguments,
    stored_name,
)

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__"),
    *("__dataclass_fields__", "__dataclass_params__", "_abc_impl", "__repr__"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__"),
}
_PICKLE_PROTOCOL = 4  # Fixed, since it decides how an object takes itself apart.


class Digest(bytes):
    """A finished digest, which stands for its value as a part of a larger one."""


def fingerprint(value: object) -> str:
    """The digest, in hexadecimal."""
    return Fingerprinter()(value).hex()


class Fingerprinter:
    """Takes a value apart, down to numbers and text, and hashes the parts."""

    def __init__(self) -> None:
        # Each object is held so that its id is not used again.
        self._seen: dict[int, tuple[object, Digest]] = {}

    def __call__(self, value: object) -> Digest:
        if isinstance(value, Digest):
            return value
        if type(value) in _PLAIN:
            content = value if type(value) is bytes else ascii(value).encode()
            return Digest(hashlib.sha256(content).digest())
        if id(value) not in self._seen:
            self._seen[id(value)] = value, Digest(b"cycle")
            self._seen[id(value)] = value, self.digest(value)
        return self._seen[id(value)][1]

    def digest(self, value: object) -> Digest:
        """The digest of a value that has parts."""
        if isinstance(value, set | frozenset):
            return self.combine(type(value).__name__, sorted(map(self, value)))
        return self.combine(type(value).__name__, self.parts(value))

    def combine(self, kind: str, parts: Iterable[object]) -> Digest:
        """The digest of a value of this kind with these parts."""
        return Digest(hashlib.sha256(b"".join([kind.encode(), *map(self, parts)])).digest())

    def parts(self, value: Any) -> list[object]:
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
            if code_parts.is_installed(code_parts.home(value)):
                return self.library_function(value)
            return code_parts.function_parts(value)
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, type):
            if code_parts.is_installed(value.__module__):
                return self.library_class(value)
            members = {k: v for k, v in vars(value).items() if k not in _BOOKKEEPING}
            return [value.__bases__, members]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, Model):
            return self.model(value)
        if isinstance(value, Fit):
            return [value.info["method"], value.parameters["estimate"].values, value.imputed()]
        if is_options(value):
            return self.options(value)
        if isinstance(value, Variable):
            return code_parts.graph_parts([value])
        if isinstance(value, Op):
            return code_parts.operation_parts(value)
        if value is np.random.mtrand._rand:  # Every SciPy distribution holds it, used or not.
            return []
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):
            return [value.__wrapped__ if inspect.ismemberdescriptor(wrapped) else wrapped]
        return _pickled_parts(value)

    def library_function(self, function: FunctionType) -> list[object]:
        """Its name, and the values that it was made from if it is a closure."""
        home, name = code_parts.home(function), function.__code__.co_qualname
        if in_pmfi(home):
            home, name = None, stored_name(function)
        if "<locals>" not in function.__code__.co_qualname:
            return [home, name]
        defaults = function.__defaults__, function.__kwdefaults__
        return [home, name, defaults, code_parts.enclosed(function)]

    def library_class(self, kind: type) -> list[object]:
        """Its name."""
        if in_pmfi(kind.__module__):
            return [stored_name(kind)]
        return [kind.__module__, kind.__qualname__]

    def options(self, value: object) -> list[object]:
        """The class of an `FI` or the like, and the options that are not at their defaults."""
        return [type(value), sorted(chosen_options(value).items())]

    def model(self, model: Model) -> list[object]:
        """The arguments that state a model."""
        stated = model_arguments(model)
        options = sorted(stated.options.items())
        if isinstance(stated, GraphArguments):
            return [code_parts.model_parts(stated.graph), stated.treatment, stated.outcome, options]
        formulas = [item.text for item in (stated.treatment, stated.outcome, *stated.incomplete)]
        return [formulas, sorted(stated.families.items()), sorted(stated.priors.items()), options]


def _pickled_parts(value: object) -> list[object]:
    try:
        reduce = dispatch_table.get(type(value))
        reduced = reduce(value) if reduce else value.__reduce_ex__(_PICKLE_PROTOCOL)
    except Exception as error:
        raise OptionError(
            f"The study refers to a {type(value).__name__}, which a checkpoint cannot compare "
            "between runs. Create it inside the function that uses it, or run with no checkpoint."
        ) from error
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]
