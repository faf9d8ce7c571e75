import pandas as pd
import pytest

from pmfi.files.tables.reading import read_table


@pytest.fixture
def read(tmp_path):
    """Reads a file with this content."""

    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


@pytest.fixture
def values():
    """Gives a table's columns as lists, with None for a missing value."""
    return lambda frame: {
        name: [None if pd.isna(value) else value for value in column]
        for name, column in frame.items()
    }
