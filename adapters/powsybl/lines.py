"""Lines; boundary lines, which end at a border; and tie lines, which are two of those."""

import numpy as np

from ciflow.adapters.powsybl.branch_table import BranchTable
from ciflow.adapters.powsybl.tables import Snapshot
from ciflow.adapters.powsybl.topology import Topology
from ciflow.compiled.arrays import Ints


def lines(snapshot: Snapshot, topology: Topology) -> BranchTable:
    table = snapshot["line"]
    impedance, kv = table["r"] + 1j * table["x"], np.array((table["kv1"], table["kv2"]))
    is_link = impedance == 0  # It joins the voltages in per unit, and has no shunts.
    return BranchTable(
        table=table,
        ends=np.array([topology.bus("line", side) for side in "12"]),
        bus_rows=np.array((table["bus1"], table["bus2"])),
        kv=kv,
        in_service=topology.attached("line", "1") | topology.attached("line", "2"),
        impedance=impedance,
        ground=np.array([table[f"g{side}"] + 1j * table[f"b{side}"] for side in "12"]) * ~is_link,
        rho=np.where(is_link, kv[1] / kv[0], 1.0),
    )


def halves_of(snapshot: Snapshot) -> Ints:
    """[side, tie line]: rows of the boundary lines."""
    ties, halves = snapshot["tie_line"], snapshot["boundary_line"]
    return np.array([halves.rows(ties[f"boundary_line{side}_id"]) for side in "12"])


def tie_lines(snapshot: Snapshot, topology: Topology) -> BranchTable:
    table, halves = snapshot["boundary_line"], halves_of(snapshot)
    return BranchTable(
        table=snapshot["tie_line"],
        ends=topology.bus("boundary_line")[halves],
        bus_rows=table["bus"][halves],
        kv=table["kv"][halves],
        in_service=np.logical_or.reduce(topology.attached("boundary_line")[halves]),
        impedance=(table["r"] + 1j * table["x"])[halves].sum(axis=0),
        ground=(table["g"] + 1j * table["b"])[halves],
    )


def boundary_lines(snapshot: Snapshot, topology: Topology) -> BranchTable:
    """Those without a partner. The whole shunt is on the grid's side."""
    is_single = ~snapshot["boundary_line"]["paired"]
    table = snapshot["boundary_line"].take(is_single)
    return BranchTable(
        table=table,
        ends=np.array(
            (topology.bus("boundary_line")[is_single], topology.add_inner_buses(table["kv"]))
        ),
        bus_rows=np.array((table["bus"], np.full(len(table), -1))),
        kv=np.array((table["kv"], table["kv"])),
        in_service=topology.attached("boundary_line")[is_single],
        impedance=table["r"] + 1j * table["x"],
        ground=np.outer((1, 0), table["g"] + 1j * table["b"]),
    )
