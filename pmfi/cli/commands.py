"""The commands. Each imports what it needs when it runs, which keeps `--help` instant."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import pmfi
from pmfi.cli import flags, messages
from pmfi.cli.flags import Style, output, paths
from pmfi.cli.lists import split
from pmfi.cli.model import require_one_statement
from pmfi.errors import require_count, warn
from pmfi.offered.features import Feature

if TYPE_CHECKING:
    import pandas as pd

_NHEFS_TERMS = (
    "sex + race + age + I(age**2) + education + smokeintensity + I(smokeintensity**2) + smokeyrs "
    "+ I(smokeyrs**2) + exercise + active + wt71 + I(wt71**2) + income + cholesterol"
)
_NHEFS_LABELS = {
    "qsmk": "quitting smoking",
    "wt82_71": "weight gain",
    "sex": "female sex",
    "race": "Black or other race",
    "smokeintensity": "cigarettes a day",
    "smokeyrs": "years of smoking",
    "exercise": "recreational exercise",
    "active": "daily activity",
    "wt71": "weight in 1971",
    "income": "income bracket",
}
_NHEFS_UNITS = {"wt82_71": "kg", "wt71": "kg", "age": "years"}
_NHEFS_BEFORE = """\
Does quitting smoking (qsmk) change weight (wt82_71, in kg)? The data are NHEFS and the confounders
those of Hernán and Robins's Causal Inference: What If, plus income and cholesterol, which have
missing values. As in the book, people with no weight in 1982 are left out.

