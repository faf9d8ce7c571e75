"""Cox's partial likelihood on weighted rows, with Efron's rule for ties, as in R's coxph.

A cell is a stratum at one time of an event. Times, statuses and strata are never imputed, so the
cells and their numbers of tied events are the same for every imputation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmfi.arrays import Array, Columns
from pmfi.data.follow_up import at_risk
from pmfi.effects.efron import EfronSums, sum_over_ties
from pmfi.effects.regression.target import Evaluation, Frame, Summer


@dataclass(frozen=True)
class Cox:
    """The hazard of the status coded `event`. `ties` counts events by (stratum, time).

    Each stratum's first cell is for rows that leave before the first of the `times`. `strata` has
    each column's distinct values, and `combinations` those of their codes that occur.
    """

    time: str
    status: str
    event: int
    strata: Mapping[str, Array]
    combinations: Array
    times: Array
    ties: Array

    @classmethod
    def of(
        cls, time: str, status: str, event: int, strata: list[str], rows: Columns, least: int
    ) -> "Cox":
        """The cells of these rows. An event counts if at `least` so many are still followed."""
        events, nothing = rows[status] == event, np.zeros(0)
        levels, times = {x: np.unique(rows[x]) for x in strata}, np.unique(rows[time][events])
        cox = cls(time, status, event, levels, nothing, times, nothing)
        cox = replace(cox, combinations=np.unique(cox._combine_strata(rows)))
        shape, cells = (len(cox.combinations), len(times) + 1), cox._cells(rows)
        ties, leaving = (
            np.bincount(x, minlength=np.prod(shape)).reshape(shape) for x in (cells[events], cells)
        )
        return replace(cox, ties=ties * (at_risk(leaving) >= least))

    def _combine_strata(self, columns: Columns) -> Array:
        codes = np.zeros(len(columns[self.time]), dtype=np.intp)
        for name, values in self.strata.items():
            codes = codes * len(values) + np.searchsorted(values[:-1], columns[name])
        return codes

    def _cells(self, columns: Columns) -> Array:
        """The last cell in which each row is at risk."""
        stratum = np.searchsorted(self.combinations[:-1], self._combine_strata(columns))
        places = np.searchsorted(self.times, columns[self.time], side="right")
        return stratum * (len(self.times) + 1) + places

    def _read(self, coefficients: Array, frame: Frame) -> tuple[Array, Array, Array]:
        """Each row's cell, whether it has an event there, and its linear predictor."""
        cells = self._cells(frame.columns)
        events = (frame.columns[self.status] == self.event) & (self.ties.ravel()[cells] > 0)
        return cells, events, coefficients @ frame.design + frame.offset

    def start(self, summed: Summer, size: int) -> Array:
        """No effects."""
        return np.zeros(size)

    @np.errstate(all="ignore")
    def state(self, summed: Summer, coefficients: Array) -> Evaluation:
        """The partial likelihood at these coefficients, from two passes over the rows."""
        size, ties = len(coefficients), self.ties.ravel()

        def by_cell(frame: Frame, weights: Array) -> Array:
            cells, events, logs = self._read(coefficients, frame)
            risks = np.vstack([np.ones(len(cells)), frame.design]) * (weights * np.exp(logs))
            lines = *risks, *(risks * events), weights * events, weights * events * logs
            return np.array([np.bincount(cells, line, len(ties)) for line in lines])

        found = summed(by_cell)
        leaving, ending, (weights, logs) = np.split(found, [size + 1, 2 * size + 2])
        exposed = at_risk(leaving.reshape(-1, *self.ties.shape)).reshape(size + 1, -1)
        expected = sum_over_ties(exposed, ending, weights, ties * (weights != 0))
        # A row's hazard is that of every cell up to its own.
        hazard = expected.hazard.reshape(-1, *self.ties.shape).cumsum(axis=-1)
        expected = expected._replace(hazard=hazard.reshape(size + 1, -1))

        def moments(frame: Frame, weights: Array) -> Array:
            cells, events, logs = self._read(coefficients, frame)
            baseline = expected.hazard[0, cells] - events * expected.spared[0, cells]
            hazards = np.exp(logs) * baseline
            weighted = frame.design * weights
            return np.c_[weighted @ (events - hazards), (weighted * hazards) @ frame.design.T]

        found = summed(moments)
        value, information = logs.sum() - expected.log_risk, found[:, 1:] - expected.products
        scores = partial(self._scores, coefficients, expected)
        return Evaluation(value, found[:, 0], information, scores)

    def _scores(self, coefficients: Array, expected: EfronSums, frame: Frame) -> Array:
        """The score's derivative in each row's weight: the score residuals."""
        cells, events, logs = self._read(coefficients, frame)
        hazards = expected.hazard[:, cells] - events * expected.spared[:, cells]
        own = events * (frame.design - expected.compared[1:, cells])
        return own - np.exp(logs) * (frame.design * hazards[0] - hazards[1:])
