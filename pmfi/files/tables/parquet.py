"""Parquet files."""

from typing import IO

import pandas as pd

from pmfi.files.tables.fields import tidy
from pmfi.files.tables.libraries import explain_failures
from pmfi.files.tables.options import Options
from pmfi.files.tables.stored import Request, Stored
from pmfi.files.tables.typed import Typed, finish_columns


def open_parquet(file: IO[bytes], options: Options, notes: list[str]) -> Stored:
    from pyarrow import parquet

    with explain_failures("Parquet"):
        stored = parquet.ParquetFile(file)
        fields, about = stored.schema_arrow.names, stored.schema_arrow.pandas_metadata or {}
    # pandas stores an index as fields, or as the description of a range. A named one is a column.
    index = about.get("index_columns", [])
    ranges = {
        x["name"]: x for x in index if isinstance(x, dict) and x["name"] not in [None, *fields]
    }
    named = [x for x in index if isinstance(x, str) and not x.startswith("__index_level_")]
    names = [*ranges, *named, *(field for field in fields if field not in index)]

    def column(name: str) -> pd.Series:
        if name in ranges:
            return pd.Series(range(*(ranges[name][key] for key in ("start", "stop", "step"))))
        with explain_failures("Parquet"):
            table = stored.read([name])
            table.validate(full=True)
            frame = table.to_pandas()
        return pd.Series(frame.index) if name in named else frame.iloc[:, 0].reset_index(drop=True)

    def read(requests: list[Request]) -> dict[str, pd.Series]:
        return finish_columns((Typed(x, column(names[x.place])) for x in requests), options, notes)

    return Stored([tidy(str(name)) for name in names], read)