The method is robust fractional imputation (--method robust), which suits most real tables. Each row
below estimates the same effect. Report aipw, augmented inverse probability weighting, which needs
only one of the treatment's and the outcome's models to be right. docs/choosing.md has the choices.
"""
_NHEFS_AFTER = """
Next:
  pmfi example --report nhefs.html     this analysis with balance, overlap and a methods section
  pmfi estimate FILE --treatment COLUMN --outcome COLUMN --confounders COLUMN,COLUMN --method robust
  pmfi estimate --help                 formulas, survey designs, multiple imputation and exports"""


def example(*, style: flags.Format = Style.table, outputs: flags.OutputFlags) -> None:
    """Analyse real data that need no download: quitting smoking and weight gain."""
    from pmfi.cli import destinations, results

    destinations.check(paths(outputs), [])
    results.require_outputs(Feature.ROBUST_FI | Feature.PLAIN_OUTCOME, outputs)
    with messages.collect_messages() as warnings:
        model = pmfi.Model.from_formulas(
            f"qsmk ~ {_NHEFS_TERMS}", f"wt82_71 ~ qsmk + qsmk:smokeintensity + {_NHEFS_TERMS}"
        )
        data = pmfi.datasets.nhefs().dropna(subset="wt82_71")
        fit = pmfi.fit(model, data, "robust", labels=_NHEFS_LABELS, units=_NHEFS_UNITS, seed=1)
        effects = fit.summary()
    if style is Style.table:
        messages.deliver(_NHEFS_BEFORE)
    _finish(fit, effects, {}, style, outputs, warnings)
    if style is Style.table:
        messages.deliver(_NHEFS_AFTER)


def estimate(
    file: flags.DataFile,
    *,
    statement: flags.ModelFlags,
    file_flags: flags.FileFlags,
    question: flags.EffectFlags,
    design: flags.DesignFlags,
    method: flags.OneMethod = "fi",
    options: flags.MethodFlags,
    naming: flags.LabelFlags,
    style: flags.Format = Style.table,
    outputs: flags.OutputFlags,
) -> None:
    """Estimate a treatment effect from a file in which confounders have missing values.

    \b
    Name the columns:
      pmfi estimate study.csv --treatment smoking --outcome lead \\
          --confounders age,male,education,race,income --method robust
    Write the models, and get a report:
      pmfi estimate study.csv --treatment-formula 'A ~ x1 + x2' \\
          --outcome-formula 'Y ~ A * (x1 + x2) + I(x2**2)' --report out.html
    A risk ratio from a survey, with numeric codes for race and for refusals:
      pmfi estimate survey.xpt --treatment A --outcome Y --scale ratio \\
          --confounders age,race,income --categorical race --na income=77,99 \\
          --weights w --cluster psu --strata stratum --format json

    Exit status: 0 for a result, 2 for bad input, 3 if the fit did not converge.
    """
    require_one_statement(statement)
    from pmfi.cli import destinations, table

    destinations.check(paths(outputs), [file, statement.model])
    with messages.collect_messages() as warnings:
        model, data = table.read(file, file_flags, statement, design, question.by)
        of_the_file = list(warnings)
        from pmfi.cli import results, settings
        from pmfi.results.warning_scopes import only_about

        (chosen,) = settings.methods([method], options)
        estimators, request = settings.estimators(question), settings.effect(question)
        fit_options = read_fit_options(design, options) | settings.labels(naming, data.columns)
        analysis = settings.describe(model, chosen, fit_options, question)
        results.require_outputs(analysis, outputs, estimators)
        with only_about(request):
            fit = pmfi.fit(model, data, chosen, **fit_options)
        results.remember(fit, of_the_file)
        effects = results.effects_of(fit, estimators, request)
    _finish(fit, effects, request, style, outputs, warnings)


def show(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A saved fit.", readable=False)],
    *,
    question: flags.EffectFlags,
    naming: flags.LabelFlags,
    style: flags.Format = Style.table,
    outputs: flags.OutputFlags,
) -> None:
    """Print, export or report a saved fit.

    Any estimand, scale and level can be shown. Subgroups, clipping and resampling variances can be
    shown if they were asked for before saving.

    \b
      pmfi show fit.nc --estimand att --report out.html
    """
    from pmfi.cli import destinations, results, settings
    from pmfi.results.warning_scopes import only_about

    destinations.check(paths(outputs), [file])
    estimators, request = settings.estimators(question), settings.effect(question)
    with messages.collect_messages() as warnings:
        fit = pmfi.load(file)
        fit = fit.relabel(**settings.labels(naming, fit._record.completed.table.columns))
        results.require_outputs(fit._estimation.features, outputs, estimators)
        with only_about(request):
            for message in fit.warnings:
                warn(message)
        effects = results.effects_of(fit, estimators, request)
    _finish(fit, effects, request, style, outputs, warnings)


def compare(
    file: flags.DataFile,
    *,
    statement: flags.ModelFlags,
    file_flags: flags.FileFlags,
    question: flags.EffectFlags,
    design: flags.DesignFlags,
    methods: flags.Methods = None,
    options: flags.MethodFlags,
    naming: flags.LabelFlags,
    style: flags.Format = Style.table,
    plot: Annotated[Path | None, output("FILE", "A forest plot, as .png, .pdf or .svg.")] = None,
    export_effects: flags.EffectsFile = None,
) -> None:
    """Set fractional and multiple imputation beside complete cases and mean imputation.

    \b
      pmfi compare study.csv --treatment smoking --outcome lead \\
          --confounders age,male,education,race,income --plot forest.png
    """
    require_one_statement(statement)
    from pmfi.cli import destinations, table

    destinations.check({"plot": plot, "export_effects": export_effects}, [file, statement.model])
    with messages.collect_messages() as warnings:
        model, data = table.read(file, file_flags, statement, design, question.by)
        from pmfi.cli import comparison, settings

        names = split("--methods", methods or ["fi,mi,complete_case,mean"])
        chosen = settings.methods(names, options)
        estimators, request = settings.estimators(question), settings.effect(question)
        request |= {"estimators": estimators or None, **read_fit_options(design, options)}
        request |= settings.labels(naming, data.columns)
        result = pmfi.compare(model, data, chosen, **request)
    messages.deliver(comparison.format_output(result, style, warnings))
    with messages.collect_messages(warnings):
        comparison.write(result, plot, export_effects)
    messages.require_convergence(comparison.has_converged(result))


def read_fit_options(design: flags.DesignFlags, options: flags.MethodFlags) -> dict[str, Any]:
    """The arguments that `fit` and `compare` have in common."""
    from pmfi.cli import settings

    sampled = pmfi.Design(**vars(design)) if design != flags.DesignFlags() else None
    if options.workers is not None:
        require_count("--workers", options.workers)
    found = {"design": sampled, "learners": settings.learners(options)}
    return found | {
        "seed": options.seed,
        "limits": settings.limits(options),
        "workers": options.workers,
    }


def _finish(
    fit: "pmfi.Fit",
    effects: "pd.DataFrame",
    request: dict[str, Any],
    style: Style,
    outputs: flags.OutputFlags,
    said: list[str],
) -> None:
    """Print the result first, so that a file which cannot be written does not lose it."""
    from pmfi.cli import results

    with messages.collect_messages(said):
        more = results.extras(fit, effects, request, outputs)
    messages.deliver(results.format_output(fit, effects, more, style, said))
    with messages.collect_messages(said):
        results.write(fit, effects, request, outputs, said)
    messages.require_convergence(fit.converged)
