"""One replicate: draw a sample, and apply every analysis to it."""

import math
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import product
from numbers import Real
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from joblib import parallel_config
from threadpoolctl import threadpool_limits

from pmfi import __version__
from pmfi.arrays import Array
from pmfi.effects.matching.options import Matching
from pmfi.effects.options import EffectOptions
from pmfi.errors import DataError, ModelError, OptionError, PmfiError, PmfiWarning, suggest, warn
from pmfi.fitting.pipeline import fit
from pmfi.methods.options import MI, Method, resolve_method
from pmfi.model.specification import Model
from pmfi.offered.analyses import describe_fit, describe_question
from pmfi.offered.features import Feature
from pmfi.offered.refusals import find_refusal
from pmfi.results.fit import Fit
from pmfi.results.warning_scopes import only_about
from pmfi.study.digests import digest_environment, digest_sample
from pmfi.threads import keep_to_one_core

FULL_DATA = "full_data"
# The truth that is each sample's estimate by that method, and the variable with its error.
FULL_DATA_ESTIMATE, FULL_DATA_SE = "full_data_estimate", "full_data_se"
COLUMNS = ("estimate", "se", "lower", "upper")

Setting = float | str
StudyEstimator = str | Matching | Callable[[Fit], xr.Dataset]
# The numbers in a sample's `attrs`, each alone or in a list by estimator.
Attributes = dict[str, float | list[float]]

# The shortest run of MI that still builds its graph and imports its sampler.
_WARM_UP_IMPUTATIONS, _WARM_UP_TUNE, _WARM_UP_DRAWS = 2, 20, 4

# Warning filters and thread limits belong to the whole process, and a Dask worker may have threads.
_ONE_AT_A_TIME = threading.RLock()


class Position(NamedTuple):
    """A cell of the grid, and a replicate within it."""

    cell: int
    replicate: int


class EffectRecord(TypedDict):
    """One estimator's `COLUMNS`, or None after a failure. Checkpoints store these keys."""

    values: list[float] | None
    failure: str
    warning: str


class FitRecord(TypedDict):
    """One model and method, with an effect for each estimator. Checkpoints store these keys."""

    seconds: float | None
    effects: list[EffectRecord]


class Replicate(NamedTuple):
    """Every analysis of one sample, by model and then method.

    `sample` and `environment` are digests, which checkpoints of pmfi 0.2.0 and before lack.
    """

    attributes: Attributes
    fits: list[FitRecord]
    pmfi_version: str
    sample: str = ""
    environment: str = ""

    def estimates(self) -> Array:
        """The `COLUMNS` of each fit and estimator, with NaN after a failure."""
        failed = [np.nan] * len(COLUMNS)
        return np.array([[x["values"] or failed for x in fit["effects"]] for fit in self.fits])


