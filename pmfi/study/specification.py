"""What a study is: a generator, and the analyses to apply to each of its samples."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import product
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmfi.cluster import Scheduler, require_one_place
from pmfi.data.design import Design
from pmfi.effects.options import AnyEstimator, EffectOptions, Within, estimator_names
from pmfi.effects.resampling import Bootstrap, Jackknife
from pmfi.errors import OptionError, require_choice, require_count, require_optional
from pmfi.limits import Limits
from pmfi.methods.learner_options import Learners
from pmfi.methods.options import FI, MI, Method
from pmfi.model.missingness import Missingness
from pmfi.model.specification import Model
from pmfi.results.fit import Fit
from pmfi.study.arguments import chosen_options
from pmfi.study.replicate import FULL_DATA, FULL_DATA_ESTIMATE, CheckedStudy, Setting
from pmfi.study.results import RESERVED
from pmfi.study.running import run

_METHODS = ("fi", "robust", "mi", "complete_case", "mean", "indicator", FULL_DATA)
# Every other argument of `Study` is an option, which a checkpoint notes unless it is the default.
_PARTS = {"generate", "models", "methods", "estimators", "settings", "seed", "truth"}
_PARTS |= {"limits", "note"}  # These change no estimate.
_OF_THE_FIT = ("design", "missingness", "learners", "limits")
OF_THE_EFFECT = (
    *("estimand", "scale", "variance", "level", "at", "measure", "arm"),
    *("dose", "shift", "within"),
)


@dataclass(frozen=True, eq=False)
class Study:
    """Every model, method and estimator, applied to the same samples in each cell of a grid.

    Args:
        generate: `generate(rng, **settings)` returns a pandas data frame, with the truth in its
            `attrs`. All its randomness must come from `rng`.
        models: A `Model`, or a dictionary of them by label, which adds the dimension `model`.
        methods: A list of names, or a dictionary by label of names, `FI`, `MI` and `Learners`,
            which stand for robust FI with them. `"full_data"` analyses `generate(rng, full=True,
            **settings)`, which must be the same sample before deletion.
        estimators: A list of names, or a dictionary by label of names and of functions. A function
            takes the `Fit` and returns a dataset with one `estimate`, `se`, `lower` and `upper`.
        settings: For each argument of `generate`, the numbers or words to try. Each becomes a
            dimension.
        seed: With a replicate's cell and number, this decides all its random numbers.
        truth: The entry of `attrs` to score against: a number, or a dictionary by estimator. For
            the average effect as a difference the default is `"population_effect"`. Anything else
            must name its truth, so that it is never scored against another estimand's.
            `"full_data_estimate"` needs no entry: it is each sample's own answer before deletion.
        estimand: As in `Fit.effect`, for the estimators given by name.
        scale: As in `Fit.effect`, for the estimators given by name.
        variance: As in `Fit.effect`, for the estimators given by name.
        level: As in `Fit.effect`, for the estimators given by name.
        at: As in `Fit.effect`, for the estimators given by name: one time.
        measure: As in `Fit.effect`, for the estimators given by name.
        arm: As in `Fit.effect`, for the estimators given by name.
        dose: As in `Fit.effect`, for the estimators given by name: two doses.
        shift: As in `Fit.effect`, for the estimators given by name.
        within: As in `Fit.effect`, for the estimators given by name.
        design: As in `pmfi.fit`.
        missingness: As in `pmfi.fit`.
        learners: As in `pmfi.fit`, for every method.
        limits: As in `pmfi.fit`.
        note: Words that the results keep, and that their table and plot show.

    Example:
        >>> import pmfi
        >>> def generate(rng, n):
        ...     return pmfi.datasets.simulate(n, seed=rng)
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> study = pmfi.study.Study(generate, model, ["fi"], settings={"n": [300, 600]})
        >>> study.run(1, workers=1, progress=False)["estimate"].dims
        ('n', 'method', 'estimator', 'replicate')
    """

    generate: Callable[..., pd.DataFrame]
    models: Model | Mapping[str, Model]
    methods: Sequence[str] | Mapping[str, Method] = ("fi",)
    estimators: Sequence[str] | Mapping[str, AnyEstimator | Callable[[Fit], xr.Dataset]] = ("aipw",)
    settings: Mapping[str, Sequence[Setting]] = field(default_factory=dict)
    _: KW_ONLY
    seed: int = 0
    truth: str | None = None
    estimand: str = "ate"
    scale: str = "difference"
    variance: str | Jackknife | Bootstrap = "sandwich"
    level: float = 0.95
    at: float | None = None
    measure: str | None = None
    arm: Hashable = None
    dose: tuple[float, float] | None = None
    shift: float | None = None
    within: Within = None
    design: Design | None = None
    missingness: Missingness | None = None
    learners: Learners | None = None
    limits: Limits | None = None
    note: str | None = None

    def __post_init__(self) -> None:
        _check_study(self)

    def run(
        self,
        replicates: int,
        *,
        workers: int | None = None,
        scheduler: "Scheduler | None" = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Run the replicates, and return every one of them.

        Args:
            replicates: The number of samples in each cell of the grid.
            workers: Local processes, by default one for each core. With 1, the work is done in
                this process.
            scheduler: A Dask client or a scheduler's address, in place of local processes.
            checkpoint: A file that keeps each replicate as it ends. The replicates that it holds
                are not run again, so the same call resumes a study and a larger `replicates`
                extends it.
            progress: Show progress on standard error.

        Returns:
            A dataset over the settings, `method`, `estimator` and `replicate`, for `summarise`. It
                has each `estimate`, `se`, `lower` and `upper`, and any failure or warning.

        Raises:
            DataError: The checkpoint belongs to a different study.

        Example:
            >>> from dataclasses import replace
            >>> from pmfi.study import design
            >>> study = replace(design("small_sample"), methods=["fi", "complete_case"])
            >>> results = study.run(3, workers=1, progress=False)
            >>> dict(results["estimate"].sizes)
            {'method': 2, 'estimator': 2, 'replicate': 3}
        """
        require_count("replicates", replicates)
        require_one_place(workers, scheduler)
        if getattr(self.variance, "scheduler", None) is not None:
            raise OptionError(
                "A study shares out whole replicates. Give scheduler= to run(), and not to the "
                "variance."
            )
        return run(_check_study(self), int(replicates), workers, scheduler, checkpoint, progress)


