"""Nearest-neighbour matching on the propensity, within one completed table.

Matching ties rows together, so it is no `Target`. `methods/matching.py` averages it over tables.
"""
