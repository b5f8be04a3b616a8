"""A time series on a feeder, a chunk of steps at a time."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Ints, sum_at
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import LANES
from ciflow.multiphase.controls.queue import ControlStates
from ciflow.multiphase.limits import FeederLimits
from ciflow.multiphase.matrix import Layout, lay_out
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.newton import FeederNewton
from ciflow.multiphase.row_solver import FeederRows
from ciflow.multiphase.solving import Outcome, solve_feeder
from ciflow.multiphase.states import FeederStates
from ciflow.studies.batches.chunk import Chunk, Controlled
from ciflow.studies.batches.row_states import NUMBERS_AT_A_TIME
from ciflow.studies.options import StudyOptions
from ciflow.studies.rows.description import RowSet

_LONGEST_RUN, _LONGEST_REST = 16 * LANES, 4 * LANES
_UNCONTROLLED = Controlled([])


class Dispatcher(Protocol):
    """Fills the values of some `elements`, whose power depends on the steps before."""

    elements: Ints

    def plan(self, values: Floats) -> None:
        """For the next steps, as if each element gave just what it is set to."""

    def follow(self, values: Floats, mw: Floats) -> int:
        """Take in what they really gave, or NaN. Returns for how many steps the plan holds."""

    def stored_percent(self, values: Floats) -> Floats:
        """[step, element], for steps that have been followed."""


class FeederInputs(NamedTuple):
    """A row of values gives `base`, plus `weight` times its `column` at each `place` of that."""

    base: Floats
    column: Ints
    place: Ints
    weight: Floats
    width: int  # The number of columns.
    dispatcher: Dispatcher | None = None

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

    Without controls, chunks share nothing. With them, each goes on from the one before, unless the
    rows are `apart`: then each begins where the controls settle with the feeder as it is.
    """

    orderings = None
    least_voltages = 600_000  # In a chunk. A step is cheap beside a chunk's set-up.

    def __init__(
        self,
        grid: Feeder,
        options: StudyOptions,
        layout: Layout | None = None,
        apart: bool = False,
    ) -> None:
        self.grid, self.options, self.layout = grid, options, layout or lay_out(grid)
        self.width, self.q_limited = grid.size + 1, bool(options.q_limits)
        self._apart, self.in_order = apart, (bool(grid.controls) or grid.has_memory) and not apart
        self.carried: tuple[ControlStates, Complexes | None] | None = None

    def on(self, grid: Feeder) -> "FeederBatch":
        """For a variant of the feeder."""
        mine, its = self.grid.primitives, grid.primitives
        is_alike = np.array_equal(mine.first, its.first) and np.array_equal(mine.node, its.node)
        is_alike &= np.array_equal(self.grid.couplings, grid.couplings)
        return FeederBatch(grid, self.options, self.layout if is_alike else None, self._apart)

    def new_chunk(self, count: int) -> Chunk:
        """The voltages have a column for the ground."""
        return Chunk.of((count, self.width))

    def solve(self, rows: RowSet[FeederInputs], chunk: Chunk) -> None:
        require_shape("the room for the voltages", chunk.voltage, (len(rows), self.width))
        inputs = rows.inputs
        values = rows.values
        run = FeederRows(self.grid, self.options, self.layout, chunk)
        if self._apart:
            run.solve_apart(inputs.given(values), self._settled)
            return
        if self.carried:
            run.control_states, run.start = self.carried
        queue, done, pace = self._queue(rows), 0, _Pace(LANES if self.in_order else _LONGEST_RUN)
        while done < len(queue):
            steps = queue[done : done + 1 + pace.length]
            if dispatcher := inputs.dispatcher:
                dispatcher.plan(values[done : done + len(steps)])
            given = inputs.given(values[steps])
            count = run.solve(steps, given)
            if dispatcher:
                mw = run.outputs_mw(steps[:count], given[:count], dispatcher.elements)
                count = dispatcher.follow(values[done : done + count], mw)
            done += count
            pace.take(count, len(steps), run.has_moved)
        if self.in_order:
            self.carried = run.control_states, run.start

    def limits(self, ratings: str) -> FeederLimits:
        return FeederLimits(self.grid, ratings)

    def states(
        self, grid: Feeder, rows: RowSet[FeederInputs], chunk: Chunk
    ) -> Iterator[tuple[slice, FeederStates]]:
        """Rows in which the controls stand alike go together."""
        height, start = max(LANES, NUMBERS_AT_A_TIME // len(grid.primitives.node)), 0
        by_row = (chunk.controlled.get(row, _UNCONTROLLED) for row in range(len(rows)))
        for (positions, latched), alike in groupby(by_row, _positions_and_latches):
            stop = start + len(list(alike))
            for first in range(start, stop, height):
                span = slice(first, min(first + height, stop))
                states = FeederStates(
                    grid,
                    voltage=chunk.voltage[span],
                    given=partial(rows.inputs.given, rows.values[span]),
                    positions=positions,
                    latched=np.array(latched, np.int64),
                    q_limited=self.q_limited,
                    stored_percent=_stored_percent(grid, rows.take(span)),
                )
                yield span, states
            start = stop

    @cached_property
    def _settled(self) -> Outcome:
        newton = FeederNewton(self.grid, self.layout)
        return solve_feeder(newton, self.options, newton.given, newton.control_states)

    def _queue(self, rows: RowSet[FeederInputs]) -> Ints:
        """Steps of about the same load can share their factors."""
        if self.in_order:
            return np.arange(len(rows))
        inputs = rows.inputs
        is_load = inputs.place < 2 * len(self.grid.loads.power)
        weight = sum_at(inputs.column, inputs.weight * is_load, inputs.width)
        return np.argsort(np.einsum("ij,j->i", rows.values, weight), kind="stable")


def _positions_and_latches(controlled: Controlled) -> tuple[list[float], list[int]]:
    return [setting.setting for setting in controlled.each_setting()], controlled.latched.tolist()


def _stored_percent(grid: Feeder, rows: RowSet[FeederInputs]) -> Floats | None:
    """At the end of each step."""
    if (dispatcher := rows.inputs.dispatcher) is None or grid.stored_percent is None:
        return None
    stored = np.tile(grid.stored_percent, (len(rows), 1))
    stored[:, dispatcher.elements] = dispatcher.stored_percent(rows.values)
    return stored


class _Pace:
    """How many steps to give the lanes. Where they work in vain, they rest for ever longer."""

    def __init__(self, length: int) -> None:
        self.length, self._rest, self._next_rest = length, 0, 0

    def take(self, done: int, tried: int, has_moved: bool) -> None:
        if not self.length:
            self._rest -= 1
            self.length = LANES * (self._rest < 0 and not has_moved)
        elif done == tried:
            self.length, self._next_rest = min(2 * self.length, _LONGEST_RUN), 0
        elif done > 2:
            self.length = LANES
        else:
            self.length, self._rest = 0, self._next_rest
            self._next_rest = min(2 * self._next_rest + 1, _LONGEST_REST)
