"""One replicate: draw a sample, and apply every analysis to it."""

import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import parallel_config
from threadpoolctl import threadpool_limits

from pmfi.errors import DataError, ModelError, OptionError, PmfiWarning, suggest
from pmfi.fitting import fit, resolve_method
from pmfi.methods.options import MI
from pmfi.model.specification import Model
from pmfi.results.fit import Fit

FULL_DATA = "full_data"
COLUMNS = ("estimate", "se", "lower", "upper")

# Plain values that JSON holds exactly. A change to its layout is a new checkpoint format.
Record = dict[str, Any]

# Warning filters and thread limits belong to the whole process, and a Dask worker may have threads.
_ONE_AT_A_TIME = threading.RLock()


class Place(NamedTuple):
    """A cell of the grid, and a replicate within it."""

    cell: int
    replicate: int


@dataclass(frozen=True, eq=False)
class Plan:
    """A checked study, as it is sent to the workers."""

    generate: Callable[..., pd.DataFrame]
    models: dict[str, Model]
    several_models: bool
    methods: dict[str, Any]
    estimators: dict[str, Any]
    grid: dict[str, list[Any]]
    cells: list[dict[str, Any]]
    seed: int
    truth: str
    fit_options: dict[str, Any]
    effect_options: dict[str, Any]
    warmed: set[Any] = field(default_factory=set)

    def sample(self, place: Place, **extra: Any) -> pd.DataFrame:
        """The table of one replicate."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(*place, 0)))
        frame = self.generate(rng, **self.cells[place.cell], **extra)
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"generate must return a pandas data frame, not {type(frame).__name__}."
            )
        return frame

    def full_sample(self, place: Place, observed: pd.DataFrame) -> pd.DataFrame:
        """The same table before deletion."""
        full = self.sample(place, full=True)
        if not (
            full.index.equals(observed.index)
            and all(name in full for name in observed)
            and all((full.loc[x.notna(), name] == x.dropna()).all() for name, x in observed.items())
        ):
            raise DataError(
                "generate(rng, full=True) gives another sample than generate(rng). Draw the same "
                "random numbers in both cases, and skip only the deletion."
            )
        return full

    def facts(self, frame: pd.DataFrame) -> dict[str, Any]:
        """The numbers in a table's `attrs`, each alone or in a list by estimator."""
        if self.truth not in frame.attrs:
            known = suggest(self.truth, frame.attrs) if frame.attrs else ""
            raise DataError(
                f"The table has no attrs[{self.truth!r}] to score against. Set it as the last step "
                f"of generate, or name another entry with truth=. {known}".strip()
            )
        facts: dict[str, Any] = {}
        for name, value in frame.attrs.items():
            if isinstance(value, Real):
                facts[str(name)] = float(value)
            elif isinstance(value, Mapping):
                values: list[Any] = [value.get(label) for label in self.estimators]
                if all(isinstance(item, Real) for item in values):
                    facts[str(name)] = [float(item) for item in values]
        if not np.isfinite(facts.get(self.truth, np.nan)).all():
            raise DataError(
                f"attrs[{self.truth!r}] must be a finite number, or a dictionary with one for each "
                f"estimator, not {frame.attrs[self.truth]!r}."
            )
        return facts


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep to one core, which also makes sums come out the same in every worker."""
    with _ONE_AT_A_TIME, threadpool_limits(1), parallel_config(backend="sequential"):
        yield


def run_replicate(plan: Plan, place: Place) -> Record:
    """Every analysis of one sample, by model and then method. A failure is part of the record."""
    pairs = [(model, method) for model in plan.models for method in plan.methods]
    with one_thread():
        with _Watch() as watch:
            frame = plan.sample(place)
            facts = plan.facts(frame)
        if watch.failure:
            lost = _lost(plan, f"No sample. {watch.failure}", watch.warnings)
            return {"facts": {}, "fits": [lost] * len(pairs)}
        fits = [_analyse(plan, place, frame, *pair, watch.warnings) for pair in pairs]
    return {"facts": facts, "fits": fits}


class _Watch:
    """Keeps a block's error and warnings as text."""

    def __init__(self) -> None:
        self.failure = ""
        self.warnings: list[str] = []

    def __enter__(self) -> "_Watch":
        self._catcher = warnings.catch_warnings(record=True)
        self._caught = self._catcher.__enter__()
        # Libraries give other warnings once in a process, so they would depend on the worker.
        warnings.simplefilter("ignore")
        for category in (PmfiWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        self._catcher.__exit__(None, None, None)
        self.warnings = [str(item.message) for item in self._caught]
        # Lack of memory says nothing about the method, and must not be kept as its failure.
        if not isinstance(error, Exception) or isinstance(error, MemoryError):
            return False
        self.failure = f"{kind.__name__}: {error}"
        return True


def _analyse(
    plan: Plan, place: Place, frame: pd.DataFrame, model: str, label: str, earlier: list[str]
) -> Record:
    method = plan.methods[label]
    with _Watch() as watch:
        if method == FULL_DATA:
            frame = plan.full_sample(place, frame)
        _warm_up(plan, place, frame, model, method)
        began = time.process_time()
        fitted = _fit(plan, place, frame, model, method)
        if method == FULL_DATA and len(fitted.weights["point"]):
            raise DataError("generate(rng, full=True) left missing values. Skip the deletion.")
        if not fitted.converged:
            raise ModelError("The fit did not converge.")
    earlier = [*earlier, *watch.warnings]
    if watch.failure:
        return _lost(plan, watch.failure, earlier)
    effects = []
    for estimator in plan.estimators.values():
        with _Watch() as watch:
            values = _estimate(plan, fitted, estimator)
        effects.append(
            _effect(None if watch.failure else values, watch.failure, [*earlier, *watch.warnings])
        )
    return {"seconds": time.process_time() - began, "effects": effects}


def _fit(plan: Plan, place: Place, frame: pd.DataFrame, model: str, method: Any) -> Fit:
    seed = np.random.SeedSequence(plan.seed, spawn_key=(*place, 1))
    options = plan.fit_options
    if method == FULL_DATA:
        method, options = "fi", options | {"missingness": None}
    return fit(plan.models[model], frame, method, seed=seed, progress=False, **options)


def _warm_up(plan: Plan, place: Place, frame: pd.DataFrame, model: str, method: Any) -> None:
    """Build the graph and import the sampler off the clock, once in each process."""
    kind = method
    if method != FULL_DATA:
        kind, options = resolve_method(method)
        if isinstance(options, MI):
            kind = kind, options.outcome, options.sampler, options.robust
            method = replace(options, imputations=2, tune=min(options.tune, 20), draws=4)
    if (model, kind) not in plan.warmed:
        # Any fault that is not due to the shortened sampler comes again in the fit that counts.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            _fit(plan, place, frame, model, method)
        plan.warmed.add((model, kind))


def _estimate(plan: Plan, fitted: Fit, estimator: Any) -> list[float]:
    if callable(estimator):
        result = estimator(fitted)
    else:
        result = fitted.effect(estimator, **plan.effect_options)
    try:
        values = [float(np.asarray(result[name]).item()) for name in COLUMNS]
    except (IndexError, KeyError, TypeError, ValueError):
        raise OptionError(
            "An estimator must return one estimate, se, lower and upper. Pick a single parameter "
            "or group with .sel()."
        ) from None
    if not all(map(math.isfinite, values)):
        raise ModelError("The estimate, its standard error or its interval is not finite.")
    return values


def _effect(values: list[float] | None, failure: str, messages: list[str]) -> Record:
    return {"values": values, "failure": failure, "warning": " ".join(dict.fromkeys(messages))}


def _lost(plan: Plan, failure: str, messages: list[str]) -> Record:
    return {"seconds": None, "effects": [_effect(None, failure, messages)] * len(plan.estimators)}
