"""`pmfi regress`. It imports what it needs when it runs, which keeps `--help` instant."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import pmfi
from pmfi.cli import flags, messages
from pmfi.cli.commands import read_fit_options
from pmfi.cli.flags import Style, flag, output
from pmfi.cli.model import require_one_statement

_option = partial(flag, "Regression")


@dataclass(frozen=True, kw_only=True)
class RegressionFlags:
    """The arguments of `Fit.regress`. `--family` is the model's, so its own has another name."""

    formula: Annotated[
        str, _option("FORMULA", "Such as 'Y ~ A + age' or 'Surv(years, died) ~ A'. It is code.")
    ]
    regression: Annotated[
        str | None, _option("NAME", "linear (default), logistic, poisson, or cox for a Surv().")
    ] = None
    weighting: Annotated[
        str | None, _option("NAME", "Use the propensity weights of ate, att, atc or ato.")
    ] = None
    exponentiate: Annotated[
        bool, _option(None, "Give odds, rate or hazard ratios.", "--exponentiate")
    ] = False
    test: Annotated[
        list[str] | None, _option("TERMS", "Test that all are zero, as in 'A:x + A:z'. Repeatable.")
    ] = None
    clip: Annotated[str | None, _option("LOW,HIGH", "Bounds on the propensity.")] = None
    among: Annotated[
        str | None, _option("LEVEL", "Among several arms, another one than --treated for an ATT.")
    ] = None
    level: Annotated[float, _option("P", "The intervals' coverage. Default: 0.95.")] = 0.95
    variance: Annotated[str, _option("NAME", "sandwich (default), jackknife or bootstrap.")] = (
        "sandwich"
    )
    replicates: Annotated[
        int | None, _option("N", "The jackknife's groups, or the bootstrap's samples.")
    ] = None


def regress(
    file: flags.DataFile,
    *,
    asked: RegressionFlags,
    statement: flags.ModelFlags,
    file_flags: flags.FileFlags,
    design: flags.DesignFlags,
    method: flags.OneMethod = "fi",
    options: flags.MethodFlags,
    style: flags.Format = Style.table,
    export_terms: Annotated[
        Path | None, output("FILE", "Write the table as .csv, .tsv, .xlsx or .parquet.")
    ] = None,
) -> None:
    """Fit a linear, logistic, Poisson or Cox regression to the completed data.

    State the model that imputes as for `pmfi estimate`, and the regression in --formula.

    \b
      pmfi regress study.csv --treatment A --outcome died --confounders age,income \\
          --formula 'died ~ A + ns(age, 3) + income' --regression logistic --exponentiate
    """
    require_one_statement(statement)
    from pmfi.cli import destinations, table

    destinations.check({"export_terms": export_terms}, [file, statement.model])
    with messages.collect_messages() as warnings:
        model, data = table.read(file, file_flags, statement, design, None)
        from pmfi.cli import regression_table, settings
        from pmfi.offered.analyses import keep_true
        from pmfi.offered.features import Feature
        from pmfi.offered.refusals import require_offered
        from pmfi.results.warning_scopes import only_about

        (chosen,), request = settings.methods([method], options), _request(asked)
        require_offered(
            keep_true({Feature.OWN_EQUATIONS: True, Feature.LEARNERS: options.learners})
        )
        with only_about({"estimand": asked.weighting or "ate"}):
            fit = pmfi.fit(model, data, chosen, **read_fit_options(design, options))
        result = fit.regress(asked.formula, **request)
    messages.deliver(regression_table.format_output(fit, result, style, warnings))
    if export_terms is not None:
        with messages.collect_messages(warnings):
            regression_table.write(fit, result, export_terms)
    messages.require_convergence(fit.converged)


def _request(asked: RegressionFlags) -> dict[str, Any]:
    """The keyword arguments of `Fit.regress`, checked before the fit begins."""
    from pmfi.cli import settings
    from pmfi.effects.regression.statement import family_name
    from pmfi.model.syntax.equations import parse
    from pmfi.results.regress import RegressionOptions

    names = ("clip", "among", "level", "variance", "replicates")
    effect = settings.effect(flags.EffectFlags(**{name: getattr(asked, name) for name in names}))
    request = {name: effect[name] for name in ("clip", "treated", "variance", "level")}
    request |= {name: getattr(asked, name) for name in ("weighting", "exponentiate", "test")}
    request["family"] = family_name(asked.regression, parse(asked.formula))
    RegressionOptions(**request)
    return request
