"""The steps of a series on a feeder."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.feeder_tables import FEEDER_TABLES, branch_mva
from ciflow.adapters.results.solutions import Part
from ciflow.adapters.results.tables import node_index
from ciflow.adapters.results.violations import Judge, feeder_judge
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.compiled.simd import LANES
from ciflow.multiphase.flows import at_nodes, judged_magnitudes
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.states import FeederStates
from ciflow.studies.batches.chunk import Controlled
from ciflow.studies.batches.row_states import NUMBERS_AT_A_TIME

_UNCONTROLLED = Controlled([])


class FeederBatchResult(BatchResult):
    """`voltage` has a column for each of the `nodes`. Flows are those of all phases together."""

    _layouts = FEEDER_TABLES

    @property
    def nodes(self) -> Any:
        """The pandas index that names the columns of `voltage`."""
        return node_index(self._grid)

    @property
    def unbalance_percent(self) -> Floats:
        """The negative sequence over the positive, [row, bus]; NaN without three phases."""
        return np.asarray(self.table("bus", "unbalance_percent"))

    def _states(self, part: Part, grid: Feeder) -> Iterator[tuple[slice, FeederStates]]:
        """Rows in which the controls stand alike go together."""
        height, start = max(LANES, NUMBERS_AT_A_TIME // len(grid.primitives.node)), 0
        by_row = (part.chunk.controlled.get(row, _UNCONTROLLED) for row in range(len(part.at)))
        for (positions, latched), rows in groupby(by_row, _standing):
            stop = start + len(list(rows))
            for first in range(start, stop, height):
                span = slice(first, min(first + height, stop))
                states = FeederStates(
                    grid,
                    voltage=part.chunk.voltage[span],
                    given=partial(part.rows.inputs.given, part.rows.values[span]),
                    positions=positions,
                    latched=np.array(latched, np.int64),
                    q_limited=self._solutions.q_limited,
                    stored_percent=_stored_percent(part, grid, span),
                )
                yield span, states
            start = stop

    def _source_positions(self) -> Ints:
        positions: Ints = self._grid.nodes.position
        return positions

    def _in_source_order(self, grid: Feeder, voltage: Complexes) -> Complexes:
        return at_nodes(grid, voltage)

    def _judge(self, grid: Feeder) -> Judge:
        return feeder_judge(grid)

    def _judged(self, states: FeederStates) -> Floats:
        return judged_magnitudes(states.feeder, states.voltage)

    def _mva(self, states: FeederStates) -> Complexes:
        return branch_mva(states)

    def _loadings(self, states: FeederStates) -> Floats:
        return states.branch_flows.loading_percent

    def _magnitudes(self) -> Floats:
        judged = np.full(self.voltage.shape, np.nan)
        for part, grid in self._solutions.grids():
            judged[part.at] = judged_magnitudes(grid, part.chunk.voltage)
        return judged


def _standing(controlled: Controlled) -> tuple[list[float], list[int]]:
    return [setting.setting for setting in controlled.each_setting()], controlled.latched.tolist()


def _stored_percent(part: Part, grid: Feeder, span: slice) -> Floats | None:
    """At the end of each step."""
    dispatcher = part.rows.inputs.dispatcher
    if dispatcher is None or grid.stored_percent is None:
        return None
    stored = np.tile(grid.stored_percent, (span.stop - span.start, 1))
    stored[:, dispatcher.elements] = dispatcher.stored_percent(part.rows.values[span])
    return stored
