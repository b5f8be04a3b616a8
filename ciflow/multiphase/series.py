"""A time series on a feeder, a chunk of steps at a time."""

from typing import NamedTuple

import numpy as np

from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, sum_at
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import LANES
from ciflow.errors import warn
from ciflow.multiphase.controls.panel import Stances, next_stances
from ciflow.multiphase.diagnosis import AT_A_JUMP
from ciflow.multiphase.lanes import new_lanes, solve_lanes
from ciflow.multiphase.matrix import Layout, lay_out
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.newton import FeederNewton
from ciflow.multiphase.solving import FeederOptions, is_suspect, past_q_limits, solve_feeder
from ciflow.statuses import SOLVED
from ciflow.studies.batches.chunk import Chunk, Controlled
from ciflow.studies.rows.description import RowSet

_LONGEST_RUN = 16 * LANES


class FeederInputs(NamedTuple):
    """A row of values gives `base`, plus `weight` times its `column` at each `place` of that."""

    base: Floats
    column: Ints
    place: Ints
    weight: Floats
    width: int  # The number of columns.

    def given(self, values: Floats) -> Floats:
        require_shape("the rows' values", values, (len(values), self.width))
        given = np.empty((len(values), len(self.base)))
        _spread(
            base=self.base,
            column=self.column,
            place=self.place,
            weight=self.weight,
            values=values,
            given=given,
        )
        return given


@kernel
def _spread(
    base: Floats, column: Ints, place: Ints, weight: Floats, values: Floats, given: Floats
) -> None:
    for row in range(len(values)):
        for k in range(len(base)):
            given[row, k] = base[k]
        for k in range(len(column)):
            given[row, np.uint64(place[k])] += weight[k] * values[row, np.uint64(column[k])]


class FeederBatch:
    """All that a worker needs besides its rows.

    Without controls, chunks share nothing. With them, each goes on from the one before.
    """

    least_voltages = 600_000  # In a chunk. A step is cheap beside a chunk's set-up.

    def __init__(self, grid: Feeder, options: FeederOptions, layout: Layout | None = None) -> None:
        self.grid, self.options, self.layout = grid, options, layout or lay_out(grid)
        self.width, self.in_order, self.q_limited = (
            grid.size + 1,
            bool(grid.controls),
            options.q_limits,
        )
        self._carried: tuple[Stances, Complexes | None] | None = None

    def on(self, grid: Feeder) -> "FeederBatch":
        """For a variant of the feeder."""
        mine, its = self.grid.primitives, grid.primitives
        is_alike = np.array_equal(mine.first, its.first) and np.array_equal(mine.node, its.node)
        return FeederBatch(grid, self.options, self.layout if is_alike else None)

    def new_chunk(self, count: int) -> Chunk:
        """The voltages have a column for the ground."""
        return Chunk.of((count, self.width))

    def solve(self, rows: RowSet[FeederInputs], chunk: Chunk) -> None:
        require_shape("the room for the voltages", chunk.voltage, (len(rows), self.width))
        inputs, values = rows.inputs, rows.values
        run = _Run(self, chunk)
        queue = np.arange(len(values))
        if self._carried:
            run.stances, run.start = self._carried
        elif not self.in_order:  # Steps of about the same load can share their factors.
            is_load = inputs.place < 2 * len(self.grid.loads.power)
            weight = sum_at(inputs.column, inputs.weight * is_load, values.shape[1])
            queue = np.argsort(np.einsum("ij,j->i", values, weight), kind="stable")
        done, length = 0, LANES if self.in_order else _LONGEST_RUN
        while done < len(queue):
            steps = queue[done : done + 1 + length]
            count = run.solve(steps, inputs.given(values[steps]))
            done += count
            # Where the controls move at every step, the lanes would work in vain.
            is_calm = count == len(steps) and (length or not run.has_moved)
            length = min(max(2 * length, LANES), _LONGEST_RUN) if is_calm else LANES * (count > 2)
        if self.in_order:
            self._carried = run.stances, run.start


class _Run:
    """One step by Newton's method, then the next ones on its factors, until one needs more."""

    def __init__(self, batch: FeederBatch, chunk: Chunk) -> None:
        self.chunk, self._options, self._feeder = chunk, batch.options, batch.grid
        self._newton = FeederNewton(batch.grid, batch.layout)
        self._lanes = new_lanes(batch.grid, self._newton.lu.factors)
        self.has_moved = False
        self.stances = self._newton.stances
        self.start: Complexes | None = None

    def solve(self, rows: Ints, given: Floats) -> int:
        """Returns how many of the rows are done, which is at least one."""
        newton, first = self._newton, int(rows[0])
        outcome = solve_feeder(newton, self._options, given[0], self.stances, self.start)
        if outcome.status != SOLVED:
            self.chunk.fail(first, outcome.status)
            return 1
        self.chunk.voltage[first] = self.start = outcome.voltage
        if newton.panel:
            self.has_moved = outcome.stances != self.stances
            self.stances = newton.panel.carried(outcome.stances)
            self._note(first, outcome.settings)
        if outcome.hunting:
            warn("in some steps the controls hunt, and were stopped")
        if is_latched := len(outcome.latched) > 0:
            warn(f"in some steps, loads {AT_A_JUMP}")
            self.chunk.controlled[first] = Controlled(outcome.settings, latched=outcome.latched)
        is_limited = (outcome.kind != self._feeder.holders.kind).any()
        if len(rows) == 1 or outcome.hunting or is_limited or is_latched:
            return 1
        newton.factorise()
        return 1 if newton.lu.pivoting else 1 + self._follow(rows[1:], given[1:], outcome.voltage)

    def _follow(self, rows: Ints, given: Floats, start: Complexes) -> int:
        newton, feeder, voltage = self._newton, self._feeder, self.chunk.voltage
        good, limit = np.zeros(len(rows), bool), self._options.tolerance * feeder.scale
        solve_lanes(newton.circuit, self._lanes, given, start, limit, rows, voltage, good)
        rows = rows[: _leading(good)]
        good = ~is_suspect(feeder, voltage, rows)
        if self._options.q_limits:
            good &= ~past_q_limits(feeder, voltage[rows]).any(axis=1)
        count = _leading(good)
        if count and (panel := newton.panel):
            in_order = voltage[rows[0] : rows[0] + count]
            for k, wishes in enumerate(panel.wishes(newton.y, in_order, self.stances)):
                if next_stances(self.stances, wishes) != self.stances:
                    count = k
                    break
                self._note(int(rows[k]), panel.settings(self.stances, wishes))
        self.start = voltage[rows[count - 1]].copy() if count else start
        return count

    def _note(self, row: int, settings: list[Setting]) -> None:
        self.chunk.controlled[row] = Controlled(settings)


def _leading(good: Bools) -> int:
    return len(good) if good.all() else int(good.argmin())
