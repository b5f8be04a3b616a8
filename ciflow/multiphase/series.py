"""A time series on a feeder, a chunk of steps at a time."""

from typing import NamedTuple, Protocol

import numpy as np

from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, sum_at, sum_by_row
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import LANES
from ciflow.errors import warn
from ciflow.multiphase.controls.panel import Stances, next_stances
from ciflow.multiphase.diagnosis import AT_A_JUMP, warn_of_trips
from ciflow.multiphase.lanes import new_lanes, solve_lanes
from ciflow.multiphase.matrix import Layout, lay_out
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.newton import FeederNewton
from ciflow.multiphase.solving import FeederOptions, is_suspect, past_q_limits, solve_feeder
from ciflow.multiphase.states import FeederStates
from ciflow.statuses import SOLVED
from ciflow.studies.batches.chunk import Chunk, Controlled
from ciflow.studies.rows.description import RowSet

_LONGEST_RUN, _LONGEST_REST = 16 * LANES, 4 * LANES
_IN_SOME_STEPS = "in some steps, "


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

    Without controls, chunks share nothing. With them, each goes on from the one before.
    """

    least_voltages = 600_000  # In a chunk. A step is cheap beside a chunk's set-up.

    def __init__(self, grid: Feeder, options: FeederOptions, layout: Layout | None = None) -> None:
        self.grid, self.options, self.layout = grid, options, layout or lay_out(grid)
        self.width, self.q_limited = grid.size + 1, options.q_limits
        self.in_order = bool(grid.controls) or grid.has_memory
        self.carried: tuple[Stances, Complexes | None] | None = None

    def on(self, grid: Feeder) -> "FeederBatch":
        """For a variant of the feeder."""
        mine, its = self.grid.primitives, grid.primitives
        is_alike = np.array_equal(mine.first, its.first) and np.array_equal(mine.node, its.node)
        is_alike &= np.array_equal(self.grid.couplings, grid.couplings)
        return FeederBatch(grid, self.options, self.layout if is_alike else None)

    def new_chunk(self, count: int) -> Chunk:
        """The voltages have a column for the ground."""
        return Chunk.of((count, self.width))

    def solve(self, rows: RowSet[FeederInputs], chunk: Chunk) -> None:
        require_shape("the room for the voltages", chunk.voltage, (len(rows), self.width))
        inputs, values, run = rows.inputs, rows.values, _Run(self, chunk)
        if self.carried:
            run.stances, run.start = self.carried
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
            self.carried = run.stances, run.start

    def _queue(self, rows: RowSet[FeederInputs]) -> Ints:
        """Steps of about the same load can share their factors."""
        if self.in_order:
            return np.arange(len(rows))
        inputs = rows.inputs
        is_load = inputs.place < 2 * len(self.grid.loads.power)
        weight = sum_at(inputs.column, inputs.weight * is_load, inputs.width)
        return np.argsort(np.einsum("ij,j->i", rows.values, weight), kind="stable")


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
        self.chunk.controlled.pop(first, None)  # The step may have been solved by an older plan.
        warn_of_trips(self._feeder, newton.y, outcome.voltage[None], _IN_SOME_STEPS)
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
        newton.forget_anchors()
        newton.factorise()
        return 1 if newton.lu.pivoting else 1 + self._follow(rows[1:], given[1:], outcome.voltage)

    def outputs_mw(self, rows: Ints, given: Floats, elements: Ints) -> Floats:
        """What these elements give, [row, element]."""
        feeder, none = self._feeder, np.empty(0, np.int64)
        states = FeederStates(
            feeder,
            self.chunk.voltage[rows],
            given.copy,
            positions=[],
            latched=none,
            q_limited=False,
        )
        taken = sum_by_row(feeder.load_owners, states.load_powers.real, len(feeder.length_km))
        return np.asarray(taken[:, elements] * -feeder.base_mva)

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
        if count and feeder.protection:
            warn_of_trips(feeder, newton.y, voltage[rows[:count]], _IN_SOME_STEPS)
        self.start = voltage[rows[count - 1]].copy() if count else start
        return count

    def _note(self, row: int, settings: list[Setting]) -> None:
        self.chunk.controlled[row] = Controlled(settings)


def _leading(good: Bools) -> int:
    return len(good) if good.all() else int(good.argmin())
