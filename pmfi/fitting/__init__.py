"""Fit a model to a table: read, complete, record and check."""
