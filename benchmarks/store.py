"""Keep each finished sample and timing, so that a run resumes."""

import hashlib
import inspect
import pickle
import platform
import re
import sqlite3
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from pmfi.environment import name_processor

ROOT = Path(__file__).parents[1]
_RUNS = ROOT / "benchmarks" / "runs"
_CODE, _STARTED = [*_RUNS.glob("*.*"), *ROOT.glob("pmfi/**/*.py")], time.time()


class Stored(NamedTuple):
    """A call's result, how long it took by the clock, and what computed it."""

    value: Any
    seconds: float
    machine: str


class Store:
    """The results of one commit. A call is known by its arguments and by its benchmark's source.

    In a trial, no simulation has more than `most` samples. `seconds` adds up the time of all that
    was asked for, whenever it ran.
    """

    def __init__(self, folder: Path, workers: int, most: int | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.workers, self.most = folder, workers, most
        self.seconds, self._machines = 0.0, set[str]()
        self._execute("CREATE TABLE IF NOT EXISTS results (call TEXT PRIMARY KEY, result BLOB)")

    def count(self, samples: int) -> int:
        """How many of so many samples are drawn."""
        return min(samples, self.most or samples)

    def repeat(self, function: Callable, samples: int, *arguments: object) -> list:
        """`function(*arguments, seed)` for the seeds 0, 1, …, each on one thread."""
        name, seeds = _name_call(function, arguments), range(self.count(samples))
        found = {seed: self._read(f"{name} {seed}") for seed in seeds}
        if wanted := [seed for seed in seeds if found[seed] is None]:
            _announce(function, arguments, f"{len(wanted)} samples")
            pool = Parallel(self.workers, return_as="generator")
            results = pool(delayed(_call_on_one_thread)(function, *arguments, x) for x in wanted)
            for seed, result in zip(wanted, results, strict=True):
                found[seed] = self._write(f"{name} {seed}", result)
        return [self._take(result) for result in found.values() if result is not None]

    def once(self, function: Callable, *arguments: object) -> Any:
        """`function(*arguments)` in a new process, with the machine to itself."""
        name = _name_call(function, arguments)
        if (result := self._read(name)) is None:
            _announce(function, arguments, "alone")
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                result = self._write(name, pool.submit(_call, function, *arguments).result())
        return self._take(result)

    def describe_machines(self) -> str:
        """The processors and the versions behind the results that were asked for."""
        return "; ".join(sorted(self._machines))

    def _take(self, result: Stored) -> Any:
        self.seconds += result.seconds
        self._machines.add(result.machine)
        return result.value

    def _read(self, call: str) -> Stored | None:
        rows = self._execute("SELECT result FROM results WHERE call = ?", call)
        return pickle.loads(rows[0][0]) if rows else None

    def _write(self, call: str, result: Stored) -> Stored:
        if edited := [path for path in _CODE if path.stat().st_mtime > _STARTED]:
            sys.exit(f"{edited[0]} changed during the run. Run the command again, to resume.")
        self._execute("INSERT INTO results VALUES (?, ?)", call, pickle.dumps(result))
        return result

    def _execute(self, statement: str, *values: object) -> list:
        with closing(sqlite3.connect(self.folder / "results.sqlite")) as connection, connection:
            return connection.execute(statement, values).fetchall()


def _call(function: Callable, *arguments: object) -> Stored:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        value = function(*arguments)
    machine = f"{name_processor()}, Python {platform.python_version()}, PyMC {version('pymc')}"
    return Stored(value, time.perf_counter() - began, machine)


def _call_on_one_thread(function: Callable, *arguments: object) -> Stored:
    with threadpool_limits(1):
        return _call(function, *arguments)


def _announce(function: Callable, arguments: tuple, how: str) -> None:
    call = f"{function.__module__.rpartition('.')[2]}.{function.__name__}{arguments}"
    print(f"{time.strftime('%X')} {call}: {how}", file=sys.stderr)


def _name_call(function: Callable, arguments: tuple) -> str:
    sources = sorted(_list_sources(Path(inspect.getfile(function))))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return f"{digest} {function.__name__}{arguments!r}"


def _list_sources(path: Path) -> set[Path]:
    """A benchmark's file, with the others that it imports and the R scripts that it names."""
    text, found = path.read_text("utf-8"), {path}
    found |= {_RUNS / name for name in re.findall(r'"(\w+\.R)"', text)}
    for name in re.findall(r"^from benchmarks\.runs\.(\w+) import", text, re.M):
        found |= _list_sources(_RUNS / f"{name}.py")
    return found
