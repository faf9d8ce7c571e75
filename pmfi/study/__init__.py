"""Simulation studies that compare methods, on one core, many, or a Dask cluster."""

from pmfi.study.checkpoint import read_checkpoint
from pmfi.study.designs import DESIGNS, design
from pmfi.study.plots import plot
from pmfi.study.rehearsal import rehearse
from pmfi.study.specification import Study
from pmfi.study.summary import summarise, tabulate

__all__ = [
    "DESIGNS",
    "Study",
    "design",
    "plot",
    "read_checkpoint",
    "rehearse",
    "summarise",
    "tabulate",
]