@dataclass(frozen=True, eq=False)
class CheckedStudy:
    """A study with its parts in one form, as it is sent to the workers.

    `cells` has each combination of the `settings`, and `chosen_options` those of the fit's and the
    effect's options that are not at their defaults.
    """

    generate: Callable[..., pd.DataFrame]
    models: dict[str, Model]
    several_models: bool
    methods: dict[str, Method]
    estimators: dict[str, StudyEstimator]
    settings: dict[str, list[Setting]]
    cells: list[dict[str, Setting]]
    seed: int
    truth: str
    fit_options: dict[str, Any]
    effect_options: dict[str, Any]
    chosen_options: dict[str, object]
    note: str | None = None
    warmed: set[Hashable] = field(default_factory=set)

    def list_refusals(self, seen: Mapping[str, Feature]) -> dict[tuple[str, str, str], PmfiError]:
        """By the labels of a model, a method and an estimator, why they do not go together.

        `seen` has what a model is known to find in the samples. If none go together, this raises.
        """
        options, found = EffectOptions.of(self.effect_options), {}
        for model, label, name in product(self.models, self.methods, self.estimators):
            method, fit_options = self.fit_arguments(self.methods[label])
            stated = (fit_options[name] for name in ("design", "missingness", "learners"))
            analysis = describe_fit(self.models[model], method, *stated)
            if model in seen:
                analysis |= seen[model]
            if not callable(estimator := self.estimators[name]):
                analysis |= describe_question(options, estimator)
            if (error := find_refusal(analysis, estimator=name)) is not None:
                found[model, label, name] = error
        scored = [
            label
            for label, method in self.methods.items()
            if method != FULL_DATA or self.truth != FULL_DATA_ESTIMATE
        ]
        if found and all(key in found for key in product(self.models, scored, self.estimators)):
            raise next(iter(found.values()))
        return found

    def fit_arguments(self, method: Method) -> tuple[Method, dict[str, Any]]:
        """The method and the options that `fit` is given for one of the study's methods."""
        if method == FULL_DATA:
            # With nothing missing these are the same, but learners take only the first.
            whole = "robust" if self.fit_options["learners"] else "fi"
            return whole, self.fit_options | {"missingness": None}
        return method, self.fit_options

    def sample(self, position: Position, **extra: bool) -> pd.DataFrame:
        """The table of one replicate."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(*position, 0)))
        frame = self.generate(rng, **self.cells[position.cell], **extra)
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"generate must return a pandas data frame, not {type(frame).__name__}."
            )
        return frame

    def full_sample(self, position: Position, observed: pd.DataFrame) -> pd.DataFrame:
        """The same table before deletion."""
        full = self.sample(position, full=True)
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

    def digest(self, frame: pd.DataFrame, attributes: Attributes) -> str:
        """Hash a sample with its truth. One that is scored against its full data has none."""
        return digest_sample(frame, attributes.get(self.truth, 0.0))

    def attributes(self, frame: pd.DataFrame) -> Attributes:
        """The numbers in a table's `attrs`, each alone or in a list by estimator."""
        is_own_truth = self.truth == FULL_DATA_ESTIMATE and self.truth not in frame.attrs
        if self.truth not in frame.attrs and not is_own_truth:
            known = suggest(self.truth, frame.attrs) if frame.attrs else ""
            raise DataError(
                f"The table has no attrs[{self.truth!r}] to score against. Set it as the last step "
                f"of generate, or name another entry with truth=. {known}".strip()
            )
        attributes: Attributes = {}
        for name, value in frame.attrs.items():
            if isinstance(value, Real):
                attributes[str(name)] = float(value)
            elif isinstance(value, Mapping):
                values = [value.get(label, "") for label in self.estimators]
                if all(isinstance(item, Real) for item in values):
                    attributes[str(name)] = [float(item) for item in values]
        if is_own_truth:
            return {"incomplete_rows": float(frame.isna().any(axis=1).mean())} | attributes
        if not np.isfinite(attributes.get(self.truth, np.nan)).all():
            raise DataError(
                f"attrs[{self.truth!r}] must be a finite number, or a dictionary with one for each "
                f"estimator, not {frame.attrs[self.truth]!r}."
            )
        return attributes


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep to one core, which also makes sums come out the same in every worker."""
    with (
        _ONE_AT_A_TIME,
        threadpool_limits(1),
        parallel_config(backend="sequential"),
        keep_to_one_core(),
    ):
        yield


def run_replicate(study: CheckedStudy, position: Position) -> Replicate:
    """Draw one sample and analyse it. A failure is part of the result."""
    pairs = [(model, method) for model in study.models for method in study.methods]
    with one_thread():
        with _capture() as captured:
            frame = study.sample(position)
            attributes = study.attributes(frame)
            sample = study.digest(frame, attributes)
        if captured.failure:
            failed = _failed_fit(study, f"No sample. {captured.failure}", captured.warnings)
            return Replicate({}, [failed] * len(pairs), __version__)
        fits, refusals, earlier = list[FitRecord](), study.list_refusals({}), captured.warnings
        for model, label in pairs:
            errors = [refusals.get((model, label, name)) for name in study.estimators]
            if all(errors):
                effects = [_effect(None, f"{type(x).__name__}: {x}", earlier) for x in errors]
                fits.append({"seconds": None, "effects": effects})
            else:
                fits.append(_analyse(study, position, frame, model, label, earlier))
    return Replicate(attributes, fits, __version__, sample, digest_environment())


@dataclass
class _Captured:
    """A block's error and warnings as text."""

    failure: str = ""
    warnings: list[str] = field(default_factory=list)


