"""How an effect changes if values are missing not at random."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from pmfi.arrays import Array
from pmfi.data.design import Design
from pmfi.data.labels import ByColumn
from pmfi.diagnostics.imputations import compute_moments, select_imputed, select_observed
from pmfi.diagnostics.warning_lists import collect_warnings
from pmfi.effects.nuisance import JointNuisance
from pmfi.effects.options import AnyEstimator, EffectOptions, estimator_names
from pmfi.effects.pooling import SCALES
from pmfi.errors import OptionError, PmfiError, require_between, warn
from pmfi.files.tables.declared import Declared
from pmfi.fitting.inputs import read_input
from pmfi.fitting.pipeline import fit_input
from pmfi.fitting.seeds import Seed, seed_attribute, seed_sequence
from pmfi.limits import Limits
from pmfi.methods.options import Method
from pmfi.model.missingness import Missingness
from pmfi.model.prepared import ModelFrame
from pmfi.model.specification import Model
from pmfi.offered.analyses import describe_fit, describe_question, describe_table
from pmfi.offered.refusals import require_offered
from pmfi.progress import progress_bar
from pmfi.results import tables
from pmfi.results.display import name_missingness_contrast
from pmfi.results.fit import Fit
from pmfi.results.warning_scopes import only_about

_STEPS = 4  # Of the default grid, from zero to a log odds ratio of one per standard deviation.
_PRECISION, _MOST_REFITS = 1e-3, 15  # Of a tipping point, as a share of the step that it is in.
_DIRECTIONS = {"negative": -1, "positive": 1}
_TIPPING = {"interval": ("lower", "upper"), "estimate": ("estimate",)}


class _Point(NamedTuple):
    """The effect's variables at one coefficient, of which there are none if the fit failed."""

    effect: dict[str, float]
    imputed_mean: float
    warnings: list[str]


