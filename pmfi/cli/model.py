"""The model that the flags state: by columns, by formulas, or in a Python file."""

import csv
import runpy
import sys
import traceback
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pmfi
from pmfi.cli.flags import ModelFlags
from pmfi.cli.lists import assignment, by_column, match_spelling, split
from pmfi.errors import ModelError, OptionError

_COLUMNS = ("treatment", "outcome", "confounders")
_FORMULAS = ("treatment_formula", "outcome_formula")


def require_one_statement(flags: ModelFlags) -> None:
    """Raise unless the flags state a model completely, and in just one way."""
    given = [name for name, value in vars(flags).items() if value not in (None, [], False)]
    needed: tuple[str, ...]
    if "model" in given:
        needed, clashes = ("model",), [name for name in given if name != "model"]
    elif any(name.endswith("_formula") for name in given):
        needed = _FORMULAS
        clashes = [name for name in given if name in (*_COLUMNS, "flexible", "time")]
    else:
        needed, clashes = _COLUMNS, []
    ways = (
        f"State the model in one way: by {_spelling(_COLUMNS)}; by {_spelling(_FORMULAS)}; or "
        "wholly in a file, by --model."
    )
    if clashes:
        raise OptionError(f"{_spelling(clashes)} cannot go with the other model flags. {ways}")
    if lacking := [name for name in needed if name not in given]:
        raise OptionError(f"Missing {_spelling(lacking)}. {ways}")


def _spelling(names: Collection[str]) -> str:
    return ", ".join("--" + name.replace("_", "-") for name in names)


def build(flags: ModelFlags, columns: Collection[str]) -> "pmfi.Model":
    """The model of flags that `require_one_statement` has passed."""
    if flags.model is not None:
        return _from_file(flags.model.expanduser())
    families: dict[str, str] = {}
    for text in flags.family or ():
        column, family = assignment(text, columns)
        if not family:
            raise OptionError(f"--family takes COLUMN=NAME, such as income=gamma, not {text!r}.")
        if families.setdefault(column, family) != family:
            raise OptionError(f"--family gives {column!r} two families. Choose one.")
    options: dict[str, Any] = {"families": families, "treated": flags.treated, "event": flags.event}
    options |= {"reference": flags.reference, "censored": flags.censored or None}
    options["dose"] = flags.dose
    options["bounds"] = by_column("--bounds", (_bounds(x, columns) for x in flags.bounds or ()))
    options["skipped"] = by_column(
        "--skipped", (assignment(x, columns) for x in flags.skipped or ())
    )
    if flags.treatment_formula is not None and flags.outcome_formula is not None:
        formulas = flags.treatment_formula, flags.outcome_formula, flags.incomplete_formula or ()
        return pmfi.Model.from_formulas(*formulas, **options)
    treatment, outcome = (
        match_spelling(name or "", columns) for name in (flags.treatment, flags.outcome)
    )
    confounders = split("--confounders", flags.confounders, columns)
    return pmfi.Model.from_columns(
        treatment,
        outcome,
        confounders,
        flexible=flags.flexible,
        time=flags.time and match_spelling(flags.time, columns),
        **options,
    )


def _bounds(text: str, columns: Collection[str]) -> tuple[str, tuple[str | float | None, ...]]:
    column, pair = assignment(text, columns)
    parts = next(csv.reader([pair or ""], skipinitialspace=True), [])
    if len(parts) != 2:
        raise OptionError(
            f"--bounds takes COLUMN=LOW,HIGH, such as income=low,high or lead=,0.8, not {text!r}."
        )

    def limit(part: str) -> str | float | None:
        try:
            return part if part in columns else float(part)
        except ValueError:
            return part or None

    return column, tuple(limit(match_spelling(part, columns)) for part in parts)


def _from_file(path: Path) -> "pmfi.Model":
    if not path.is_file() or path.suffix.lower() != ".py":
        raise ModelError(f"--model takes a Python file, and {path} is not one. Check the path.")
    # As for a script, the file may import its neighbours.
    sys.path.append(folder := str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path), run_name="pmfi_model")
    except (Exception, SystemExit) as error:
        raise ModelError(_failure(path, error)) from error
    finally:
        sys.path.remove(folder)
    if not isinstance(model := names.get("model"), pmfi.Model):
        kind = f"{type(model).__module__}.{type(model).__name__}"
        found = f"its `model` is a {kind}" if "model" in names else "it has no `model`"
        raise ModelError(
            f"{path} must define `model`, a pmfi.Model, but {found}. Assign the result of "
            "pmfi.Model.from_columns, from_formulas or from_pymc to `model` at the top level."
        )
    return model


def _failure(path: Path, error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines, reason = [frame.lineno for frame in frames if frame.filename == str(path)], str(error)
    if isinstance(error, SyntaxError) and error.filename == str(path):
        lines, reason = [error.lineno], error.msg
    where = f"{path}, line {lines[-1]}" if lines else str(path)
    return f"The model file failed at {where}: {type(error).__name__}: {reason}"
