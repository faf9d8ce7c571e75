"""Code a table for some formulas, and write those into a graph."""
