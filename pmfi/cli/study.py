"""The commands that run a ready-made study, and that read any study's checkpoint."""

from pathlib import Path
from typing import Annotated

import typer

from pmfi.cli.messages import deliver, printable
from pmfi.errors import OptionError, require_choice

_SIZES = (5, 10, 20, 50, 100, 200)  # The numbers of imputations in the paper's appendix.
# By default and with --quick: imputations, and the samples for the jackknife and for the appendix.
# They are round numbers below the paper's, to save time.
_IMPUTATIONS, _JACKKNIFED, _APPENDIX = (100, 20), (200, 20), (100, 4)
_QUICK_PAPER, _QUICK_DESIGN = 60, 20  # Replicates with --quick, which should take under a minute.


def paper(
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="The folder for tables, figures, replicates and checkpoints.",
            show_default="pmfi-paper, or pmfi-paper-quick",
            file_okay=False,
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use small defaults, to finish in about a minute.")
    ] = False,
    design: Annotated[
        list[str] | None,
        typer.Option(
            help="Run this design in place of the paper: uncongenial, nonlinear, mostly_missing, "
            "small_sample, or all. May be repeated."
        ),
    ] = None,
    replicates: Annotated[
        int | None,
        typer.Option(min=1, help="Samples to draw.", show_default="2000, or the design's own"),
    ] = None,
    imputations: Annotated[
        int | None, typer.Option(min=2, help="For MI. The paper has 200.", show_default="100")
    ] = None,
    jackknife: Annotated[
        int | None,
        typer.Option(
            min=0,
            help="How many of the samples also get FI's leave-10-out jackknife. 0 skips it.",
            show_default="200",
        ),
    ] = None,
    appendix: Annotated[
        int | None,
        typer.Option(
            min=0,
            help="Samples for the appendix. The paper has 500; 0 skips it.",
            show_default="100",
        ),
    ] = None,
    size: Annotated[
        list[int] | None,
        typer.Option(
            min=2,
            help="A number of imputations for the appendix. May be repeated.",
            show_default=", ".join(map(str, _SIZES)),
        ),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes.", show_default="one for each core")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="A Dask scheduler's address, in place of local processes.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Decides every random number.")] = 0,
    progress: Annotated[bool, typer.Option(help="Show progress on standard error.")] = True,
) -> None:
    """Rerun the simulation of Corder and Yang, and print its tables beside theirs as Markdown.

    Run the same command again to resume it, or with more replicates to extend it.
    """
    from pmfi.study.designs import READY_MADE
    from pmfi.study.reports import ReportRunner, design_report, paper_report

    def chosen(given: int | None, usual: int, brief: int) -> int:
        return given if given is not None else brief if quick else usual

    folder = (output or Path("pmfi-paper-quick" if quick else "pmfi-paper")).expanduser()
    run = ReportRunner(
        folder, chosen(imputations, *_IMPUTATIONS), seed, workers, scheduler, progress
    )
    if not design:
        counts = (
            chosen(replicates, READY_MADE["paper"].replicates, _QUICK_PAPER),
            chosen(jackknife, *_JACKKNIFED),
            chosen(appendix, *_APPENDIX),
        )
        typer.echo(paper_report(run, *counts, sorted(set(size or _SIZES))))
        return
    if jackknife is not None or appendix is not None or size:
        raise OptionError("--jackknife, --appendix and --size are for the paper. Drop --design.")
    others = [name for name in READY_MADE if name != "paper"]
    for name in design:
        require_choice("design", name, [*others, "all"])
    for name in others if "all" in design else dict.fromkeys(design):
        count = chosen(replicates, READY_MADE[name].replicates, _QUICK_DESIGN)
        typer.echo(design_report(run, name, count))


def checkpoint(
    file: Annotated[Path, typer.Argument(help="A study's checkpoint.", show_default=False)],
    truth: Annotated[
        str | None,
        typer.Option(
            help="The entry of the samples' attrs to score against.", show_default="the study's own"
        ),
    ] = None,
    export: Annotated[
        Path | None,
        typer.Option(help="Write every replicate to a .csv, .tsv, .xlsx or .parquet file."),
    ] = None,
) -> None:
    """Summarise the replicates in a study's checkpoint as Markdown, without running the study."""
    from pmfi.cli import destinations
    from pmfi.files.tables.writing import write_table
    from pmfi.study import read_checkpoint
    from pmfi.study.markdown import checkpoint_page

    destinations.check({"export": export}, [file])
    results = read_checkpoint(file)
    deliver(printable(checkpoint_page(results, truth)))
    if export is not None:
        write_table(results.to_dataframe(results["estimate"].dims).reset_index(), export)
