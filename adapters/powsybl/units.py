"""All that gives a stated power or holds a voltage, in MW, Mvar and kV, counted as generation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ciflow.adapters.powsybl.branch_table import BranchTable
from ciflow.adapters.powsybl.tables import SIDES, Snapshot, Table
from ciflow.adapters.powsybl.topology import Topology
from ciflow.compiled.arrays import Array, Bools, Floats, Ints

OWN_BUS, NO_BUS = -2, -1
# As in pypowsybl's load flow.
_STARTED_MW, _MOST_PLAUSIBLE_MW, _USUAL_DROOP = 0.01, 10_000.0, 4.0


class UnitTable(NamedTuple):
    """`regulated` is the buses' row at the element `regulated_id`. `weight` shares a slack."""

    table: Table
    bus: Ints
    bus_rows: Ints
    in_service: Bools
    p: Floats | float = 0.0
    q: Floats | float = 0.0
    q_min: Floats | float = -np.inf
    q_max: Floats | float = np.inf
    p_min: Floats | float = 0.0
    p_max: Floats | float = 0.0
    regulates: Bools | bool = False
    is_stopped: Bools | bool = False
    target_kv: Floats | float = np.nan
    regulated: Ints | int = OWN_BUS
    regulated_id: Array | str = ""
    q_percent: Floats | float = np.nan
    weight: Floats | float = 0.0
    lowest_target: Floats | float = 0.0
    highest_target: Floats | float = 0.0


def at_terminals(snapshot: Snapshot, topology: Topology, kind: str) -> UnitTable:
    """With its Q and the Q limits, where it has those columns."""
    table = snapshot[kind]
    low, high = (table.columns.get(name, np.nan) for name in ("min_q", "max_q"))
    return UnitTable(
        table=table,
        bus=topology.bus(kind),
        bus_rows=table["bus"],
        in_service=topology.attached(kind),
        q=np.nan_to_num(table.columns.get("target_q", 0.0)),
        regulated_id=table.columns.get("regulated_element_id", ""),
        q_min=np.where(low > -1e30, low, -np.inf),  # Java's largest number stands for none.
        q_max=np.where(high < 1e30, high, np.inf),
    )


def regulated_rows(snapshot: Snapshot, table: Table) -> Ints:
    is_own = (table["regulated_element_id"] == table.ids) | (
        (table["regulated_bus_id"] == table["bus_id"]) & (table["bus"] >= 0)
    )
    return np.where(is_own, OWN_BUS, snapshot["bus"].rows(table["regulated_bus_id"]))


def generators(snapshot: Snapshot, topology: Topology) -> UnitTable:
    table, units = snapshot["gen"], _dispatched(snapshot, topology, "gen")
    percent = snapshot["coordinatedReactiveControl"].of(table, "q_percent", np.nan)
    return units._replace(
        regulates=table["voltage_regulator_on"],
        is_stopped=units.is_stopped & ~table["condenser"] & ~table["fictitious"],
        target_kv=table["target_v"],
        regulated=regulated_rows(snapshot, table),
        q_percent=np.where(percent == 0, np.nan, percent),
    )


def batteries(snapshot: Snapshot, topology: Topology) -> UnitTable:
    table, control = snapshot["battery"], snapshot["voltageRegulation"]
    named = control.of(table, "regulated_element_id", np.array("", object))
    regulated = np.where((named == table.ids) | (named == ""), OWN_BUS, NO_BUS)
    for kind in (kind for kind, sides in SIDES.items() if len(sides) == 1):
        rows = snapshot[kind].rows(named)
        is_named = (rows >= 0) & (regulated == NO_BUS)
        regulated[is_named] = snapshot[kind]["bus"][rows[is_named]]
    return _dispatched(snapshot, topology, "battery")._replace(
        regulates=control.of(table, "voltage_regulator_on", False),
        target_kv=control.of(table, "target_v", np.nan),
        regulated=regulated,
        regulated_id=named,
    )


def _dispatched(snapshot: Snapshot, topology: Topology, kind: str) -> UnitTable:
    """A distributed slack goes by the largest P over the droop."""
    table, control = snapshot[kind], snapshot["activePowerControl"]
    p, low, high = table["target_p"], table["min_p"], table["max_p"]

    def stated(column: str, default: Array | float) -> Floats:
        own = control.of(table, column, np.nan)
        return np.where(np.isnan(own), default, own)

    droop = stated("droop", _USUAL_DROOP)
    takes_part = (
        control.of(table, "participate", True) & (droop != 0) & (high <= _MOST_PLAUSIBLE_MW)
    )
    return at_terminals(snapshot, topology, kind)._replace(
        p=p,
        p_min=np.where(low > -1e30, low, -np.inf),
        p_max=np.where(high < 1e30, high, np.inf),
        is_stopped=(np.abs(p) < _STARTED_MW) & (low > _STARTED_MW),
        weight=np.where(takes_part, high, 0.0) / np.where(takes_part, droop, 1.0),
        lowest_target=stated("min_target_p", low),
        highest_target=stated("max_target_p", high),
    )


def compensators(snapshot: Snapshot, topology: Topology) -> UnitTable:
    """Their limits are susceptances, here in Mvar at the nominal voltage."""
    table, units = snapshot["svc"], at_terminals(snapshot, topology, "svc")
    is_on, mode = table["regulating"], table["regulation_mode"]
    waits = snapshot["standbyAutomaton"].of(table, "standby", False)
    return units._replace(
        q=np.where(is_on & (mode == "REACTIVE_POWER"), 0.0 - units.q, 0.0),
        q_min=table["b_min"] * table["kv"] ** 2,
        q_max=table["b_max"] * table["kv"] ** 2,
        regulates=is_on & (mode == "VOLTAGE") & ~waits,
        target_kv=table["target_v"],
        regulated=regulated_rows(snapshot, table),
    )


def boundary_injections(snapshot: Snapshot, lines: BranchTable) -> UnitTable:
    """What comes in at the far end of each. As a unit, an export that is lost is no lost load."""
    table, generation = lines.table, snapshot["boundary_generation"]
    p, q = (np.nan_to_num(generation.of(table, name, 0.0)) for name in ("target_p", "target_q"))
    return UnitTable(
        table=replace(table, kind="boundary_injection"),
        bus=lines.ends[1],
        bus_rows=lines.bus_rows[1],
        in_service=lines.in_service,
        p=p - table["p0"],
        q=q - table["q0"],
        regulates=generation.of(table, "voltage_regulator_on", False),
        is_stopped=(np.abs(p) < _STARTED_MW) & (generation.of(table, "min_p", 0.0) > _STARTED_MW),
        target_kv=generation.of(table, "target_v", np.nan),
    )
