"""Robust fractional imputation."""
