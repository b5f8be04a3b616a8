"""Some rows of a feeder, on the factors of one solution near them."""

from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, sum_by_row
from ciflow.compiled.simd import LANES
from ciflow.errors import warn
from ciflow.multiphase.controls.queue import ControlQueue, next_control_states
from ciflow.multiphase.diagnosis import AT_A_JUMP, warn_of_trips
from ciflow.multiphase.lanes import new_lanes, solve_lanes
from ciflow.multiphase.matrix import Layout
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.newton import FeederNewton
from ciflow.multiphase.solving import (
    Outcome,
    is_suspect,
    past_q_limits,
    solve_feeder,
)
from ciflow.multiphase.states import FeederStates
from ciflow.statuses import SOLVED
from ciflow.studies.batches.chunk import Chunk, Controlled
from ciflow.studies.options import StudyOptions

_IN_SOME_STEPS = "in some steps, "


class FeederRows:
    """One step by Newton's method, then the next ones on its factors, until one needs more."""

    def __init__(self, feeder: Feeder, options: StudyOptions, layout: Layout, chunk: Chunk) -> None:
        self.chunk, self._options, self._feeder = chunk, options, feeder
        self._newton = FeederNewton(feeder, layout)
        self._lanes = new_lanes(feeder, self._newton.lu.factors)
        self.has_moved = False
        self.control_states = self._newton.control_states
        self.start: Complexes | None = None

    def solve(self, rows: Ints, given: Floats) -> int:
        """Returns how many of the rows are done, which is at least one."""
        newton = self._newton
        outcome = self._solve_one(int(rows[0]), given[0], self.start)
        if outcome.status != SOLVED:
            return 1
        self.start = outcome.voltage
        warn_of_trips(self._feeder, newton.y, outcome.voltage[None], _IN_SOME_STEPS)
        if newton.queue:
            self.has_moved = outcome.control_states != self.control_states
            self.control_states = newton.queue.carried(outcome.control_states)
        if outcome.hunting:
            warn("in some steps the controls hunt, and were stopped")
        if len(outcome.latched):
            warn(f"in some steps, loads {AT_A_JUMP}")
        if len(rows) == 1 or not self._take_factors(outcome):
            return 1
        return 1 + self._follow(rows[1:], given[1:], outcome.voltage)

    def solve_apart(self, given: Floats, origin: Outcome) -> None:
        """Each row begins at the origin's voltages, and with the controls where they are there."""
        newton, voltage, rows = self._newton, self.chunk.voltage, np.arange(len(given))
        is_near, is_done = np.zeros((2, len(rows)), bool)
        start = origin.voltage if origin.status == SOLVED else None
        if start is not None:
            if newton.queue:
                self.control_states = newton.queue.carried(origin.control_states)
            again = solve_feeder(newton, self._options, origin.given, self.control_states, start)
            for first in range(0, len(rows) * self._take_factors(again), LANES):
                group = slice(first, first + LANES)
                is_near[group] = self._in_lanes(rows[group], given[group], start)
            is_done[is_near] = self._are_ordinary(rows[is_near])
        if newton.queue:
            done = rows[is_done]
            is_done[done] = list(self._controls_rest(newton.queue, done, voltage[done]))
        for row in rows[~is_done].tolist():
            self._solve_one(row, given[row], voltage[row] if is_near[row] else start)

    def _solve_one(self, row: int, given: Floats, start: Complexes | None) -> Outcome:
        outcome = solve_feeder(self._newton, self._options, given, self.control_states, start)
        self.chunk.controlled.pop(row, None)  # It may have been tried before.
        if outcome.status != SOLVED:
            self.chunk.fail(row, outcome.status, outcome.solved_share)
            return outcome
        self.chunk.voltage[row] = outcome.voltage
        if self._newton.queue or len(outcome.latched):
            self.chunk.controlled[row] = Controlled(outcome.settings, latched=outcome.latched)
        return outcome

    def _take_factors(self, outcome: Outcome) -> bool:
        """At the last solution. False if the lanes cannot go on from there."""
        is_limited = (outcome.kind != self._feeder.holders.kind).any()
        if outcome.hunting or is_limited or len(outcome.latched):
            return False
        self._newton.reset_tangents()
        self._newton.factorise()
        return not self._newton.lu.pivoting

    def _in_lanes(self, rows: Ints, given: Floats, start: Complexes) -> Bools:
        good, limit = np.zeros(len(rows), bool), self._options.tolerance * self._feeder.scale
        circuit, voltage = self._newton.circuit, self.chunk.voltage
        solve_lanes(circuit, self._lanes, given, start, limit, rows, voltage, good)
        return good

    def _are_ordinary(self, rows: Ints) -> Bools:
        """Whether these solutions need no second look."""
        good = ~is_suspect(self._feeder, self.chunk.voltage, rows)
        if self._options.q_limits:
            good &= ~past_q_limits(self._feeder, self.chunk.voltage[rows]).any(axis=1)
        return good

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
        rows = rows[: _leading(self._in_lanes(rows, given, start))]
        count = _leading(self._are_ordinary(rows))
        if count and newton.queue:
            in_order = voltage[rows[0] : rows[0] + count]
            count = sum(takewhile(bool, self._controls_rest(newton.queue, rows[:count], in_order)))
        if count and feeder.protection:
            warn_of_trips(feeder, newton.y, voltage[rows[:count]], _IN_SOME_STEPS)
        self.start = voltage[rows[count - 1]].copy() if count else start
        return count

    def _controls_rest(self, queue: ControlQueue, rows: Ints, voltage: Complexes) -> Iterator[bool]:
        """For each row, whether no control would act. Then its settings are kept."""
        states = self.control_states
        for row, actions in zip(rows, queue.actions(self._newton.y, voltage, states), strict=True):
            if rests := next_control_states(states, actions) == states:
                self.chunk.controlled[int(row)] = Controlled(queue.settings(states, actions))
            yield rests


def _leading(good: Bools) -> int:
    return len(good) if good.all() else int(good.argmin())