@contextmanager
def _capture() -> Iterator[_Captured]:
    captured = _Captured()
    with warnings.catch_warnings(record=True) as caught:
        # Libraries give other warnings once in a process, so they would depend on the worker.
        warnings.simplefilter("ignore")
        for category in (PmfiWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        try:
            yield captured
        except MemoryError:
            raise  # It says nothing about the method, and must not be kept as its failure.
        except Exception as error:
            captured.failure = f"{type(error).__name__}: {error}"
    captured.warnings = [str(item.message) for item in caught]


def _analyse(
    study: CheckedStudy,
    position: Position,
    frame: pd.DataFrame,
    model: str,
    label: str,
    earlier: list[str],
) -> FitRecord:
    method = study.methods[label]
    with _capture() as captured:
        if method == FULL_DATA:
            frame = study.full_sample(position, frame)
        _warm_up(study, position, frame, model, method)
        began = time.process_time()
        with only_about(study.effect_options):
            fitted = _fit(study, position, frame, model, method)
        columns = fitted._record.completed.table.columns.values()
        if (
            method == FULL_DATA
            and len(fitted.weights["point"])
            and any(x.unknown.any() for x in columns)
        ):
            raise DataError("generate(rng, full=True) left missing values. Skip the deletion.")
        if not fitted.converged:
            raise ModelError("The fit did not converge.")
    earlier = [*earlier, *captured.warnings]
    if captured.failure:
        return _failed_fit(study, captured.failure, earlier)
    effects = []
    for estimator in study.estimators.values():
        values = None
        with _capture() as captured:
            values = _estimate(study, fitted, estimator)
        effects.append(_effect(values, captured.failure, [*earlier, *captured.warnings]))
    return {"seconds": time.process_time() - began, "effects": effects}


def _fit(
    study: CheckedStudy, position: Position, frame: pd.DataFrame, model: str, method: Method
) -> Fit:
    seed = np.random.SeedSequence(study.seed, spawn_key=(*position, 1))
    method, options = study.fit_arguments(method)
    return fit(study.models[model], frame, method, seed=seed, progress=False, **options)


def _warm_up(
    study: CheckedStudy, position: Position, frame: pd.DataFrame, model: str, method: Method
) -> None:
    """Build the graph and import the sampler off the clock, once in each process."""
    kind: Hashable = method
    if method != FULL_DATA:
        kind, options = resolve_method(method)
        if isinstance(options, MI):
            kind = kind, options.outcome, options.sampler, options.robust
            method = replace(
                options,
                imputations=_WARM_UP_IMPUTATIONS,
                tune=min(options.tune, _WARM_UP_TUNE),
                draws=_WARM_UP_DRAWS,
            )
    if (model, kind) not in study.warmed:
        # Any fault that is not due to the shortened sampler comes again in the fit that counts.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            _fit(study, position, frame, model, method)
        study.warmed.add((model, kind))


def _estimate(study: CheckedStudy, fitted: Fit, estimator: StudyEstimator) -> list[float]:
    if callable(estimator):
        result = estimator(fitted)
    else:
        result = fitted.effect(estimator, **study.effect_options)
        is_timed = result.attrs.get("measure") in ("risk", "rmst", "time_lost")
        if is_timed and study.effect_options["at"] is None:
            warn(
                "Each sample and method chooses its own time, so the effects have no one truth. "
                "Give the study an at=."
            )
        if "doses" in result.attrs and study.effect_options["dose"] is None:
            warn(
                "Each sample and method compares its own quartiles, so the effects have no one "
                "truth. Give the study a dose= or a shift=."
            )
    try:
        values = [float(np.asarray(result[name]).item()) for name in COLUMNS]
    except (IndexError, KeyError, TypeError, ValueError):
        raise OptionError(
            "An estimator must return one estimate, se, lower and upper. Pick a single parameter "
            "or group with .sel(), or give the study an arm= or two doses."
        ) from None
    if not all(map(math.isfinite, values)):
        raise ModelError("The estimate, its standard error or its interval is not finite.")
    return values


def _effect(values: list[float] | None, failure: str, messages: list[str]) -> EffectRecord:
    return {"values": values, "failure": failure, "warning": " ".join(dict.fromkeys(messages))}


def _failed_fit(study: CheckedStudy, failure: str, messages: list[str]) -> FitRecord:
    return {"seconds": None, "effects": [_effect(None, failure, messages)] * len(study.estimators)}
