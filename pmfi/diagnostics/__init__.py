"""Diagnostics of a fit, as labelled data, as plots and as warnings."""
