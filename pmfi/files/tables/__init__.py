"""Tables in files: text, Excel, Parquet, Stata, SPSS and SAS."""

from pmfi.files.tables.reading import read_table
from pmfi.files.tables.writing import write_table

__all__ = ["read_table", "write_table"]
