"""Recognise a study in a checkpoint of format 1, which pmfi 0.1.0 wrote.

That format holds only a digest of each part of a study, taken over the classes and bytecode that
pmfi then had. This module is a frozen description of them, from which the digests are rebuilt:
its names are data, and must not follow a renaming. `format1.json` has the digests of the bytecode
of the functions that a study can hold, for each version of Python.
"""

import json
import sys
from collections.abc import Mapping
from importlib.resources import files
from types import FunctionType

from pytensor.graph.op import Op

from pmfi.model.specification import Model
from pmfi.results.fit import Fit
from pmfi.study import code_parts
from pmfi.study.arguments import (
    RELEASED_DEFAULTS,
    Formula,
    GraphArguments,
    chosen_options,
    in_pmfi,
    model_arguments,
    stored_name,
)
from pmfi.study.fingerprint import Digest, Fingerprinter, fingerprint
from pmfi.study.identity import Comparison
from pmfi.study.replicate import CheckedStudy

VERSION = "0.1.0"

# Each public class's module in 0.1.0, and the fields that its digest always had.
_CLASSES = {
    "Bootstrap": ("pmfi.effects.resampling", "replicates workers"),
    "Design": ("pmfi.data.design", "weights cluster strata"),
    "Draws": ("pmfi.methods.options", "values log_density"),
    "FI": (
        "pmfi.methods.options",
        "draws proposal algorithm tolerance max_iterations priors integration_tolerance max_points",
    ),
    "Jackknife": ("pmfi.effects.resampling", "groups leave_out workers"),
    "Limits": ("pmfi.limits", "points levels"),
    "MI": ("pmfi.methods.options", "imputations outcome sampler chains tune draws"),
    "Missingness": ("pmfi.model.missingness", "column coefficient independent_of"),
    "Model": ("pmfi.model.specification", ""),
}
_FIT_OPTIONS = ("design", "missingness")
_EFFECT_OPTIONS = ("estimand", "scale", "variance", "level")
_PYTHON_MINORS = range(11, 30)  # 0.1.0 needs Python 3.11, and sets no upper limit.
_CONSTRUCTOR = "copyreg.__newobj__"


def compare(stored: Mapping[str, str], study: CheckedStudy, samples: list[str]) -> Comparison:
    """Compare a study with the digests of a checkpoint's parts."""
    written = stored.get("version of pmfi or Python")
    minors = [minor for minor in _PYTHON_MINORS if fingerprint([VERSION, 3, minor]) == written]
    python = (3, minors[0]) if minors else sys.version_info[:2]
    options = [
        {name: study.fit_options[name] for name in _FIT_OPTIONS},
        {name: study.effect_options[name] for name in _EFFECT_OPTIONS},
        study.truth,
        *(study.chosen_options.keys() - {*_FIT_OPTIONS, *_EFFECT_OPTIONS}),
    ]
    parts = {
        "seed": study.seed,
        "generator": study.generate,
        "settings": study.settings,
        "models": study.models,
        "methods": study.methods,
        "estimators": study.estimators,
        "options": options,
        "samples": samples,
    }
    comparison = Comparison({}, [])
    for part, value in parts.items():
        digests = _Format1Fingerprinter(python)
        if digests(value).hex() == stored.get(part):
            continue
        if digests.exact:
            comparison.different[part] = ""
        else:
            comparison.undecided.append(part)
    return comparison


class _Format1Fingerprinter(Fingerprinter):
    """`exact` turns false at code whose digest may have changed although the study has not."""

    def __init__(self, python: tuple[int, int]) -> None:
        super().__init__()
        self.exact = True
        self._same_python = python == sys.version_info[:2]
        table = json.loads(files("pmfi.study").joinpath("format1.json").read_text("utf-8"))
        frozen = table.get("{}.{}".format(*python), {})
        self._frozen = {name: Digest.fromhex(text) for name, text in frozen.items()}
        self._constructor = self._frozen.get(_CONSTRUCTOR) or self(object().__reduce_ex__(2)[0])

    def digest(self, value: object) -> Digest:
        if isinstance(value, FunctionType):
            home = code_parts.home(value)
            name = stored_name(value) if in_pmfi(home) else f"{home}.{value.__qualname__}"
            if name in self._frozen:
                return self._frozen[name]
            self.exact &= self._same_python
        elif isinstance(value, Op | Fit):
            self.exact = False
        return super().digest(value)

    def library_function(self, function: FunctionType) -> list[object]:
        code, home = function.__code__, code_parts.home(function)
        self.exact &= f"{home}.{function.__qualname__}" == _CONSTRUCTOR
        if "<locals>" not in code.co_qualname:
            return [home, function.__qualname__, code]
        return [code, function.__defaults__, function.__kwdefaults__, code_parts.enclosed(function)]

    def library_class(self, kind: type) -> list[object]:
        if in_pmfi(kind.__module__):
            if kind.__qualname__ in _CLASSES:
                return [_CLASSES[kind.__qualname__][0], kind.__qualname__]
            self.exact = False
        return [kind.__module__, kind.__qualname__]

    def options(self, value: object) -> list[object]:
        ours = next(kind for kind in type(value).__mro__ if in_pmfi(kind.__module__))
        _, always = _CLASSES.get(ours.__qualname__, ("", ""))
        state = {x: RELEASED_DEFAULTS.get(x, getattr(value, x)) for x in always.split()}
        return self._pickled(type(value), state | chosen_options(value))

    def model(self, model: Model) -> list[object]:
        stated = model_arguments(model)
        state: dict[str, object]
        if isinstance(stated, GraphArguments):
            state = {"treatment": stated.treatment, "outcome": stated.outcome}
            state |= dict.fromkeys(("outcome_mean", "treated", "event")) | stated.options
            statement = self.combine("Graph", [state, *code_parts.model_parts(stated.graph)])
        else:
            state = {
                "treatment": self._equation(stated.treatment),
                "outcome": self._equation(stated.outcome),
                "incomplete": tuple(map(self._equation, stated.incomplete)),
                "families": {
                    column: self._instance("families", "Choice", name=name, options=options)
                    for column, (name, options) in stated.families.items()
                },
                "priors": stated.priors,
            }
            state |= dict.fromkeys(("treated", "event")) | stated.options
            statement = self._instance("formulas", "Formulas", **state)
        return self._pickled(type(model), {"_statement": statement})

    def _equation(self, formula: Formula) -> Digest:
        terms = tuple(
            tuple(
                self._instance("equations", "Piece", text=text, columns=columns, code=code)
                for text, columns, code in term
            )
            for term in formula.terms
        )
        state = {"response": formula.response, "terms": terms, "intercept": formula.intercept}
        return self._instance("equations", "Equation", **state, text=formula.text)

    def _instance(self, module: str, kind: str, /, **state: object) -> Digest:
        """An object of a class that 0.1.0 had in `pmfi.model`."""
        named = self.combine("type", [f"pmfi.model.{module}", kind])
        return self.combine(kind, self._pickled(named, state))

    def _pickled(self, kind: object, state: dict[str, object]) -> list[object]:
        return [self._constructor, (kind,), state, None, None]