def sensitivity(
    model: Model,
    data: object,
    column: str,
    coefficients: Sequence[float] | Array | None = None,
    *,
    estimator: AnyEstimator = "aipw",
    method: Method = "fi",
    design: Design | None = None,
    na: Declared = (),
    labels: ByColumn = None,
    units: ByColumn = None,
    seed: Seed = None,
    limits: Limits | None = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Refit with the chance that `column` is missing depending more and more on its own value.

    Args:
        model: As in `pmfi.fit`.
        data: As in `pmfi.fit`.
        column: An incomplete column that is numeric or has two levels.
        coefficients: Log odds ratios of being missing for each unit of `column`, as in
            `Missingness`. By default, nine from about -1 to 1 per standard deviation. Zero is
            missing at random.
        estimator: As in `Fit.effect`, for one estimator and without `by`.
        method: As in `pmfi.fit`, but only robust FI, plain FI or plain MI.
        design: As in `pmfi.fit`.
        na: As in `pmfi.fit`.
        labels: As in `pmfi.fit`.
        units: As in `pmfi.fit`.
        seed: As in `pmfi.fit`. Every refit has the same one.
        limits: As in `pmfi.fit`.
        workers: As in `pmfi.fit`.
        progress: As in `pmfi.fit`.
        **options: As in `Fit.effect`, for one estimator and without `by`.

    Returns:
        Over `coefficient`, in increasing order: the variables of `Fit.effect`, the `imputed_mean`
        of the missing values, its `shift` from that at zero, and `warnings`. Over `direction` from
        zero: the `interval_tipping_point`, where a limit first meets the null, and the
        `estimate_tipping_point`, each with its `..._shift`. They are NaN if the grid holds none.
        `pmfi.plot.sensitivity` draws it.

    Example:
        >>> import pmfi
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> data = pmfi.datasets.simulate(seed=1)
        >>> found = pmfi.sensitivity(model, data, "x2", [-0.5, 0, 0.5], seed=1)
        >>> found["shift"].round(1).values.tolist()
        [-0.2, 0.0, 0.2]
    """
    if not isinstance(estimator, AnyEstimator) or options.get("by") is not None:
        raise OptionError(
            "sensitivity follows one effect: give one estimator, and no by=. For more, call "
            "pmfi.fit(..., missingness=pmfi.Missingness(column, coefficient)) yourself."
        )
    [name_of_estimator] = estimator_names(estimator)
    analysis = describe_fit(model, method, design, Missingness(column, 0.0))
    analysis |= describe_question(EffectOptions.of(options), estimator)
    grid = None if coefficients is None else _check_grid(coefficients)
    given = read_input(model, data, design, na, limits, workers, labels=labels, units=units)
    sequence = seed_sequence(seed)
    require_offered(analysis | describe_table(model, given.model_frame))

    def refit(coefficient: float) -> tuple[Fit, xr.Dataset, _Point]:
        missingness = Missingness(column, coefficient)
        with collect_warnings() as messages:
            with only_about(options):
                fitted = fit_input(given, method, JointNuisance(), missingness, sequence)
            effect = fitted.effect(estimator, **options)
        if effect["estimate"].size > 1:
            raise OptionError(
                "sensitivity follows one effect. Choose one arm with arm=, one time with at=, and "
                "two doses with dose=."
            )
        values = {str(name): item.item() for name, item in effect.items()}
        if not fitted.converged:
            return fitted, effect, _Point({}, np.nan, messages)
        mean = _moments(fitted, given.model_frame, column, select_imputed)[0]
        return fitted, effect, _Point(values, mean, messages)

    with progress_bar(progress) as report:
        reference, effect, zero = refit(0.0)
        spread = _moments(reference, given.model_frame, column, select_observed)[1]
        grid = _default_grid(column, spread) if grid is None else grid
        points = {0.0: zero}

        def at(coefficient: float) -> _Point:
            if coefficient not in points:
                stage = "Coefficients" if coefficient in grid else "Refits for tipping points"
                report(stage, len(points), len({0.0, *grid}) if coefficient in grid else None)
                try:
                    points[coefficient] = refit(coefficient)[2]
                except PmfiError as error:
                    points[coefficient] = _Point({}, np.nan, [f"There is no estimate. {error}"])
            return points[coefficient]

        variables = _along(grid, at, [str(name) for name in effect.data_vars])
        variables |= _tipping_points(grid, at, float(SCALES[effect.attrs["scale"]].logarithmic))
    completed = reference._record.completed
    attrs = {
        "treatment": completed.treatment,
        "outcome": completed.outcome,
        "column": column,
        "contrast": name_missingness_contrast(reference._record),
        "sd": spread,
        "estimator": name_of_estimator,
        "method": effect.attrs["method"],
        **tables.select_question(effect),
        **seed_attribute(sequence),
    }
    _warn_once(points)
    return xr.Dataset(variables, {"coefficient": grid, "direction": list(_DIRECTIONS)}, attrs)


def _check_grid(coefficients: Sequence[float] | Array) -> list[float]:
    listed = np.iterable(coefficients) and not isinstance(coefficients, str)
    values = list(coefficients) if listed else [cast(float, coefficients)]
    for value in values:
        require_between("Each of coefficients", value, -np.inf, np.inf)
    if not values:
        raise OptionError("coefficients is empty. Give some, or leave it out for the default grid.")
    return sorted({float(value) + 0.0 for value in values})


def _default_grid(column: str, spread: float) -> list[float]:
    if not spread > 0:
        raise OptionError(f"{column!r} does not vary, so it sets no scale. Give coefficients=.")
    step = float(f"{1 / spread / _STEPS:.2g}")
    return [float(f"{k * step:.4g}") for k in range(-_STEPS, _STEPS + 1)]


def _moments(
    fitted: Fit, frame: ModelFrame, name: str, source: Callable[..., tuple[Array, Array]]
) -> tuple[float, float]:
    """The mean and standard deviation of a column's values, in the units of its coefficient."""
    values, weights = source(fitted._record.completed, name)
    numbers = frame.level_numbers(name)
    return compute_moments(values if numbers is None else numbers[values.astype(np.intp)], weights)


def _along(grid: list[float], at: Callable[[float], _Point], names: list[str]) -> dict[str, tuple]:
    points = [at(coefficient) for coefficient in grid]
    columns: dict[str, list[object]] = {
        name: [point.effect.get(name, np.nan) for point in points] for name in names
    }
    columns["imputed_mean"] = [point.imputed_mean for point in points]
    columns["shift"] = [point.imputed_mean - at(0.0).imputed_mean for point in points]
    columns["warnings"] = ["\n".join(point.warnings) for point in points]
    return {name: ("coefficient", values) for name, values in columns.items()}


def _tipping_points(
    grid: list[float], at: Callable[[float], _Point], null: float
) -> dict[str, tuple]:
    paths = [
        [0.0, *sorted((x for x in grid if x * sign > 0), key=abs)] for sign in _DIRECTIONS.values()
    ]
    variables = {}
    for kind, names in _TIPPING.items():
        roots = [_first_crossing(path, at, names, null) for path in paths]
        means = [np.nan if np.isnan(root) else at(root).imputed_mean for root in roots]
        variables[f"{kind}_tipping_point"] = "direction", np.array(roots)
        variables[f"{kind}_tipping_shift"] = "direction", np.array(means) - at(0.0).imputed_mean
    return variables


def _first_crossing(
    path: list[float], at: Callable[[float], _Point], names: Sequence[str], null: float
) -> float:
    """The first coefficient along `path` at which one of the variables `names` equals `null`.

    Each limit is followed on its own, since one step may take a whole interval across the null.
    """

    def distance(coefficient: float, name: str) -> float:
        return at(coefficient).effect.get(name, np.nan) - null

    for near, far in pairwise(path):
        signs = [np.sign(distance(near, name)) * np.sign(distance(far, name)) for name in names]
        if np.isnan(signs).any():
            break
        crossing = [name for name, sign in zip(names, signs, strict=True) if sign <= 0]
        if crossing:
            name = min(crossing, key=lambda name: abs(distance(near, name)))
            tolerance = _PRECISION * abs(far - near)
            try:
                return brentq(
                    distance, near, far, (name,), tolerance, maxiter=_MOST_REFITS, disp=False
                )
            except ValueError:
                # A refit failed inside the step, and warns. The crossing is still there.
                start, end = distance(near, name), distance(far, name)
                return near + (far - near) * start / (start - end)
    return np.nan


def _warn_once(points: dict[float, _Point]) -> None:
    """Give each warning at the coefficient nearest zero, however its figures change further out."""
    kinds: dict[str, list[tuple[float, str]]] = {}
    for coefficient in sorted(points, key=abs):
        for message in points[coefficient].warnings:
            kind = re.sub(r"('[^']*')|-?\d[\d.,e+-]*", lambda match: match[1] or "", message)
            kinds.setdefault(kind, []).append((coefficient, message))
    for (coefficient, message), *others in kinds.values():
        more = f", and likewise at {len(others)} more" if others else ""
        warn(f"[coefficient {coefficient:.4g}{more}] {message}")
