"""A study's finished replicates, as JSON in an SQLite file. Each is one atomic transaction."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from pmfi.errors import DataError
from pmfi.study.replicate import Place, Record

FORMAT = 1
_APPLICATION = int.from_bytes(b"pmfi")


class Checkpoint:
    """Opens or starts the file, and refuses one that belongs to another study."""

    def __init__(self, path: str | PathLike[str], identity: dict[str, str]) -> None:
        self.path = Path(path).expanduser().absolute()
        with self._explained():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.database = sqlite3.connect(self.path, timeout=60, isolation_level=None)
            try:
                self.database.execute("BEGIN IMMEDIATE")
                if self._value("SELECT count(*) FROM sqlite_master"):
                    self._require(identity)
                else:
                    self._start(identity)
                self.database.execute("COMMIT")
            except BaseException:
                self.close()
                raise

    def read(self, replicates: int) -> dict[Place, Record]:
        """What is held of each cell's first replicates."""
        with self._explained():
            rows = self.database.execute(
                "SELECT cell, replicate, record FROM replicates WHERE replicate < ?", [replicates]
            )
            return {Place(cell, replicate): json.loads(text) for cell, replicate, text in rows}

    def add(self, place: Place, record: Record) -> None:
        """Keep a replicate. Another run of the same study may have kept it already."""
        with self._explained():
            self.database.execute(
                "INSERT OR IGNORE INTO replicates VALUES (?, ?, ?)", [*place, json.dumps(record)]
            )

    def close(self) -> None:
        """Release the file."""
        self.database.close()

    def _value(self, query: str) -> int:
        return self.database.execute(query).fetchone()[0]

    def _start(self, identity: dict[str, str]) -> None:
        for statement in (
            f"PRAGMA application_id = {_APPLICATION}",
            f"PRAGMA user_version = {FORMAT}",
            "CREATE TABLE study (part TEXT PRIMARY KEY, fingerprint TEXT)",
            "CREATE TABLE replicates "
            "(cell INTEGER, replicate INTEGER, record TEXT, PRIMARY KEY (cell, replicate))",
        ):
            self.database.execute(statement)
        self.database.executemany("INSERT INTO study VALUES (?, ?)", identity.items())

    def _require(self, identity: dict[str, str]) -> None:
        if self._value("PRAGMA application_id") != _APPLICATION:
            raise DataError(f"{self.path} is not a pmfi checkpoint. Name another file.")
        if (found := self._value("PRAGMA user_version")) != FORMAT:
            raise DataError(
                f"The checkpoint {self.path} has format {found}, and this pmfi reads format "
                f"{FORMAT}. Resume with the pmfi that wrote it, or name another file."
            )
        held = dict(self.database.execute("SELECT part, fingerprint FROM study"))
        if changed := [part for part, digest in identity.items() if held.get(part) != digest]:
            raise DataError(
                f"The checkpoint {self.path} belongs to a different study, which differs in its "
                f"{', '.join(changed)}. Name another file, or delete this one to start again."
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, json.JSONDecodeError) as error:
            raise DataError(
                f"Cannot use {self.path} as a checkpoint: {error}. Name a new file, or one that a "
                "study wrote, in a writable folder with room."
            ) from error
