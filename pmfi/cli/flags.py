"""The flags, in groups that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from enum import StrEnum
from functools import partial, wraps
from pathlib import Path
from typing import Annotated

import typer


def flag(panel: str, metavar: str | None, text: str, *names: str) -> typer.models.OptionInfo:
    """A flag in one panel of the help."""
    return typer.Option(
        *names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )


_model, _file, _design, _method, _effect, output = (
    partial(flag, panel) for panel in ("Model", "File", "Design", "Method", "Effect", "Output")
)


class Style(StrEnum):
    """How a result is printed."""

    table = "table"
    json = "json"


EffectsFile = Annotated[
    Path | None, output("FILE", "Write the effects as .csv, .tsv, .xlsx or .parquet.")
]
Format = Annotated[Style, output("table|json", "What to print. Default: table.", "--format")]
DataFile = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="A CSV, text, Excel, Parquet, R, Stata, SPSS or SAS file.",
        readable=False,
    ),
]
OneMethod = Annotated[
    str,
    _method(
        "NAME", "fi (default), robust (for real tables), mi, complete_case, mean or indicator."
    ),
]
Methods = Annotated[
    list[str] | None,
    _method("NAMES", "Some of fi, mi, complete_case and mean (the default), robust and indicator."),
]


@dataclass(frozen=True)
class ModelFlags:
    """The model, by columns, by formulas or from a Python file."""

    treatment: Annotated[str | None, _model("COLUMN", "The treatment.")] = None
    outcome: Annotated[str | None, _model("COLUMN", "The outcome.")] = None
    confounders: Annotated[
        list[str] | None, _model("COLUMNS", "Separated by commas. They may have missing values.")
    ] = None
    treatment_formula: Annotated[
        str | None, _model("FORMULA", "In place of columns, such as 'A ~ x1 + x2'. It is code.")
    ] = None
    outcome_formula: Annotated[str | None, _model("FORMULA", "Such as 'Y ~ A * (x1 + x2)'.")] = None
    incomplete_formula: Annotated[
        list[str] | None, _model("FORMULA", "For an incomplete confounder. Repeat for each.")
    ] = None
    model: Annotated[
        Path | None, _model("FILE.py", "Run this Python file and use its `model`, a pmfi.Model.")
    ] = None
    family: Annotated[
        list[str] | None,
        _model("COLUMN=NAME", "A distribution, such as gamma, poisson or student_t. Repeatable."),
    ] = None
    bounds: Annotated[
        list[str] | None,
        _model("COLUMN=LOW,HIGH", "Limits of its missing values: columns, numbers or blank."),
    ] = None
    skipped: Annotated[
        list[str] | None,
        _model("COLUMN=RULE", "Its value where not asked, as in 'glasses=0 if drinks == 0'."),
    ] = None
    flexible: Annotated[
        bool, _model(None, "With columns: add shrunken splines and interactions.", "--flexible")
    ] = False
    dose: Annotated[
        bool, _model(None, "The treatment is a number, such as packs a day.", "--dose")
    ] = False
    treated: Annotated[
        str | None, _model("LEVEL", "The treated level, unless the column is 0/1 or yes/no.")
    ] = None
    event: Annotated[str | None, _model("LEVEL", "The same for a binary outcome or a status.")] = (
        None
    )
    reference: Annotated[
        str | None, _model("LEVEL", "The arm to compare with. Needed for three arms or more.")
    ] = None
    time: Annotated[
        str | None,
        _model("COLUMN", "The time, or 'exit - entry'. The outcome is its status."),
    ] = None
    censored: Annotated[
        list[str] | None, _model("LEVEL", "The status of a censored row. Repeatable.")
    ] = None


@dataclass(frozen=True)
class FileFlags:
    """How to read the table."""

    categorical: Annotated[
        list[str] | None, _file("COLUMNS", "Columns whose numbers are codes of categories.")
    ] = None
    ordinal: Annotated[
        list[str] | None,
        _file("COLUMN=LEVELS", "Levels from low to high. Numbers need only COLUMN. Repeatable."),
    ] = None
    na: Annotated[
        list[str] | None,
        _file("COLUMN=CODES", "Codes for missing; CODES alone apply to every column. Repeatable."),
    ] = None
    encoding: Annotated[str | None, _file("NAME", "Such as cp1250, if it is not UTF-8.")] = None
    separator: Annotated[str | None, _file("CHAR", "One character, tab or whitespace.")] = None
    decimal: Annotated[str | None, _file("CHAR", "The decimal mark: '.' or ','.")] = None
    date_order: Annotated[
        str | None, _file("dmy|mdy", "Whether a date such as 01/02/2020 has the day first.")
    ] = None
    sheet: Annotated[
        str | None, _file("NAME", "A workbook's sheet, or a table in an .RData or .zip file.")
    ] = None
    text: Annotated[
        list[str] | None, _file("COLUMNS", "Codes to keep as written, such as 042 or 1.10.")
    ] = None
    columns: Annotated[
        list[str] | None, _file("COLUMNS", "The other columns that a formula's . may stand for.")
    ] = None
    unpacked_gigabytes: Annotated[
        float | None, _file("N", "The most that a compressed file may unpack to. Default: 1.")
    ] = None


@dataclass(frozen=True)
class LabelFlags:
    """What to call the columns."""

    label: Annotated[
        list[str] | None, output("COLUMN=TEXT", "What a sentence calls the column. Repeatable.")
    ] = None
    unit: Annotated[list[str] | None, output("COLUMN=UNIT", "Such as weight=kg. Repeatable.")] = (
        None
    )


@dataclass(frozen=True)
class DesignFlags:
    """How the rows were sampled."""

    weights: Annotated[str | None, _design("COLUMN", "Sampling weights.")] = None
    cluster: Annotated[str | None, _design("COLUMN", "Primary sampling units.")] = None
    strata: Annotated[str | None, _design("COLUMN", "Sampling strata.")] = None
    frequency: Annotated[str | None, _design("COLUMN", "How many units each row stands for.")] = (
        None
    )


@dataclass(frozen=True)
class MethodFlags:
    """The options of the methods. None leaves the library's default."""

    imputations: Annotated[int | None, _method("N", "MI: data sets. Default: 100.")] = None
    sampler: Annotated[
        str | None, _method("NAME", "MI: nuts (default), pymc, or the much faster laplace.")
    ] = None
    draws: Annotated[
        int | None,
        _method("N", "FI: random draws per row, in place of quadrature. MI: draws per chain."),
    ] = None
    priors: Annotated[
        bool, _method(None, "FI: keep the priors as a penalty, against separation.", "--priors")
    ] = False
    robust: Annotated[
        bool, _method(None, "MI: fill gaps with values seen in other rows.", "--robust")
    ] = False
    learners: Annotated[
        bool, _method(None, "Robust or a baseline: cross-fit gradient boosting.", "--learners")
    ] = False
    folds: Annotated[int | None, _method("N", "Learners: folds. Default: 5.")] = None
    repeats: Annotated[int | None, _method("N", "Learners: splits into folds. Default: 2.")] = None
    max_iterations: Annotated[int | None, _method("N", "FI: most steps. Default: 200.")] = None
    integration_tolerance: Annotated[
        float | None, _method("SE", "FI: the integration error to stay under. Default: 0.1.")
    ] = None
    seed: Annotated[int | None, _method("N", "For every random choice. Default: a new one.")] = None
    workers: Annotated[
        int | None, _method("N", "Threads for the fit. Default: all cores from 50,000 rows.")
    ] = None
    limit_points: Annotated[
        int | None, _method("N", "Most imputed values to hold. Default: 240 million.")
    ] = None
    limit_levels: Annotated[
        int | None, _method("N", "Most levels of a categorical column. Default: 50.")
    ] = None
    limit_parameters: Annotated[int | None, _method("N", "Most parameters. Default: 5,000.")] = None
    limit_gigabytes: Annotated[float | None, _method("N", "Most memory. Default: 8.")] = None


