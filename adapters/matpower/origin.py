"""What a profile or an outage can change of a case."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints
from ciflow.errors import CaseError
from ciflow.grid.elements import SLACK
from ciflow.grid.labels import Elements
from ciflow.grid.network import Network
from ciflow.grid.origin import Cells, OperatingLimits, Origin
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import V_SET, Inputs, P, Q
from ciflow.studies.rows.input_map import demands_of

# The names of a net's columns, of MATPOWER's, and of the file's.
STATUS, RATIO, SHIFT = "in_service", "ratio", "shift_degree"
_COLUMNS = (
    dict.fromkeys((STATUS, "status", "br_status", "gen_status", "stat"), STATUS)
    | dict.fromkeys((RATIO, "tap"), RATIO)
    | dict.fromkeys((SHIFT, "shift", "angle"), SHIFT)
)


# What an outage can take out at a bus, by that bus's number.
AT_BUSES = "load", "shunt"
_INJECTIONS = {
    ("load", "p_mw"): P,
    ("load", "q_mvar"): Q,
    ("gen", "p_mw"): P,
    ("gen", "vm_pu"): V_SET,
}


class BusParts(NamedTuple):
    """The loads or the shunts that a file lists one by one, and the network sums at each bus."""

    bus: Ints
    ids: list[str]
    power_mva: Complexes  # At 1 pu; 0 if it is out of service.

    def at(self, bus: int) -> dict[str, complex]:
        found: dict[str, complex] = {}
        for row in np.flatnonzero(self.bus == bus).tolist():
            id_ = self.ids[row].upper()
            found[id_] = found.get(id_, 0) + complex(self.power_mva[row])
        return found


class CaseOrigin(Origin):
    """A branch's status, ratio and shift, and a unit's status. The network itself has those."""

    ignores_dclines = False
    outage_ratings = "A"
    # [2, branch]: ratings B and C in percent of A, and [2, bus] the voltages' band in an emergency.
    other_ratings: Floats
    emergency_voltages: Floats | None = None
    # What PSS/E's lists select by: each bus's zone and owner, and LOAD, SHUNT and SWSHUNT by id.
    zone: Floats | None = None
    owner: Floats | None = None
    bus_parts: dict[str, BusParts] | None = None

    def limits(self, grid: Network, ratings: str) -> OperatingLimits:
        normal = super().limits(grid, "A")
        if ratings == "A":
            return normal
        own, band = self.other_ratings[int(ratings == "C")], self.emergency_voltages
        return OperatingLimits(
            max_loading=np.where(np.isfinite(own) & (own > 0), own, normal.max_loading),
            voltage=normal.voltage
            if band is None
            else np.where(np.isnan(band), normal.voltage, band),
        )

    def loaded_with(self, option: str) -> object:
        return False if option == "dclines" and self.ignores_dclines else NotImplemented

    def elements(self, grid: Network, table: str, column: str) -> Elements:
        tables = {t.kind: t for t in (*grid.labels.branch.tables, *grid.labels.gen.tables)}
        if table not in tables:
            raise CaseError(
                f"this source takes no profile of {table}.{column}, but of load's p_mw and q_mvar, "
                f"and of columns of {', '.join(tables)}"
            )
        is_unit, meant = _is_unit(grid, table), _COLUMNS.get(column.lower())
        if meant is None or (is_unit and meant != STATUS):
            known = f"p_mw, vm_pu and {STATUS}" if is_unit else f"{STATUS}, {RATIO} and {SHIFT}"
            raise CaseError(
                f"a {table} of this source takes no profile of {column}, but of {known}"
            )
        return tables[table]

    def values(self, grid: Network, table: str, column: str) -> Array:
        at, meant = self.elements(grid, table, column).position, _COLUMNS[column.lower()]
        if meant == STATUS:
            return (grid.gens if _is_unit(grid, table) else grid.branches).in_service[at]
        if meant == SHIFT:
            return np.degrees(grid.branches.shift[at])
        return grid.branches.ratio[at] / self.branch_ratio(grid, at, np.ones(len(at)))

    def varied(self, grid: Network, cells: Sequence[Cells]) -> Network:
        injections = [each for each in cells if (each.table, each.column) in _INJECTIONS]
        others = [each for each in cells if (each.table, each.column) not in _INJECTIONS]
        for each in (own for own in others if own.table in AT_BUSES):
            grid = _with_shunts(grid, each) if each.table == "shunt" else _without_loads(grid, each)
        grid = self._switched(grid, [each for each in others if each.table not in AT_BUSES])
        for each in injections:  # Last, since only what is in service takes a value.
            grid = _with_injections(grid, each)
        grid.check()
        return grid

    def _switched(self, grid: Network, cells: Sequence[Cells]) -> Network:
        branches, on = grid.branches, grid.gens.in_service.copy()
        closed = branches.in_service.copy()
        ratio = branches.ratio.copy()
        shift = branches.shift.copy()
        for each in cells:
            own = self.elements(grid, each.table, each.column)
            column = _COLUMNS[each.column.lower()]
            at, values = own.position[each.rows], _numbers(own, each)
            self.refuse_unfollowed(grid, column, at, values, _is_unit(grid, each.table))
            if _is_unit(grid, each.table):
                on[at[at >= 0]] = values[at >= 0] > 0
            elif column == STATUS:
                closed[at] = values != 0
            elif column == RATIO:
                ratio[at] = self.branch_ratio(grid, at, values)
            else:
                shift[at] = np.radians(values)
        return grid.changed(
            buses={"kind": self.kinds(grid, on)},
            branches={
                "in_service": closed,
                "ratio": ratio,
                "shift": shift,
                "charging": _charging(grid, ratio),
            },
            gens={"in_service": on, "slack_share": self.slack_shares(grid, on)},
        )

    def branch_ratio(self, grid: Network, branches: Ints, values: Floats) -> Floats:
        return np.where(values == 0, 1.0, values)

    def kinds(self, grid: Network, on: Bools) -> Ints:
        return grid.buses.kind

    def slack_shares(self, grid: Network, on: Bools) -> Floats:
        return slack_shares(grid.gens.bus, on, grid.buses.kind)

    def refuse_unfollowed(
        self, grid: Network, column: str, elements: Ints, values: Floats, of_units: bool
    ) -> None:
        """For a source in which such a change has further effects."""


def slack_shares(bus: Ints, on: Bools, kind: Ints) -> Floats:
    """A slack bus's balance falls to its first unit in service."""
    at_slack, share = np.flatnonzero(on & (kind[bus] == SLACK)), np.zeros(len(bus))
    share[at_slack[np.unique(bus[at_slack], return_index=True)[1]]] = 1.0
    return share


