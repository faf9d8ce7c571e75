"""The checkpoint file: a study's description and its finished replicates, as JSON in SQLite.

Format 2 has the tables `description(name, json)` and `replicates(cell, replicate, record,
pmfi_version)`. Format 1 lacks the last column, and has `study(part, fingerprint)` for a
description. Each write is one atomic transaction.
"""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path

import xarray as xr

from pmfi.errors import DataError
from pmfi.study import format1
from pmfi.study.identity import Identity
from pmfi.study.replicate import Position, Replicate
from pmfi.study.results import Labels, numbered_labels, to_dataset

FORMAT = 2
_APPLICATION_ID = int.from_bytes(b"pmfi")
_LOCK_WAIT_SECONDS = 60  # Another run of the study holds the file for one short write at a time.
_DESCRIPTION_TABLE = "CREATE TABLE description (name TEXT PRIMARY KEY, json TEXT)"
_REPLICATES_TABLE = (
    "CREATE TABLE replicates (cell INTEGER, replicate INTEGER, record TEXT, pmfi_version TEXT, "
    "PRIMARY KEY (cell, replicate))"
)


@dataclass(frozen=True)
class Description:
    """A study's identity, the versions under which it last ran, and its results' labels."""

    identity: Identity
    libraries: dict[str, str]
    labels: Labels


def read_checkpoint(path: str | PathLike[str]) -> xr.Dataset:
    """Read the replicates in a checkpoint, without the study that wrote it.

    The file is not changed, and its study may still be running.

    Args:
        path: A file that `Study.run` wrote.

    Returns:
        The dataset that `Study.run` returns. A replicate that some cells have and others lack is
            marked `failed` in the latter, with the reason "Not finished.". pmfi 0.1.0 stored no
            labels, so for its files the cells, methods and estimators are numbered from 0.

    Raises:
        DataError: The file is missing or is not a checkpoint.

    Example:
        >>> import tempfile
        >>> from dataclasses import replace
        >>> from pmfi.study import design, read_checkpoint
        >>> study = replace(design("small_sample"), methods=["complete_case"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = study.run(2, workers=1, checkpoint=f"{folder}/study.sqlite", progress=False)
        ...     results = read_checkpoint(f"{folder}/study.sqlite")
        >>> dict(results["estimate"].sizes)
        {'method': 1, 'estimator': 2, 'replicate': 2}
    """
    with closing(Checkpoint(path)) as checkpoint:
        description, replicates = checkpoint.description(), checkpoint.replicates()
    labels = description.labels if description else numbered_labels(replicates)
    return to_dataset(labels, sorted({position.replicate for position in replicates}), replicates)


class Checkpoint:
    """An open checkpoint. With `new`, a file that does not exist is started with it."""

    def __init__(self, path: str | PathLike[str], new: Description | None = None) -> None:
        self.path = Path(path).expanduser().absolute()
        with self._explain_errors():
            if new is not None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            elif not self.path.is_file():
                raise DataError(f"There is no checkpoint at {self.path}. Check the file's name.")
            self._database = sqlite3.connect(
                self.path, timeout=_LOCK_WAIT_SECONDS, isolation_level=None
            )
        try:
            with self._transaction(writing=new is not None):
                if new is not None and not self._number("SELECT count(*) FROM sqlite_master"):
                    self._database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                    self._database.execute(_DESCRIPTION_TABLE)
                    self._database.execute(_REPLICATES_TABLE)
                    self._write(new)
                self._require_readable()
        except BaseException:
            self.close()
            raise

    def description(self) -> Description | None:
        """What the file says of its study. Format 1 has only `format1_digests`."""
        with self._transaction():
            if self._format() == 1:
                return None
            rows = self._database.execute("SELECT name, json FROM description")
            stored = {name: json.loads(text) for name, text in rows}
            return Description(stored["identity"], stored["libraries"], Labels(**stored["labels"]))

    def format1_digests(self) -> dict[str, str]:
        """The digest of each part of the study, in a file that pmfi 0.1.0 started."""
        with self._transaction():
            return dict(self._database.execute("SELECT part, fingerprint FROM study"))

    def describe(self, description: Description) -> None:
        """Replace the description, and bring a file of format 1 up to date."""
        with self._transaction(writing=True):
            if self._format() == 1:
                self._database.execute(_DESCRIPTION_TABLE)
                self._database.execute("ALTER TABLE replicates ADD COLUMN pmfi_version TEXT")
                self._database.execute("UPDATE replicates SET pmfi_version = ?", [format1.VERSION])
            self._write(description)

    def replicates(self) -> dict[Position, Replicate]:
        """Every finished replicate."""
        with self._transaction():
            made_by = f"'{format1.VERSION}'" if self._format() == 1 else "pmfi_version"
            query = f"SELECT cell, replicate, record, {made_by} FROM replicates"
            found = {}
            for cell, replicate, text, version in self._database.execute(query):
                record = json.loads(text)
                parts = record["facts"], record["fits"], version, *record.get("digests", ())
                found[Position(cell, replicate)] = Replicate(*parts)
            return found

    def add(self, position: Position, replicate: Replicate) -> None:
        """Keep a replicate. Another run of the same study may have kept it already."""
        digests = [replicate.sample, replicate.environment]
        record = {"facts": replicate.attributes, "fits": replicate.fits, "digests": digests}
        with self._transaction(writing=True):
            self._database.execute(
                "INSERT OR IGNORE INTO replicates VALUES (?, ?, ?, ?)",
                [*position, json.dumps(record), replicate.pmfi_version],
            )

    def close(self) -> None:
        """Release the file."""
        self._database.close()

    def _number(self, query: str) -> int:
        return self._database.execute(query).fetchone()[0]

    def _format(self) -> int:
        return self._number("PRAGMA user_version")

    def _write(self, description: Description) -> None:
        self._database.execute(f"PRAGMA user_version = {FORMAT}")
        rows = [(name, json.dumps(value)) for name, value in asdict(description).items()]
        self._database.executemany("INSERT OR REPLACE INTO description VALUES (?, ?)", rows)

    def _require_readable(self) -> None:
        if self._number("PRAGMA application_id") != _APPLICATION_ID:
            raise DataError(f"{self.path} is not a pmfi checkpoint. Name another file.")
        if (found := self._format()) not in range(1, FORMAT + 1):
            raise DataError(
                f"The checkpoint {self.path} has format {found}, and this pmfi reads formats up to "
                f"{FORMAT}. Upgrade pmfi to use it."
            )

    @contextmanager
    def _transaction(self, writing: bool = False) -> Iterator[None]:
        with self._explain_errors(), self._database:  # Commits, or rolls back after an error.
            self._database.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            yield

    @contextmanager
    def _explain_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, json.JSONDecodeError, KeyError) as error:
            raise DataError(
                f"Cannot use {self.path} as a checkpoint: {error}. Name a new file, or one that a "
                "study wrote, in a writable folder with room."
            ) from error
