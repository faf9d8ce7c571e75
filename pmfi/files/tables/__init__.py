"""Tables in files: text, Excel, Parquet, Stata, SPSS and SAS."""
