"""A user's regression on the completed rows, as a target that every method can estimate.

`matrix` reads the formula, `basis` finds what the rows determine, and `linear` and `cox` state the
estimating equations that `target` solves.
"""