def _check_study(study: Study) -> CheckedStudy:
    """Check a study, and put its parts in one form."""
    if not callable(study.generate):
        raise OptionError("generate must be a function (rng, **settings) that returns a table.")
    require_count("seed", study.seed, 0)
    effect_options = {name: getattr(study, name) for name in OF_THE_EFFECT}
    request = EffectOptions(**effect_options).request  # Raises if they are not valid.
    effect_options |= {"dose": request.doses, "within": request.within}
    require_optional("design", study.design, Design)
    require_optional("missingness", study.missingness, Missingness)
    require_optional("learners", study.learners, Learners)
    require_optional("limits", study.limits, Limits)
    several = isinstance(study.models, Mapping)
    models: dict[str, Any] = (
        label_entries("models", study.models) if several else {"model": study.models}
    )
    if not all(isinstance(model, Model) for model in models.values()):
        raise OptionError("models must be a pmfi.Model, or a dictionary of them by label.")
    methods = label_entries("methods", study.methods)
    for method in methods.values():
        if not isinstance(method, FI | MI | Learners):
            require_choice("method", method, _METHODS)
    if study.truth == FULL_DATA_ESTIMATE and FULL_DATA not in methods.values():
        methods[FULL_DATA] = FULL_DATA
    estimators = label_entries("estimators", study.estimators)
    for estimator in estimators.values():
        if not callable(estimator):
            estimator_names([estimator])
    grid = _grid(study.settings)
    checked = CheckedStudy(
        generate=study.generate,
        models=models,
        several_models=several,
        methods=methods,
        estimators=estimators,
        settings=grid,
        cells=[dict(zip(grid, values, strict=True)) for values in product(*grid.values())],
        seed=int(study.seed),
        truth=_truth(study, estimators),
        fit_options={name: getattr(study, name) for name in _OF_THE_FIT},
        effect_options=effect_options,
        chosen_options={x: given for x, given in chosen_options(study).items() if x not in _PARTS},
        note=study.note,
    )
    checked.list_refusals({})
    return checked


def label_entries(option: str, given: object) -> dict[str, Any]:
    """A list of names, or a dictionary by label, as the latter."""
    if not isinstance(given, Mapping):
        names = list(given) if isinstance(given, list | tuple) else [given]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise OptionError(
                f"{option} takes a list of distinct names. Give anything else in a dictionary, "
                "under a label of your choice."
            )
        given = dict(zip(names, names, strict=True))
    if not given or not all(isinstance(label, str) for label in given):
        raise OptionError(f"{option} needs at least one entry, and text for each label.")
    return dict(given)


def _grid(settings: object) -> dict[str, list[Setting]]:
    if not isinstance(settings, Mapping):
        raise OptionError("settings must be a dictionary of lists, such as {'n': [200, 1000]}.")
    grid = {}
    for name, given in settings.items():
        if not isinstance(name, str) or name in {*RESERVED, "full"}:
            raise OptionError(f"A setting cannot be called {name!r}. Rename the argument.")
        listed = isinstance(given, list | tuple | range) or np.ndim(given) == 1
        values = [x.item() if isinstance(x, np.generic) else x for x in (given if listed else [])]
        alike = any(all(isinstance(x, kind) and x == x for x in values) for kind in (Real, str))
        if not values or not alike or len(set(values)) < len(values):
            raise OptionError(
                f"The setting {name!r} must be a list of distinct numbers or of distinct words, "
                f"not {given!r}. Fix any other argument with functools.partial."
            )
        grid[name] = values
    return grid


def _truth(study: Study, estimators: Mapping[str, object]) -> str:
    if isinstance(study.truth, str):
        return study.truth
    usual = (study.estimand, study.scale, study.measure) == ("ate", "difference", None)
    if study.truth is None and usual and not any(map(callable, estimators.values())):
        return "population_effect"
    raise OptionError(
        "Give truth= the name of the entry in the table's attrs that holds the true value. Only "
        "the average effect as a difference, by a named estimator, has a default."
    )