@dataclass(frozen=True)
class EffectFlags:
    """Which effect, and how its uncertainty is measured."""

    estimator: Annotated[
        list[str] | None,
        _effect(
            "NAMES", "Some of ipw, hajek, aipw and regression (the default), tmle and matching."
        ),
    ] = None
    estimand: Annotated[str, _effect("NAME", "ate (default), att, atc or ato.")] = "ate"
    scale: Annotated[str, _effect("NAME", "difference (default), ratio or odds_ratio.")] = (
        "difference"
    )
    level: Annotated[float, _effect("P", "The intervals' coverage. Default: 0.95.")] = 0.95
    variance: Annotated[str, _effect("NAME", "sandwich (default), jackknife or bootstrap.")] = (
        "sandwich"
    )
    replicates: Annotated[
        int | None, _effect("N", "The jackknife's groups, or the bootstrap's samples.")
    ] = None
    scheduler: Annotated[
        str | None, _effect("ADDRESS", "A Dask scheduler, for the jackknife or the bootstrap.")
    ] = None
    by: Annotated[
        str | None, _effect("COLUMN", "Subgroups: a discrete confounder, or such as 'bmi > 30'.")
    ] = None
    clip: Annotated[
        str | None, _effect("LOW,HIGH", "Bounds on the propensity, or one number for both tails.")
    ] = None
    at: Annotated[str | None, _effect("TIMES", "With a time to an event: when to compare.")] = None
    measure: Annotated[
        str | None, _effect("NAME", "risk (default), rmst, time_lost or hazard_ratio.")
    ] = None
    arm: Annotated[str | None, _effect("LEVEL", "Among several arms, just this one.")] = None
    against: Annotated[
        str | None, _effect("LEVEL", "Among several arms, another one to compare with.")
    ] = None
    among: Annotated[
        str | None, _effect("LEVEL", "Among several arms, another one than --treated for an ATT.")
    ] = None
    doses: Annotated[
        str | None, _effect("LOW,HIGH", "With --dose: two to compare. Default: the quartiles.")
    ] = None
    shift: Annotated[
        float | None, _effect("AMOUNT", "With --dose: add this to each, in place of --doses.")
    ] = None
    within: Annotated[
        str | None, _effect("LOW,HIGH", "Limits of shifted doses. A blank is the observed one.")
    ] = None
    ratio: Annotated[int | None, _effect("N", "Matching: matches for each row. Default: 1.")] = None
    caliper: Annotated[
        float | None, _effect("SD", "Matching: the furthest match, in SDs of the distance.")
    ] = None
    distance: Annotated[
        str | None, _effect("NAME", "Matching: on the propensity (default), or on its logit.")
    ] = None
    exact: Annotated[
        list[str] | None, _effect("COLUMNS", "Matching: confounders that must agree.")
    ] = None


