"""The scenarios in each of which a margin must hold, solved before any power is added."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.errors import warn
from ciflow.grid.labels import listing
from ciflow.statuses import SOLVED
from ciflow.studies.limits import NORMAL, Violations
from ciflow.studies.margins.aim import Bounds
from ciflow.studies.margins.search import Trials
from ciflow.studies.rows.description import Outage
from ciflow.studies.scenarios import ScenarioBuilder
from ciflow.studies.solutions import Solutions
from ciflow.studies.study import Study

INTACT = -1
_GROWTH = 8


class RayStarts:
    """Some pairs of a `step` and an `outage` of the list. Either all are INTACT, or none."""

    def __init__(
        self,
        study: Study,
        builder: ScenarioBuilder,
        outages: Sequence[Outage],
        step: Ints,
        outage: Ints,
    ) -> None:
        self._study, self.step, self.outage = study, step, outage
        self.is_intact, first = bool(outage[0] == INTACT), int(step.min())
        own = None if self.is_intact else [outages[k] for k in outage.tolist()]
        steps = builder.at(slice(first, int(step.max()) + 1))
        self._scenarios = steps.take(step - first).with_outages(own)
        ratings = NORMAL if self.is_intact else study.options.ratings or "auto"
        solutions, self.limits = study.solve(self._scenarios), study.limits(ratings)
        self.solved, self.voltage = solutions.status == SOLVED, _voltage_of(solutions)
        base, low, high, self.low, self.high = np.full((5, len(step), len(self.limits.low)), np.nan)
        self.bounds, found = Bounds(base=base, low=low, high=high), []
        for rows, values, limits in study.monitored(solutions, ratings):
            base[rows], self.low[rows], self.high[rows] = values, limits.low, limits.high
            low[rows], high[rows] = limits.band_after(values, study.options)
            found.append(limits.violations(values, limits.band()))
        self.violations = Violations.joined(found)

    def try_out(self, start: Ints, changes: Floats, neighbours: Complexes | None) -> Trials:
        """A row for each of these, with so much more of each input."""
        scenarios = self._scenarios.take(start)
        rows = replace(
            scenarios.rows, values=scenarios.rows.values + changes, neighbours=neighbours
        )
        solutions = self._study.solve(replace(scenarios, rows=rows))
        values = self._study.monitored_values(solutions, self.limits.ratings)
        return Trials(
            values=values,
            status=solutions.status,
            solved_share=solutions.solved_share,
            voltage=_voltage_of(solutions),
        )


def _voltage_of(solutions: Solutions) -> Complexes | None:
    part = solutions.only_part
    return part.chunk.voltage if part else None


def all_ray_starts(
    study: Study, builder: ScenarioBuilder, outages: Sequence[Outage], most: int
) -> Iterator[RayStarts]:
    """Few at first, since each that binds shortens the rays of all that follow."""
    count, first, size = builder.count, 0, 1
    for end in (count, count * (1 + len(outages))):
        while first < end:
            stop = min(first + size, end)
            if first < count:
                step, outage = np.arange(first, stop), np.full(stop - first, INTACT)
            else:
                step, outage = np.divmod(np.arange(first, stop) - count, len(outages))
            yield RayStarts(study, builder, outages, step, outage)
            first, size = stop, min(_GROWTH * size, most)


class StartFindings:
    """What is wrong before any power is added."""

    def __init__(self) -> None:
        self.has_intact = False
        self.cut_off: set[int] = set()  # The rows of the buses that an outage leaves dead.
        self._violated: dict[str, bool] = {}  # Whether only after an outage.
        self._unsolved: list[tuple[int, int]] = []

    def take(self, starts: RayStarts) -> None:
        limits, found, failed = starts.limits, starts.violations, ~starts.solved
        self.has_intact |= starts.is_intact and bool(starts.solved.any())
        if not starts.is_intact:
            is_dead = np.isnan(starts.bounds.base[starts.solved, limits.branches :]).any(axis=0)
            self.cut_off.update(np.flatnonzero(is_dead).tolist())
        self._unsolved += zip(starts.outage[failed], starts.step[failed].tolist(), strict=True)
        is_low, monitored = np.unique([found.value < found.limit, found.monitored], axis=1)
        kinds, (elements, ids) = limits.kinds(monitored, is_low > 0), limits.names(monitored)
        for kind, element, id_ in zip(kinds, elements, ids.tolist(), strict=True):
            self._violated.setdefault(f"{kind} of {element} {id_}", not starts.is_intact)

    def warn(self, outages: Sequence[str], steps: Sequence[Any]) -> None:
        for after_outage, when in ((False, "the grid has"), (True, "the outages cause")):
            if own := [name for name, after in self._violated.items() if after == after_outage]:
                names = listing(own, len(own))
                warn(f"{when} violations already, which limit only what makes them worse: {names}")
        if self._unsolved:
            starts = (
                ("the intact grid" if outage == INTACT else f"the outage {outages[outage]}")
                + f" at step {steps[step]}" * (len(steps) > 1)
                for outage, step in self._unsolved
            )
            names = listing(starts, len(self._unsolved))
            warn(f"these have no solution as they are, and set no limit: {names}")
