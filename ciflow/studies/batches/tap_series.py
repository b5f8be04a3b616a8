"""A series in which each step starts from the taps that the last one left."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ciflow.border.protocol import Bands
from ciflow.compiled.arrays import Floats
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.methods.iteration import Record
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.statuses import OUT_OF_BAND, SOLVED
from ciflow.studies.batches.batch import Batch
from ciflow.studies.batches.chunk import Chunk, Controlled
from ciflow.studies.repeat import Repeater, can_repeat
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import Inputs, RowSet


class TapSeries:
    """A batch that takes its chunks in order. A step that fails leaves the taps where they were.

    Where all controls are taps with a band of voltage, one attempt serves step after step, and
    asks them only when a voltage leaves its band.
    """

    in_order, least_voltages = True, Batch.least_voltages

    def __init__(self, batch: Batch, carried: dict[int, float] | None = None) -> None:
        self._batch, self.grid, self.width = batch, batch.grid, batch.width
        self.options, self.q_limited = batch.options, batch.q_limited
        self.orderings, self.new_chunk = batch.orderings, batch.new_chunk
        self.states, self.limits = batch.states, batch.limits
        self._carried = {} if carried is None else carried
        self._search = StartSearch(batch.grid, batch.algorithm, batch.new_workspace())
        self._last = batch.start
        self._fixed: _FixedTaps | None = None

    def on(self, grid: Network) -> "TapSeries":
        """For a variant of the network, with the same taps."""
        self._fixed = None
        return TapSeries(self._batch.on(grid), self._carried)

    def solve(self, rows: RowSet[Inputs], chunk: Chunk) -> None:
        applier = Applier(self.grid, rows.inputs)
        is_repeatable = can_repeat(self._search, self._batch.options, rows.inputs)
        fixed = self._fixed if self._fixed and self._fixed.inputs is rows.inputs else None
        for row, values in enumerate(rows.values):
            is_intact = not any(rows.outage(row))
            if fixed and is_intact and self._solve_from_last(fixed, chunk, row, values):
                continue
            network, fixed = applier.network_at(values, rows.outage(row)), None
            workspace = self._search.workspace
            if attempt := self._batch.solve_alone(network, self._options(), workspace, chunk, row):
                self._carry_over(attempt, is_intact)
                if is_repeatable and is_intact and (bands := _dead_bands(attempt)):
                    repeater = Repeater(self._search, self._options(), rows.inputs, bands)
                    controlled = chunk.controlled[row]
                    fixed = _FixedTaps(inputs=rows.inputs, repeater=repeater, controlled=controlled)
        self._fixed = fixed

    def _options(self) -> Options:
        return replace(self._batch.options_from(self._last), carried=self._carried)

    def _solve_from_last(self, fixed: "_FixedTaps", chunk: Chunk, row: int, values: Floats) -> bool:
        assert self._last is not None
        outcome, attempt = fixed.repeater.run(self._last, values), fixed.repeater.attempt
        dead_bands = fixed.repeater.call.bands
        if outcome == SOLVED:
            chunk.take_state(row, attempt.state)
            self._last = attempt.state.voltage.copy()
            reached = np.abs(self._last[dead_bands.bus]).tolist()
            pairs = zip(fixed.controlled.each_setting(), reached, strict=True)
            settings = [setting._replace(value=value) for setting, value in pairs]
            chunk.controlled[row] = fixed.controlled._replace(settings=settings)
            return True
        if outcome != OUT_OF_BAND or not (bands := _move_taps(attempt)):
            return False
        chunk.take(row, attempt)
        self._carry_over(attempt, is_intact=True)
        fixed.controlled = chunk.controlled[row]
        dead_bands.low[:], dead_bands.high[:] = bands.low, bands.high
        return True

    def _carry_over(self, attempt: StartAttempt, is_intact: bool) -> None:
        self._carried.update(attempt.carried())
        if is_intact:
            self._last = attempt.state.voltage.copy()


@dataclass
class _FixedTaps:
    """Solves step after step, while the voltages stay within the dead bands of the taps."""

    inputs: Inputs
    repeater: Repeater
    controlled: Controlled


def _move_taps(attempt: StartAttempt) -> Bands | None:
    """Let the controls act, and give the dead bands within which the new taps stay."""
    attempt.record = Record()
    for loop in attempt.loops:
        loop.rearm()
    with suppress(CaseError):
        return _dead_bands(attempt) if attempt.run().is_operating_point() else None
    return None


def _dead_bands(attempt: StartAttempt) -> Bands | None:
    if attempt.border is None or attempt.options.idle:
        return None
    loop, *others = attempt.border.loops
    with suppress(CaseError):
        return None if others else loop.resting_bands(partial(attempt.probe, loop))
    return None
