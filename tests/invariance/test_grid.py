"""Wherever two features meet, the answer does not depend on how the table is written."""

import runpy
from itertools import combinations, product
from pathlib import Path

import pytest

GRID = runpy.run_path(str(Path(__file__).with_name("grid.py")))
CELLS = GRID["cells"]() + GRID["further_cells"]() + GRID["input_cells"]() + GRID["dose_cells"]()


def test_each_pair_of_features_meets_unless_it_is_refused():
    unmet = [
        (first, second)
        for (j, ones), (k, others) in combinations(enumerate(GRID["FEATURES"].values()), 2)
        for first, second in product(ones, others)
        if not any((cell[j], cell[k]) == (first, second) for cell in CELLS)
    ]
    assert unmet == [("robust", "groups")]


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_the_answer_is_invariant(cell, tmp_path):
    assert GRID["faults"](cell, CELLS.index(cell), tmp_path / "fit.nc") == {}
