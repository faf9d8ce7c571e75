"""Which features go together: one description of an analysis, and one table of refusals."""