@dataclass(frozen=True)
class OutputFlags:
    """The files to write from a fit."""

    report: Annotated[Path | None, output("FILE.html", "Write a self-contained report.")] = None
    save: Annotated[Path | None, output("FILE.nc", "Save the fit, for `pmfi show`.")] = None
    export_effects: EffectsFile = None
    export_means: Annotated[Path | None, output("FILE", "Write each arm's or dose's mean.")] = None
    export_table_one: Annotated[Path | None, output("FILE", "Write the confounders by arm.")] = None
    export_weights: Annotated[
        Path | None, output("FILE", "Write each input row's propensity and weight.")
    ] = None
    export_covariance: Annotated[
        Path | None, output("FILE", "Write the effects' covariance, a pair on each line.")
    ] = None
    export_parameters: Annotated[
        Path | None, output("FILE", "Write the models' parameters, with their covariance.")
    ] = None
    e_value: Annotated[bool, output(None, "Also print E-values.", "--e-value")] = False
    test: Annotated[
        bool,
        output(None, "Also test that no arm or dose differs, or with --by no subgroup.", "--test"),
    ] = False
    export_curves: Annotated[
        Path | None, output("FILE", "With a dose or a time to an event: write the curves.")
    ] = None
    plot_curves: Annotated[Path | None, output("FILE", "Draw those, as .png, .pdf or .svg.")] = None
    export_matches: Annotated[
        Path | None, output("FILE", "With --estimator matching: write who is matched with whom.")
    ] = None
    export_imputed: Annotated[
        Path | None, output("FILE", "Write the completed data, long, with weights.")
    ] = None
    export_mice: Annotated[
        Path | None, output("FILE.rds", "MI: write the data sets for R's mice::as.mids.")
    ] = None


def paths(outputs: OutputFlags) -> dict[str, Path]:
    """The files to write, by the name of their flag."""
    return {name: item for name, item in vars(outputs).items() if isinstance(item, Path)}


def flatten_flags(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it, with each group of flags replaced by its fields."""
    groups, parameters = {}, list[inspect.Parameter]()
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            members = inspect.signature(parameter.annotation).parameters
            groups[name] = parameter.annotation, list(members)
            parameters += members.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def run(**given: object) -> None:
        for name, (group, members) in groups.items():
            values = {member: given.pop(member) for member in members}
            given[name] = group(**values)
        command(**given)

    parameters = [item.replace(kind=item.KEYWORD_ONLY) for item in parameters]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {item.name: item.annotation for item in parameters}
    return run
