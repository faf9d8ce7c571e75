"""Treatment effects with missing confounders, by fractional imputation from a PyMC graph.

Names load on first use, so that importing pmfi does not import PyMC.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pmfi.errors import DataError, ModelError, OptionError, PmfiError, PmfiWarning

if TYPE_CHECKING:
    from pmfi import datasets, plot, study
    from pmfi.comparison import compare
    from pmfi.data.design import Design
    from pmfi.effects.matching.options import Matching
    from pmfi.effects.resampling import Bootstrap, Jackknife
    from pmfi.files.tables.reading import read_table
    from pmfi.fitting.pipeline import fit
    from pmfi.limits import Limits
    from pmfi.methods.learner_options import Learners
    from pmfi.methods.options import FI, MI, Draws
    from pmfi.mnar import sensitivity
    from pmfi.model.missingness import Missingness
    from pmfi.model.specification import Model
    from pmfi.ranking import rank
    from pmfi.results.fit import Fit, load

__version__ = "0.3.0"

_HOMES = {
    "Bootstrap": "effects.resampling",
    "Design": "data.design",
    "Draws": "methods.options",
    "FI": "methods.options",
    "Fit": "results.fit",
    "Jackknife": "effects.resampling",
    "Learners": "methods.learner_options",
    "Limits": "limits",
    "MI": "methods.options",
    "Matching": "effects.matching.options",
    "Missingness": "model.missingness",
    "Model": "model.specification",
    "compare": "comparison",
    "fit": "fitting.pipeline",
    "load": "results.fit",
    "rank": "ranking",
    "read_table": "files.tables.reading",
    "sensitivity": "mnar",
}

__all__ = [
    "FI",
    "MI",
    "Bootstrap",
    "DataError",
    "Design",
    "Draws",
    "Fit",
    "Jackknife",
    "Learners",
    "Limits",
    "Matching",
    "Missingness",
    "Model",
    "ModelError",
    "OptionError",
    "PmfiError",
    "PmfiWarning",
    "compare",
    "datasets",
    "fit",
    "load",
    "plot",
    "rank",
    "read_table",
    "sensitivity",
    "study",
]


def __getattr__(name: str) -> Any:
    if name in ("datasets", "plot", "study"):
        return import_module(f"pmfi.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'pmfi' has no attribute {name!r}")
    return getattr(import_module(f"pmfi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
