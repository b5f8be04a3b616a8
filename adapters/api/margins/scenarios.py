"""Steps and outages, in each of which a margin must hold, and their rows along a direction."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ciflow.adapters.api.chunks import Shared, Task, solutions_of
from ciflow.adapters.api.study import Studies
from ciflow.adapters.profiles.steps import Steps
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.security.findings import Margins
from ciflow.compiled.arrays import Floats, Ints
from ciflow.grid.ratings import ROUNDING
from ciflow.studies.margins.aim import Bounds
from ciflow.studies.margins.search import Trials
from ciflow.studies.rows.description import Outage, RowSet

INTACT = -1
_GROWTH = 8


class Rules(NamedTuple):
    """`ratings` hold after an outage. What is past its limit already may get `margins` worse."""

    outages: Sequence[Outage]
    ratings: str
    margins: Margins


class Scenarios:
    """Some pairs of a `step` and an `outage`. Either all are INTACT, or none."""

    def __init__(
        self, studies: Studies, steps: Steps, rules: Rules, step: Ints, outage: Ints
    ) -> None:
        self.step, self.outage, self._studies, self._steps = step, outage, studies, steps
        span, is_intact = slice(int(step.min()), int(step.max()) + 1), outage[0] == INTACT
        self._values, changes = steps.values(span)[step - span.start], steps.of_grid(span)
        self._changes = changes and changes._replace(values=changes.values[step - span.start])
        self._outages = None if is_intact else [rules.outages[k] for k in outage.tolist()]
        self._ratings = "A" if is_intact else rules.ratings
        base = self._solve(np.arange(len(step)), self._values)
        self.judge, self.solved = base._judge(studies.solver.grid), base.converged
        self.cut_off: list[int] = []  # The rows of the buses that an outage leaves dead.
        if not is_intact:
            self.cut_off = np.flatnonzero(np.isnan(base.voltage[self.solved]).any(axis=0)).tolist()
        values, (self.low, self.high) = base._judged_values(self.judge), base._limits(self.judge)
        self.is_over, self.is_under = values > self.high + ROUNDING, values < self.low - ROUNDING
        margin = rules.margins.by_place(self.judge)
        self.bounds = Bounds(
            base=values,
            low=np.where(self.is_under, values - margin, self.low) - ROUNDING,
            high=np.where(self.is_over, values + margin, self.high) + ROUNDING,
        )

    def try_out(self, scenario: Ints, changes: Floats) -> Trials:
        """A row for each of these, with so much more of each input."""
        result = self._solve(scenario, self._values[scenario] + changes)
        return Trials(values=result._judged_values(self.judge), solved=result.converged)

    def _solve(self, scenario: Ints, values: Floats) -> BatchResult:
        engine, solver, outages = self._studies.engine, self._studies.solver, self._outages
        rows = RowSet(
            inputs=self._steps.inputs_on(solver.grid),
            values=values,
            outages=outages and [outages[k] for k in scenario.tolist()],
        )
        changes = self._changes and self._changes._replace(values=self._changes.values[scenario])
        task = Task(rows=rows, changes=changes, inputs_on=self._steps.inputs_on, room=None)
        solutions = solutions_of(Shared(solver, engine.variants), task, self._ratings)
        return engine.batch_result(solutions, range(len(rows)), range(len(rows)))


def all_scenarios(studies: Studies, steps: Steps, rules: Rules, most: int) -> Iterator[Scenarios]:
    """Few at first, since each that binds shortens the rays of all that follow."""
    count, first, size = len(steps.labels), 0, 1
    for end in (count, count * (1 + len(rules.outages))):
        while first < end:
            stop = min(first + size, end)
            if first < count:
                step, outage = np.arange(first, stop), np.full(stop - first, INTACT)
            else:
                step, outage = np.divmod(np.arange(first, stop) - count, len(rules.outages))
            yield Scenarios(studies, steps, rules, step, outage)
            first, size = stop, min(_GROWTH * size, most)
