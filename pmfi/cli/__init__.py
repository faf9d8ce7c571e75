"""The `pmfi` command. The numerical libraries load only once a command has work for them."""

from collections.abc import Sequence
from typing import Annotated

import typer

from pmfi import __version__
from pmfi.cli import commands, messages, regress, study
from pmfi.cli.flags import flatten_flags
from pmfi.cli.rehearse import rehearse
from pmfi.cli.repeats import Command
from pmfi.cli.sensitivity import sensitivity
from pmfi.errors import PmfiError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"pmfi {__version__}")
        raise typer.Exit


@app.callback()
def _pmfi(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Treatment effects with missing confounders, by fractional or multiple imputation.

    \b
    Start with real data that need no download:
      pmfi example
    Then analyse your own file:
      pmfi estimate study.csv --treatment smoking --outcome lead \\
          --confounders age,male,education,race,income --method robust
    """


for _command in (
    commands.example,
    commands.estimate,
    commands.compare,
    regress.regress,
    sensitivity,
    rehearse,
    commands.show,
):
    app.command(cls=Command)(flatten_flags(_command))
for _study_command in (study.paper, study.checkpoint):
    app.command(cls=Command)(messages.each_warning_once()(_study_command))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit: 0 for a result, 2 for bad input, 3 without convergence."""
    messages.tolerate_narrow_encodings()
    try:
        app(arguments, prog_name="pmfi")
    except PmfiError as error:
        messages.say("Error", str(error))
        raise SystemExit(messages.BAD_INPUT) from None
    except MemoryError:
        messages.say(
            "Error",
            "There is not enough memory. Use fewer rows, columns or imputations, close other "
            "programs, or use a computer with more memory.",
        )
        raise SystemExit(messages.BAD_INPUT) from None
