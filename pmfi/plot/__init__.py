"""Plots of curves, comparisons and sensitivity. A fit's own are in `Fit.diagnostics.plot`."""

from pmfi.plot.effects import forest, sensitivity
from pmfi.plot.survival import curves

__all__ = ["curves", "forest", "sensitivity"]
