"""Loads, and the fictitious injections that state estimators leave at buses."""

import numpy as np

from ciflow.adapters.powsybl.tables import BASE_MVA, Snapshot
from ciflow.adapters.powsybl.topology import Topology
from ciflow.grid.elements import Demands
from ciflow.grid.labels import Rows


def loads(snapshot: Snapshot, topology: Topology) -> Demands:
    table, buses = snapshot["load"], snapshot["bus"]
    at_buses = np.nan_to_num(buses["fictitious_p0"] + 1j * buses["fictitious_q0"])
    rows = np.flatnonzero(at_buses)
    fictitious = buses.take(rows).elements(first=len(table))._replace(kind="fictitious_load")
    position, count = topology.position[rows], len(table) + len(rows)
    return Demands(
        rows=Rows((table.elements(), fictitious), "load"),
        bus=np.append(topology.bus("load"), position.clip(0)),
        power=np.append(table["p0"] + 1j * table["q0"], at_buses[rows]) / BASE_MVA,
        factor=np.append(topology.attached("load"), position >= 0).astype(float),
        zip_share=np.empty((0, 2), np.complex128),
        q_min=np.full(count, -np.inf),
        q_max=np.full(count, np.inf),
        generates=np.zeros(count, bool),
    )
