"""Tables in files: text, Excel, Parquet, Stata, SPSS and SAS."""

from pmfi.data.files.atomic import atomic_path
from pmfi.data.files.reading import read_table
from pmfi.data.files.writing import write_table

__all__ = ["atomic_path", "read_table", "write_table"]
