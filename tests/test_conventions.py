"""Rules for the source that no linter holds."""

import ast
import inspect
import re
from collections import Counter
from pathlib import Path

import pytest

import pmfi
from pmfi.results.diagnostics import Diagnostics

SOURCES = sorted(Path(pmfi.__file__).parent.rglob("*.py"))


def public_callables():
    found = {name: getattr(pmfi, name) for name in pmfi.__all__}
    for name in ("datasets", "plot", "study"):
        module = found.pop(name)
        found |= {f"{name}.{item}": getattr(module, item) for item in module.__all__}
    for kind in (pmfi.Fit, pmfi.Model, pmfi.study.Study, Diagnostics):
        members = inspect.getmembers(kind, lambda x: inspect.isfunction(x) or inspect.ismethod(x))
        found |= {f"{kind.__name__}.{name}": x for name, x in members if not name.startswith("_")}
    # Users get these two from other calls, and never make them.
    return {k: x for k, x in found.items() if callable(x) and x not in (pmfi.Fit, pmfi.Model)}


@pytest.mark.parametrize("name", public_callables())
def test_a_public_callable_documents_its_arguments_its_result_and_an_example(name):
    item = public_callables()[name]
    text = inspect.getdoc(item)
    assert ">>> " in text
    if inspect.isclass(item) and issubclass(item, Exception):
        return
    signature = inspect.signature(item)
    for argument in signature.parameters.keys() - {"self"}:
        assert re.search(rf"^    \**{argument}: ", text, re.M), argument
    assert "Returns:" in text or signature.return_annotation is None


@pytest.mark.slow
def test_only_compat_imports_private_names_of_pymc_or_pytensor():
    private = {
        path.name
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom | ast.Attribute)
        and re.match(
            r"(from (pymc|pytensor)\b.*[ .,]|(pm|pt|pytensor)\.(\w+\.)*)_[a-z]", ast.unparse(node)
        )
    }
    assert private == {"compat.py"}


def test_no_two_types_share_a_name():
    # A class or an alias. The names of constants have no small letters.
    pattern = r"^(?:class _?([A-Z]\w*)|([A-Z]\w*[a-z]\w*) = (?!TypeVar))"
    found = (x for path in SOURCES for x in re.findall(pattern, path.read_text("utf-8"), re.M))
    names = Counter(map("".join, found))
    assert len(names) > 200 and [name for name, count in names.items() if count > 1] == []


def test_few_annotations_outside_the_graph_engine_say_any():
    annotations = [
        ast.unparse(annotation)
        for path in SOURCES
        if "graph" not in path.parts[-3:]
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if (annotation := getattr(node, "annotation", None) or getattr(node, "returns", None))
    ]
    assert sum(bool(re.search(r"\bAny\b", text)) for text in annotations) < 0.05 * len(annotations)
