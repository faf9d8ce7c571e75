"""Recognise a study in a checkpoint of format 1, which pmfi 0.1.0 wrote.

That format holds only a digest of each part of a study, taken over the classes that pmfi then had.
This module is a frozen description of them: its names are data, and must not follow a renaming.
"""

from collections.abc import Mapping

from pmfi.model.formula.statement import Formulas
from pmfi.model.specification import Model, statement_of
from pmfi.model.syntax.equations import Equation
from pmfi.study.arguments import RELEASED_DEFAULTS, chosen_options, is_options, model_options
from pmfi.study.digests import Digest, combine, digest
from pmfi.study.identity import Differences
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
}
_FIT_OPTIONS = ("design", "missingness")
_EFFECT_OPTIONS = ("estimand", "scale", "variance", "level")
# Each object's digest began with one of these, by the minor version of Python that wrote it.
_CONSTRUCTORS = {
    11: "69670891542fe068c41c1f3fbe6da2d816e484ef4f574f3479fc3978c474447e",
    12: "ec8ae2ec9f4ba735c3a5ff885c10153e2fad5666ba867490e80eae3dffb638c7",
    13: "d1a8ffc79a7c6fdf8c49b50ef8bf60784ba4c2fc23e3559887a8ad6342318faa",
}


def compare(stored: Mapping[str, str], study: CheckedStudy, samples: list[str]) -> Differences:
    """Compare a study with the digests of a checkpoint's parts."""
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
    constructor = None
    for minor, text in _CONSTRUCTORS.items():
        if digest([VERSION, 3, minor]).hex() == stored.get("version of pmfi or Python"):
            constructor = Digest.fromhex(text)
    differences = Differences({}, [])
    for part, value in parts.items():
        try:
            if digest(_Freezer(constructor).freeze(value)).hex() != stored.get(part):
                differences.stated[part] = ""
        except TypeError:  # It holds code, or an object whose digest is not known.
            differences.unknown.append(part)
    return differences


class _Freezer:
    """Puts the digests of 0.1.0 in place of pmfi's objects. Code is left as it is."""

    def __init__(self, constructor: Digest | None) -> None:
        self.constructor = constructor

    def freeze(self, value: object) -> object:
        if type(value) is list:
            return [self.freeze(item) for item in value]
        if type(value) is dict:
            return {name: self.freeze(item) for name, item in value.items()}
        if self.constructor is None:
            return value
        if type(value) is Model and isinstance(stated := statement_of(value), Formulas):
            return self._object("pmfi.model.specification", "Model", _statement=self._model(stated))
        kind = type(value).__name__
        if is_options(value) and kind in _CLASSES:
            module, fields = _CLASSES[kind]
            state = {x: RELEASED_DEFAULTS.get(x, getattr(value, x)) for x in fields.split()}
            return self._object(module, kind, **state | chosen_options(value))
        return value

    def _model(self, stated: Formulas) -> Digest:
        families = {
            column: self._object("pmfi.model.families", "Choice", name=x.name, options=x.options)
            for column, x in stated.families.items()
        }
        state: dict[str, object] = {
            "treatment": self._equation(stated.treatment),
            "outcome": self._equation(stated.outcome),
            "incomplete": tuple(map(self._equation, stated.incomplete)),
            "families": families,
            "priors": dict(stated.priors),
            "treated": None,
            "event": None,
        }
        return self._object("pmfi.model.formulas", "Formulas", **state | model_options(stated))

    def _equation(self, formula: Equation) -> Digest:
        module = "pmfi.model.equations"
        terms = tuple(
            tuple(
                self._object(module, "Piece", text=x.text, columns=x.columns, code=x.code)
                for x in term
            )
            for term in formula.terms
        )
        state = {"response": formula.response, "terms": terms, "intercept": formula.intercept}
        return self._object(module, "Equation", **state, text=formula.text)

    def _object(self, module: str, kind: str, /, **state: object) -> Digest:
        named = combine("type", [module, kind])
        return combine(kind, [self.constructor, (named,), state, None, None])
