"""The steps of a series on a feeder."""

from typing import Any

import numpy as np

from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.feeder_tables import FEEDER_TABLES
from ciflow.adapters.results.tables import node_index
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.multiphase.flows import at_nodes
from ciflow.multiphase.model.feeder import Feeder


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

    def _in_source_order(self, grid: Feeder, voltage: Complexes) -> Complexes:
        return at_nodes(grid, voltage)
