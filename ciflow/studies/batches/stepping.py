"""A series in which each step starts from the taps that the last one left."""

from dataclasses import replace
from functools import partial

import numpy as np

from ciflow.border.protocol import Bands
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.errors import CaseError
from ciflow.methods.iteration import Record
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.one_call import OUT_OF_BAND, SOLVED
from ciflow.solving.search import StartSearch
from ciflow.studies.batches.batch import Batch
from ciflow.studies.batches.chunk import NO_SOLUTION, Chunk, Controlled
from ciflow.studies.inputs import Inputs
from ciflow.studies.repeat import Repeater, can_repeat


class Stepper:
    """Takes the chunks in order. A step that fails leaves the taps where they were.

    Where all controls are taps with a band of voltage, one attempt serves step after step, and
    asks them only when a voltage leaves its band.
    """

    def __init__(self, batch: Batch, inputs: Inputs) -> None:
        self._inputs = inputs
        self._search = StartSearch(batch.network, "ci_nr", batch.new_workspace())
        self._options, self._last = replace(batch.options, retry=True), batch.start
        self._can_rest = can_repeat(self._search, batch.options, inputs)
        self._repeater: Repeater | None = None

    def steps(self, values: Floats, voltage: Complexes | None = None) -> Chunk:
        chunk = Chunk.of(len(values), len(self._last), voltage)
        for row, these in enumerate(values):
            try:
                if not (self._repeater and self._go_on(self._repeater, chunk, row, these)):
                    self._begin_anew(chunk, row, these)
            except CaseError:
                self._repeater = None
                chunk.fail(row, NO_SOLUTION)
        chunk.voltage[:, self._search.network.island < 0] = np.nan
        return chunk

    def _begin_anew(self, chunk: Chunk, row: int, values: Floats) -> None:
        network, self._repeater = self._inputs.network_at(self._search.network, values), None
        search = StartSearch(network, "ci_nr", self._search.workspace)
        attempt = search.solve(replace(self._options, start=self._last))
        if chunk.take(row, attempt):
            self._carry_over(attempt, chunk.controlled[row])
            if self._can_rest and (bands := _resting_bands(attempt)):
                self._bands = bands
                self._repeater = Repeater(self._search, self._options, self._inputs, bands)

    def _go_on(self, repeater: Repeater, chunk: Chunk, row: int, values: Floats) -> bool:
        outcome, attempt = repeater.run(self._last, values), repeater.attempt
        if outcome == SOLVED:
            chunk.voltage[row] = self._last = repeater.state.voltage.copy()
            pairs = zip(self._resting.settings, np.abs(self._last[self._bands.bus]), strict=True)
            settings = [setting._replace(value=float(value)) for setting, value in pairs]
            chunk.controlled[row] = self._resting._replace(settings=settings)
            return True
        if outcome != OUT_OF_BAND:
            return False
        attempt.record = Record()
        for loop in attempt.loops:
            loop.rearm()
        if not attempt.run().is_operating_point() or not (bands := _resting_bands(attempt)):
            return False
        chunk.take(row, attempt)
        self._carry_over(attempt, chunk.controlled[row])
        self._bands.low[:], self._bands.high[:] = bands.low, bands.high
        return True

    def _carry_over(self, attempt: StartAttempt, controlled: Controlled) -> None:
        self._options = replace(self._options, carried=[loop.carried() for loop in attempt.loops])
        self._last, self._resting = attempt.state.voltage.copy(), controlled


def _resting_bands(attempt: StartAttempt) -> Bands | None:
    assert attempt.border is not None
    loop, *others = attempt.border.loops
    return None if others else loop.resting_bands(partial(attempt.probe, loop))
