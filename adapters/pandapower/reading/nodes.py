"""From the net's buses to the engine's: closed switches without impedance fuse them."""

import numpy as np

from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Bools, Ints
from ciflow.compiled.jit import kernel
from ciflow.errors import CaseError

BUS, LINE, TRAFO, TRAFO3W = range(4)
SWITCHED = {"b": BUS, "l": LINE, "t": TRAFO, "t3": TRAFO3W}
# Of fused buses, pandapower keeps the one with a source, else with any of the others.
_SOURCES, _OTHERS = ("ext_grid", "gen"), ("load", "motor", "sgen", "shunt", "ward", "xward")
_SOURCE, _OTHER = 2, 1


class Nodes:
    """`node` is the engine's bus for each row of net.bus, and `kept` the row for each of those.

    `coupling` marks the switches that are branches: closed, between buses, with an impedance.
    """

    def __init__(self, tables: dict[str, Table]) -> None:
        if "bus" not in tables:
            raise CaseError("the net has no buses")
        self.table = bus = tables["bus"]
        self.on, self.kv = bus.flags("in_service", True), bus.numbers("vn_kv", positive=True)
        self.root = self.node = self.kept = np.arange(bus.size)
        self.coupling: Bools = np.empty(0, bool)
        if switch := tables.get("switch"):
            self.switched, self.closed = switch.codes("et", SWITCHED), switch.flags("closed", True)
            self._fuse(tables, switch)

    def rows(self, table: Table, column: str, used: Bools) -> Ints:
        return bus_rows(self.table, table, column, used)

    def _fuse(self, tables: dict[str, Table], switch: Table) -> None:
        self.coupling = joined = self.closed & (self.switched == BUS)
        if not np.count_nonzero(joined):
            return
        first, second = self.rows(switch, "bus", joined), self.rows(switch, "element", joined)
        joined = joined & self.on[first] & self.on[second]
        self.coupling = joined & (switch.optional("z_ohm") > 0)
        rank = np.zeros(len(self.on), np.int64)
        for value, names in ((_OTHER, _OTHERS), (_SOURCE, _SOURCES)):
            for table in filter(None, map(tables.get, names)):
                on = table.flags("in_service", True)
                rank[self.rows(table, "bus", on)[on]] = value
        self.root, self.node = np.arange(len(rank)), np.empty(len(rank), np.int64)
        self.kept = _fuse(first, second, joined & ~self.coupling, rank, self.root, self.node)


class DcNodes:
    """The rows of net.bus_dc. They follow the AC buses, both as rows and in the engine."""

    def __init__(self, table: Table, first_row: int, first_bus: int) -> None:
        self.table, self.first_row = table, first_row
        self.on, self.kv = table.flags("in_service", True), table.numbers("vn_kv", positive=True)
        self.buses = first_bus + np.arange(table.size)

    def locate(self, table: Table, column: str, used: Bools) -> tuple[Ints, Ints]:
        rows = bus_rows(self.table, table, column, used)
        return self.first_row + rows, self.buses[rows]


def bus_rows(buses: Table, table: Table, column: str, used: Bools) -> Ints:
    """The rows of the buses in a column. One that is not `used` may name any bus, or none."""
    rows = buses.rows_of(ids := table.references(column))
    if (missing := _first_missing(rows, used)) >= 0:
        named = f"{buses.name} {ids[missing]}, which is missing" if ids[missing] >= 0 else "blank"
        raise CaseError(f"{table.describe(missing)}: its {column} is {named}")
    return rows


@kernel
def _first_missing(rows: Ints, used: Bools) -> int:
    """Or -1. Those that are missing but not used become row 0."""
    for k in range(len(rows)):
        if rows[k] < 0 and used[k]:
            return k
        rows[k] = max(rows[k], 0)
    return -1


@kernel
def _fuse(first: Ints, second: Ints, fuses: Bools, rank: Ints, root: Ints, node: Ints) -> Ints:
    """Union-find: fill each row's root, and that one's number among the roots; return those."""
    for k in range(len(fuses)):
        one, other = first[k], second[k]
        while fuses[k] and (root[one] != one or root[other] != other):
            root[one], root[other] = root[root[one]], root[root[other]]
            one, other = root[one], root[other]
        if fuses[k] and rank[other] and rank[one] != _SOURCE:
            root[one] = other
        elif fuses[k]:
            root[other] = one
    kept, count = np.empty_like(root), 0
    for row in range(len(root)):
        if root[row] == row:
            node[row], kept[count], count = count, row, count + 1
    for row in range(len(root)):
        while root[root[row]] != root[row]:
            root[row] = root[root[row]]
        node[row] = node[root[row]]
    return kept[:count]
