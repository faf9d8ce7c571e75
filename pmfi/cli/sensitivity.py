"""The command for values that may be missing not at random."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import pmfi
from pmfi.cli import flags, messages
from pmfi.cli.commands import read_fit_options
from pmfi.cli.flags import Style, flag, output
from pmfi.cli.lists import match_spelling
from pmfi.cli.model import require_one_statement
from pmfi.errors import OptionError
from pmfi.offered.features import Feature
from pmfi.offered.refusals import require_offered

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def sensitivity(
    file: flags.DataFile,
    *,
    column: Annotated[str, flag("Missingness", "COLUMN", "The incomplete column in doubt.")],
    coefficients: Annotated[
        str | None,
        flag("Missingness", "NUMBERS", "Log odds ratios of being missing, per unit of the column."),
    ] = None,
    statement: flags.ModelFlags,
    file_flags: flags.FileFlags,
    question: flags.EffectFlags,
    design: flags.DesignFlags,
    method: Annotated[str, flag("Method", "NAME", "fi (default), robust or mi.")] = "fi",
    options: flags.MethodFlags,
    naming: flags.LabelFlags,
    style: flags.Format = Style.table,
    plot: Annotated[Path | None, output("FILE", "The effects, as .png, .pdf or .svg.")] = None,
    export_effects: flags.EffectsFile = None,
) -> None:
    """Refit with a column's chance of being missing depending more and more on its own value.

    \b
      pmfi sensitivity study.csv --treatment smoking --outcome lead \\
          --confounders age,male,income --column income --plot tipping.png
    """
    require_one_statement(statement)
    from pmfi.cli import destinations, table

    destinations.check({"plot": plot, "export_effects": export_effects}, [file, statement.model])
    with messages.collect_messages() as warnings:
        model, data = table.read(file, file_flags, statement, design, question.by)
        from pmfi.cli import results, settings

        [chosen], request = settings.methods([method], options), settings.effect(question)
        if len(estimators := settings.estimators(question)) > 1:
            raise OptionError("sensitivity follows one estimator. Give --estimator just one.")
        grid = None if coefficients is None else settings.numbers("--coefficients", coefficients)
        request |= read_fit_options(design, options) | settings.labels(naming, data.columns)
        if request.pop("learners") is not None:
            require_offered(Feature.LEARNERS | Feature.MISSINGNESS)
        request |= {"estimator": [*estimators, "aipw"][0], "method": chosen}
        column = match_spelling(column, data.columns)
        result = pmfi.sensitivity(model, data, column, grid, **request)
    messages.deliver(_format_output(result, style, warnings))
    with messages.collect_messages(warnings):
        if export_effects is not None:
            results.write_table(results.tidy(_effects(result)), export_effects)
        if plot is not None:
            results.write_figure(pmfi.plot.sensitivity(result), plot)
    for path in filter(None, (export_effects, plot)):
        messages.say("Wrote", str(path))
    messages.require_convergence(bool(result["estimate"].notnull().any()))


def _effects(result: "xr.Dataset") -> "pd.DataFrame":
    frame = result.drop_dims("direction").drop_vars("warnings").to_dataframe()
    frame.attrs.update(result.attrs)
    return frame


def _format_output(result: "xr.Dataset", style: Style, warnings: list[str]) -> str:
    from pmfi.cli import results
    from pmfi.results import display

    effects, attrs = _effects(result), result.attrs
    tipping = result.drop_dims("coefficient").to_dataframe()
    if style is Style.json:
        more = {"request": attrs, "tipping_points": tipping.reset_index().to_dict("records")}
        converged = bool(effects["estimate"].notna().all())
        return results.as_json(results.tidy(effects), converged, warnings, **more)
    table = display.format_effects(effects).assign(shift=effects["shift"].map("{:+.3g}".format))
    cause = attrs["treatment_label"] + (
        f" ({attrs['comparison']})" if "comparison" in attrs else ""
    )
    lines = [
        f"Effect of {cause} on {attrs['outcome_label']} by "
        f"{attrs['estimator']}, against the log odds ratio of being missing, {attrs['contrast']}",
        "",
        table.to_string(index_names=False),
        "",
        f"Shift is that of the mean imputed {attrs['column']}.",
    ]
    for kind in ("interval", "estimate"):
        points = " and ".join(f"{x:.3g}" for x in tipping[f"{kind}_tipping_point"].dropna())
        lines.append(f"The {kind} meets the null {f'at {points}' if points else 'nowhere here'}.")
    lines += [*results.pointer(warnings), f"Seed {attrs.get('seed')}"]
    return messages.printable("\n".join(lines))
