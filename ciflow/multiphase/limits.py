"""A feeder's limits: the loading of each branch, and the voltage of each node."""

import numpy as np

from ciflow.compiled.arrays import Array, Floats
from ciflow.grid.labels import Elements
from ciflow.multiphase.flows import monitored_magnitudes
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.states import FeederStates
from ciflow.studies.limits import Limits


def node_names(feeder: Feeder) -> Array:
    """As "650.1"; for a net, as "7.a"."""
    ids, nodes = feeder.labels.bus.tables[0].ids, feeder.nodes
    pairs = zip(ids[nodes.bus].tolist(), nodes.number.tolist(), strict=True)
    return np.array([f"{bus}.{'abc'[k - 1] if nodes.lettered else k}" for bus, k in pairs], object)


class FeederLimits(Limits):
    def _source_limits(self) -> tuple[Floats, Floats]:
        feeder, branches = self.grid, self.grid.labels.branch
        nodes = Elements(kind="node", ids=node_names(feeder), position=feeder.nodes.position)
        self.tables = *branches.tables, nodes
        return feeder.max_loading[branches.position], feeder.voltage_limits[:, feeder.nodes.bus]

    def values(self, states: FeederStates, loadings: Floats | None = None) -> Floats:
        loadings = states.loadings() if loadings is None else loadings
        return np.hstack((loadings, monitored_magnitudes(self.grid, states.voltage)))
