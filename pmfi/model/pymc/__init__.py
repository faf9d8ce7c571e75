"""Bind a user's own graph to a table, and check it."""
