"""Plots of comparisons and sensitivity analyses. A fit's own are in `Fit.diagnostics.plot`."""

from pmfi.plot.effects import forest, sensitivity

__all__ = ["forest", "sensitivity"]
