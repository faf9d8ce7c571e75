"""Reading and writing: tables, saved fits, and the safe replacement of a file."""
