"""Rows of outages, reduced to what they cause or worsen. No voltage is kept."""

from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.statuses import SOLVED
from ciflow.studies.limits import ROUNDING, Violations
from ciflow.studies.outcomes import Outcomes, outcomes_of
from ciflow.studies.solutions import Solutions
from ciflow.studies.study import Study

LOW, HIGH = range(2)
_SIGN = np.array([[-1.0], [1.0]])


class WorstValues(NamedTuple):
    """[LOW or HIGH, monitored element]: the value nearest to, or furthest past, its row's limit."""

    value: Floats
    limit: Floats
    base_value: Floats
    outage: Ints
    step: Ints

    @classmethod
    def blank(cls, size: int) -> "WorstValues":
        value, limit, base_value = np.full((3, 2, size), np.nan)
        outage, step = np.full((2, 2, size), -1)
        return cls(value=value, limit=limit, base_value=base_value, outage=outage, step=step)

    @property
    def excess_percent(self) -> Floats:
        with np.errstate(all="ignore"):
            outward = np.where(self.limit < 0, -_SIGN, _SIGN)
            return np.asarray(100 * outward * (self.value / self.limit - 1))

    def take_in(self, later: "WorstValues") -> None:
        is_worse = np.where(
            later.limit == self.limit,
            _SIGN * (later.value - self.value) > ROUNDING,
            np.isfinite(later.value) & ~(later.excess_percent <= self.excess_percent),
        )
        for own, other in zip(self, later, strict=True):
            np.copyto(own, other, where=is_worse)


class Intact(NamedTuple):
    """The intact grid at some steps: [step, monitored element] and [step, unit], or NaN."""

    values: Floats
    generation_mw: Floats

    @classmethod
    def of(cls, study: Study, solutions: Solutions, ratings: str) -> "Intact":
        """Its values are by the `ratings` of the outages that they are compared with."""
        generation = np.full((len(solutions.status), len(study.grid.gens.bus)), np.nan)
        for rows, grid, states in study.states(solutions):
            generation[rows] = states.outputs().real * grid.base_mva
        generation[solutions.status != SOLVED] = np.nan
        return cls(values=study.monitored_values(solutions, ratings), generation_mw=generation)


class Findings(NamedTuple):
    """Of some rows, each of which is an `outage` at a `step`. A violation's row is its outage."""

    outage: Ints
    step: Ints
    outcomes: Outcomes
    solved_share: Floats
    generation_lost_mw: Floats
    violations: Violations
    worst: WorstValues


def findings_of(
    study: Study, solutions: Solutions, ratings: str, intact: Intact, outage: Ints, step: Ints
) -> Findings:
    """`intact` has each of the rows' steps, from the first."""
    base, outcomes = (
        study.limits(ratings).as_reference(intact.values),
        outcomes_of(study, solutions),
    )
    base_row, found, worst = step - step.min(), [], WorstValues.blank(base.shape[1])
    for limits, blocks in groupby(study.monitored(solutions, ratings), attrgetter("limits")):
        extreme = np.repeat(-_SIGN * np.inf, base.shape[1], axis=1)
        extreme_row, band = np.zeros(extreme.shape, np.int64), None
        for rows, values, _ in blocks:
            if study.options.monitoring:
                limits.compare(values, intact.values[base_row[rows]], outcomes.load_lost_mw[rows])
            steps, band_row = np.unique(base_row[rows], return_inverse=True)
            if band is None or len(base) > 1:
                band = limits.band_after(base[steps], study.options)
            own = limits.violations(values, band, band_row)
            at = rows[own.row]
            base_value = base[base_row[at], own.monitored]
            found.append(own._replace(row=outage[at], step=step[at], base_value=base_value))
            _track_extremes(values, rows, extreme, extreme_row)
        of_grid = WorstValues(
            value=extreme,
            limit=np.array((limits.low, limits.high)),
            base_value=base[base_row[extreme_row], np.arange(base.shape[1])],
            outage=outage[extreme_row],
            step=step[extreme_row],
        )
        worst.take_in(of_grid)
    return Findings(
        outage=outage,
        step=step,
        outcomes=outcomes,
        generation_lost_mw=outcomes.generation_lost_mw(intact.generation_mw, base_row),
        solved_share=solutions.solved_share,
        violations=Violations.joined(found),
        worst=worst,
    )


@kernel
def _track_extremes(values: Floats, rows: Ints, extreme: Floats, extreme_row: Ints) -> None:
    """Of values that are equal but for rounding, the first stays."""
    if extreme.shape != (2, values.shape[1]) or extreme_row.shape != extreme.shape:
        raise TypeError("the values and their extremes differ in size")
    lowest, highest = extreme[LOW], extreme[HIGH]
    for n, row in enumerate(rows[: len(values)]):
        for k, value in enumerate(values[n]):
            if value < lowest[k] - ROUNDING:
                lowest[k], extreme_row[LOW, k] = value, row
            if value > highest[k] + ROUNDING:
                highest[k], extreme_row[HIGH, k] = value, row
