"""Fit a model to a table by any method."""

import time
from dataclasses import replace

from pmfi.data.design import Design
from pmfi.data.labels import ByColumn
from pmfi.diagnostics.findings import Evidence
from pmfi.effects.nuisance import JointNuisance, Nuisance
from pmfi.errors import OptionError, require_optional, warn
from pmfi.files.tables.declared import Declared
from pmfi.fitting.checks import run_checks
from pmfi.fitting.inputs import Input, read_input
from pmfi.fitting.recording import add_findings, complete_rows, make_record
from pmfi.fitting.seeds import Seed, seed_sequence
from pmfi.limits import Limits
from pmfi.methods import baselines
from pmfi.methods.contract import FitContext, MethodResult
from pmfi.methods.fractional import fit_fractional
from pmfi.methods.learner_options import Learners
from pmfi.methods.mi.multiple import fit_multiple
from pmfi.methods.options import FI, MI, Method, learners_of, resolve_method
from pmfi.methods.robust.robust import fit_robust
from pmfi.model.missingness import Missingness
from pmfi.model.specification import Model
from pmfi.offered.analyses import describe_fit, describe_table
from pmfi.offered.refusals import require_offered
from pmfi.progress import ProgressCallback, progress_bar
from pmfi.results.estimation import LiveModel
from pmfi.results.fit import Fit
from pmfi.threads import use_threads

_BASELINES = {
    "complete_case": baselines.fit_complete_cases,
    "mean": baselines.fit_mean_imputed,
    "indicator": baselines.fit_with_indicators,
}


def fit(
    model: Model,
    data: object,
    method: Method = "fi",
    *,
    learners: Learners | None = None,
    design: Design | None = None,
    missingness: Missingness | None = None,
    na: Declared = (),
    labels: ByColumn = None,
    units: ByColumn = None,
    seed: Seed = None,
    limits: Limits | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Fit:
    """Complete the data and estimate the nuisance parameters. One fit serves every estimand.

    Args:
        model: The joint model.
        data: A pandas or Polars data frame. It is not modified.
        method: `"fi"`, `"robust"`, `"mi"`, or the baselines `"complete_case"`, `"mean"` and
            `"indicator"`; or an `FI` or `MI` with options. Use `"robust"` on real tables. Plain
            `"fi"` needs the whole joint model to be right.
        learners: Machine-learned models of the treatment and the outcome, in place of the model's
            own. They go with `"robust"` and with the baselines.
        design: Survey weights, clusters and strata.
        missingness: A model of why a value is missing. Without it, values are missing at random.
        na: Codes or words that mean missing, such as `{"income": [77, 99]}`, as in `read_table`.
        labels: What to call the columns in the printed fit, the report and the plots, such as
            `{"wt82_71": "weight gain"}`. Write each as it would stand within a sentence. Those of
            a file from `read_table` are the default.
        units: The columns' units, such as `{"wt82_71": "kg"}`. They convert nothing.
        seed: For every random choice of this fit and its effects. `Fit.info` records the one used.
        limits: The largest problem to attempt.
        workers: Threads that share the work, here and in the fit's later effects. The answer is
            the same for any number. By default, the machine's cores from 50,000 rows, and else one.
        progress: Show progress on standard error when a step takes more than two seconds.

    Returns:
        The fit. Print it for the effects and for any reason to doubt them.

    Example:
        >>> import pmfi
        >>> model = pmfi.Model.from_columns("A", "Y", ["x1", "x2", "x3"])
        >>> data = pmfi.datasets.simulate(seed=1)
        >>> fit = pmfi.fit(model, data, seed=1)
        >>> print(fit.converged, fit.effect().estimate.item() > 0)
        True True
    """
    began = time.perf_counter()
    require_optional("missingness", missingness, Missingness)
    resolve_method(method)
    if isinstance(method, Learners) and learners is not None:
        raise OptionError("Learners are given twice. Use method='robust' with learners=.")
    given = read_input(model, data, design, na, limits, workers, learners, labels, units)
    return fit_input(given, method, JointNuisance(), missingness, seed, progress, began)


def fit_input(
    given: Input,
    method: Method,
    nuisance: Nuisance,
    missingness: Missingness | None = None,
    seed: Seed = None,
    progress: bool = False,
    began: float | None = None,
) -> Fit:
    """Fit a table that has been read. The `nuisance` predicts for the estimators."""
    began, frame = began or time.perf_counter(), given.model_frame
    learners = learners_of(method, given.learners)
    features = describe_fit(given.model, method, given.design, missingness, learners)
    require_offered(features | describe_table(given.model, frame), group=repr(frame.group))
    if method == "indicator":
        frame = baselines.with_indicators(frame)
    context = FitContext(
        frame, given.sampling, missingness, seed_sequence(seed), given.limits, nuisance, learners
    )
    with use_threads(given.workers), progress_bar(progress) as report:
        result = _run_method(context, method, report)
        context = replace(context, nuisance=result.analysis.context.nuisance)
        completed = complete_rows(context, result)
        record = make_record(given, method, context, result, completed)
        findings = run_checks(given, Evidence(context, result, completed, record))
    record = add_findings(record, findings, time.perf_counter() - began)
    for message in record.about.warnings:
        warn(message)
    return Fit(record, LiveModel(context, result, completed, given.workers, progress))


def _run_method(context: FitContext, method: Method, report: ProgressCallback) -> MethodResult:
    name, options = resolve_method(method)
    if isinstance(options, FI):
        return (fit_robust if options.robust else fit_fractional)(context, options, report)
    if isinstance(options, MI):
        return fit_multiple(context, options, report)
    return _BASELINES[name](context, report)
