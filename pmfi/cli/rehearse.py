"""The command that tries the methods on the user's own table."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import pmfi
from pmfi.cli import flags, messages
from pmfi.cli.commands import read_fit_options
from pmfi.cli.flags import Style, flag, output
from pmfi.cli.lists import split
from pmfi.cli.model import require_one_statement
from pmfi.errors import DataError, require_count

if TYPE_CHECKING:
    import xarray as xr

_SAMPLES = 200  # They give a coverage to 1.5 points, and a mean gap to a fourteenth of its spread.


def rehearse(
    file: flags.DataFile,
    *,
    samples: Annotated[int, flag("Rehearsal", "N", "Samples to draw. Default: 200.")] = _SAMPLES,
    checkpoint: Annotated[
        Path | None, flag("Rehearsal", "FILE", "Keep each sample here, to resume or to extend.")
    ] = None,
    statement: flags.ModelFlags,
    file_flags: flags.FileFlags,
    question: flags.EffectFlags,
    design: flags.DesignFlags,
    methods: Annotated[
        list[str] | None, flag("Method", "NAMES", "Default: fi, robust, mi and complete_case.")
    ] = None,
    options: flags.MethodFlags,
    style: flags.Format = Style.table,
    plot: Annotated[Path | None, output("FILE", "The table, as .png, .pdf or .svg.")] = None,
    export_table: Annotated[
        Path | None, output("FILE", "Write the table as .csv, .tsv, .xlsx or .parquet.")
    ] = None,
) -> None:
    """Find which method gets the full-data answer back, in tables like yours.

    Here --workers are processes, --scheduler shares out the samples, --seed is 0 by default, and
    --sampler is laplace.

    \b
      pmfi rehearse study.csv --treatment smoking --outcome lead \\
          --confounders age,male,income --checkpoint rehearsal.db --plot rehearsal.png
    """
    require_one_statement(statement)
    require_count("--samples", samples, 2)
    from pmfi.cli import destinations, table

    inputs = [file, statement.model]
    destinations.check({"plot": plot, "export_table": export_table}, [*inputs, checkpoint])
    with messages.collect_messages() as warnings:
        model, data = table.read(file, file_flags, statement, design, None)
        study = _make_study(
            model, data, replace(question, scheduler=None), design, methods, options
        )
        found = study.run(
            samples, workers=options.workers, scheduler=question.scheduler, checkpoint=checkpoint
        )
    from pmfi.cli import results

    messages.deliver(_format_output(found, style, warnings))
    with messages.collect_messages(warnings):
        if export_table is not None:
            results.write_table(pmfi.study.tabulate(found).reset_index(), export_table)
        if plot is not None:
            results.write_figure(pmfi.study.plot(found), plot)
    for path in filter(None, (export_table, plot)):
        messages.say("Wrote", str(path))
    if (failed := found["failed"].drop_sel({"method": "full_data"})).all():
        first = found["failure"].sel({"method": failed["method"]}).values.flat[0]
        raise DataError(f"Every method failed in every sample. The first reason is {first}")


def _make_study(
    model: "pmfi.Model",
    data: object,
    question: flags.EffectFlags,
    design: flags.DesignFlags,
    methods: list[str] | None,
    options: flags.MethodFlags,
) -> "pmfi.study.Study":
    from pmfi.cli import settings
    from pmfi.effects.matching.options import name_estimator

    request = settings.effect(question)
    request |= read_fit_options(design, options) | {"seed": options.seed or 0}
    del request["workers"]
    estimators = {name_estimator(x): x for x in settings.estimators(question) or ["aipw"]}
    study = pmfi.study.rehearse(
        model, data, split("--methods", methods) or None, estimators=estimators, **request
    )
    names = list(study.methods)
    if "mi" in names and options.sampler is None:
        options = replace(options, sampler="laplace")
    return replace(study, methods=dict(zip(names, settings.methods(names, options), strict=True)))


def _format_output(found: "xr.Dataset", style: Style, warnings: list[str]) -> str:
    from pmfi.cli import results
    from pmfi.study.markdown import rehearsal_page

    if style is Style.json:
        rows = pmfi.study.tabulate(found).reset_index()
        converged = not found["failed"].any()
        return results.as_json(rows, converged, warnings, "methods", request=found.attrs)
    return messages.printable("\n\n".join([rehearsal_page(found), *results.pointer(warnings)]))
