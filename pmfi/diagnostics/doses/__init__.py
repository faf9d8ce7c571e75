"""Checks of a treatment that is a number."""
