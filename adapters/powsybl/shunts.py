"""Shunt compensators, by their sections."""

import numpy as np

from ciflow.adapters.powsybl.tables import BASE_MVA, Snapshot
from ciflow.adapters.powsybl.topology import Topology
from ciflow.compiled.arrays import Complexes, Ints, sum_at


def admittances(snapshot: Snapshot, rows: Ints, counts: Ints) -> Complexes:
    """In per unit, of these shunts with so many sections each."""
    shunts, linear, listed = snapshot["shunt"], snapshot["linear_section"], snapshot["section"]
    each = linear.of(shunts, "g_per_section", 0.0) + 1j * linear.of(shunts, "b_per_section", 0.0)
    siemens = np.nan_to_num(each)[rows] * counts
    # A section in that table has the sum of those up to it.
    owners, first = np.unique(shunts.rows(listed.ids), return_index=True)
    is_listed = np.isin(rows, owners) & (counts > 0)
    section = first[owners.searchsorted(rows[is_listed])] + counts[is_listed] - 1
    siemens[is_listed] = np.nan_to_num(listed["g"][section]) + 1j * listed["b"][section]
    return np.asarray(siemens * shunts["kv"][rows] ** 2 / BASE_MVA)


def shunts_at_buses(snapshot: Snapshot, topology: Topology) -> Complexes:
    shunts, svcs = snapshot["shunt"], snapshot["svc"]
    count = shunts["section_count"]
    shunts.refuse((count < 0) | (count > shunts["max_section_count"]), "it lacks so many sections")
    own = admittances(snapshot, np.arange(len(shunts)), count)
    # The fixed part of a compensator with a standby automaton.
    fixed = 1j * snapshot["standbyAutomaton"].of(svcs, "b0", 0.0) * svcs["kv"] ** 2 / BASE_MVA
    fixed *= svcs["regulating"] & (svcs["regulation_mode"] == "VOLTAGE")
    buses = np.append(topology.bus("shunt"), topology.bus("svc"))
    return sum_at(buses, np.append(own, fixed), len(topology))
