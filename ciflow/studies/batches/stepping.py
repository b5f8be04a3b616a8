"""A series in which each step starts from the taps that the last one left."""

from dataclasses import replace

import numpy as np

from ciflow.border.protocol import Bands
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.errors import CaseError
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.search import StartSearch
from ciflow.studies.batches.batch import Batch
from ciflow.studies.batches.chunk import NO_SOLUTION, Chunk, Controlled
from ciflow.studies.inputs import Inputs
from ciflow.studies.repeat import Repeater, can_repeat


class Stepper:
    """Takes the chunks in order. A step that fails leaves the taps where they were.

    While all voltages stay within the taps' bands, no control needs to be asked.
    """

    def __init__(self, batch: Batch, inputs: Inputs) -> None:
        self._inputs, self._workspace = inputs, batch.new_workspace()
        self._search = StartSearch(batch.network, "ci_nr", self._workspace)
        self._options, self._last = replace(batch.options, retry=True), batch.start
        self._can_rest = can_repeat(self._search, batch.options, inputs)
        self._repeater: Repeater | None = None
        self._resting: Controlled | None = None

    def steps(self, values: Floats, voltage: Complexes | None = None) -> Chunk:
        network = self._search.network
        chunk, dead = Chunk.of(len(values), len(self._last), voltage), network.island < 0
        for row, these in enumerate(values):
            if not self._rest(chunk, row, these):
                self._move(chunk, row, these)
        chunk.voltage[:, dead] = np.nan
        return chunk

    def _rest(self, chunk: Chunk, row: int, values: Floats) -> bool:
        repeater, resting = self._repeater, self._resting
        if repeater is None or resting is None or not repeater.solve(self._last, values):
            return False
        chunk.voltage[row] = self._last = repeater.state.voltage.copy()
        reached = np.abs(self._last[self._bands.bus]).tolist()
        settings = [s._replace(value=v) for s, v in zip(resting.settings, reached, strict=True)]
        chunk.controlled[row] = resting._replace(settings=settings)
        return True

    def _move(self, chunk: Chunk, row: int, values: Floats) -> None:
        network = self._inputs.network_at(self._search.network, values)
        try:
            search = StartSearch(network, "ci_nr", self._workspace)
            attempt = search.solve(replace(self._options, start=self._last))
        except CaseError:
            chunk.fail(row, NO_SOLUTION)
            return
        if chunk.take(row, attempt):
            carried = [loop.carried() for loop in attempt.loops]
            self._options, self._last = (
                replace(self._options, carried=carried),
                attempt.state.voltage,
            )
            bands = _resting_bands(attempt) if self._can_rest else None
            self._resting = None if bands is None else chunk.controlled[row]
            if bands is not None:
                self._settle(attempt, bands)

    def _settle(self, attempt: StartAttempt, bands: Bands) -> None:
        if self._repeater is None:
            self._bands = bands
            self._repeater = Repeater(self._search, self._options, self._inputs, bands)
        self._bands.low[:], self._bands.high[:] = bands.low, bands.high
        self._repeater.state.admittance[:] = attempt.state.admittance
        self._repeater.state.two_ports[:] = attempt.state.two_ports


def _resting_bands(attempt: StartAttempt) -> Bands | None:
    assert attempt.border is not None
    loop, *others = attempt.border.loops
    return None if others else loop.resting_bands(lambda k: attempt.probe(loop, k))
