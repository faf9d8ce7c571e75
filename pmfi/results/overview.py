"""The root of a saved fit: its main results, for readers without pmfi."""

import json
import warnings

import numpy as np
import xarray as xr

from pmfi.effects.estimators import ESTIMANDS
from pmfi.effects.options import EffectOptions, EffectRequest
from pmfi.errors import PmfiWarning
from pmfi.files.strict_json import strict
from pmfi.record import Record
from pmfi.results import display, tables
from pmfi.results.effects import dispatch_estimators
from pmfi.results.estimation import Estimation


def overview(record: Record) -> xr.Dataset:
    """The effects, the parameters and the description."""
    estimation, about = Estimation(record, None), record.about
    estimands = [name for name in ESTIMANDS if EffectRequest(name) in record.means]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PmfiWarning)
        effects = [
            dispatch_estimators(estimation, about.estimators, EffectOptions(name))
            for name in estimands
        ]
    of_effects = [
        x for name in estimands for x in record.means[EffectRequest(name)].estimates.warnings
    ]
    parameters = record.parameters.rename({x: f"parameter_{x}" for x in record.parameters})
    found = xr.concat(effects, "estimand").assign_coords(estimand=estimands).merge(parameters)
    found.attrs = {
        **{key: effects[0].attrs[key] for key in ("method", "scale", "level", "variance")},
        "converged": np.int32(about.converged),
        "warnings": "\n".join(dict.fromkeys([*about.warnings, *of_effects])),
        "summary": display.as_text(record, tables.as_frame(effects[0])),
        "description": json.dumps(strict(display.facts(record)), allow_nan=False),
    }
    return found