def _with_injections(grid: Network, cells: Cells) -> Network:
    is_gen, count = cells.table == "gen", len(cells.rows)
    inputs = Inputs(
        is_gen=np.full(count, is_gen),
        element=(grid.labels.gen if is_gen else grid.labels.bus).position[cells.rows],
        quantity=np.full(count, _INJECTIONS[cells.table, cells.column]),
    )
    return Applier(grid, inputs).network_at(cells.values)


def _with_shunts(grid: Network, cells: Cells) -> Network:
    shunt = grid.buses.shunt.copy()
    part = {"p_mw": shunt.real, "q_mvar": shunt.imag, STATUS: shunt}[cells.column]
    part[cells.rows] = cells.values / grid.base_mva
    return grid.changed(buses={"shunt": shunt})


def _without_loads(grid: Network, cells: Cells) -> Network:
    factor = (demands := demands_of(grid)).factor.copy()
    factor[cells.rows] = 0
    return grid.with_demands(replace(demands, factor=factor))


def percent_of_first(ratings: Floats) -> Floats:
    with np.errstate(all="ignore"):
        percent: Floats = 100 * ratings[1:] / ratings[0]
    return percent


def _is_unit(grid: Network, table: str) -> bool:
    return any(each.kind == table for each in grid.labels.gen.tables)


def _numbers(table: Elements, cells: Cells) -> Floats:
    is_number = np.isfinite(cells.values) if cells.values.dtype != object else cells.rows < 0
    for row in cells.rows[~is_number][:1].tolist():
        raise CaseError(f"{table.describe(row)}: its {cells.column} is NaN, or no number")
    return cells.values


def _charging(grid: Network, ratio: Floats) -> Array:
    """The engine has all of it behind the ratio, also what lies outside the tap."""
    charging = grid.branches.charging.copy()
    if grid.taps and grid.taps.magnetising is not None:
        charging[0] += grid.taps.magnetising * (ratio**2 - grid.branches.ratio**2)
    return charging
