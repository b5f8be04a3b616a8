"""Which units hold which voltages, by the rules of pypowsybl's load flow."""

from collections.abc import Sequence

import numpy as np

from ciflow.adapters.powsybl.branch_table import joined, rows_of
from ciflow.adapters.powsybl.tables import BASE_MVA, Snapshot
from ciflow.adapters.powsybl.topology import Topology
from ciflow.adapters.powsybl.units import OWN_BUS, UnitTable
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.controls.remote_voltage import PlantVoltage
from ciflow.errors import warn
from ciflow.grid.capability import QCurves
from ciflow.grid.labels import listing

_LEAST_RANGE_MVAR, _MOST_RANGE_MVAR = 1.0, 10_000.0
_PLAUSIBLE_PU, _ANY_TARGET_UP_TO_KV = (0.8, 1.2), 20.0
_SAME_PU = 1e-9


def q_curves(snapshot: Snapshot, units: Sequence[UnitTable]) -> QCurves:
    points, ids = snapshot["curve_point"], np.concatenate([each.table.ids for each in units])
    number = {id_: unit for unit, id_ in enumerate(ids.tolist())}
    owner = np.array([number.get(id_, -1) for id_ in points.ids], np.int64)
    order = np.lexsort((points["p"], owner))[np.count_nonzero(owner < 0) :]
    unit, first = np.unique(owner[order], return_index=True)
    p, low, high = (points[column][order] / BASE_MVA for column in ("p", "min_q", "max_q"))
    return QCurves(unit=unit, ptr=np.append(first, len(order)), p=p, q_min=low, q_max=high)


class Regulation:
    """`area` and `node` give each bus the first that branches, or those without impedance, join."""

    def __init__(
        self,
        snapshot: Snapshot,
        topology: Topology,
        units: Sequence[UnitTable],
        area: Ints,
        node: Ints,
    ) -> None:
        self._units, self._rows, self._ids = units, rows_of(units, "gen"), snapshot["bus"].ids
        self.bus, self._on = joined(units, "bus"), joined(units, "in_service")
        self._regulated = regulated = joined(units, "regulated")
        self.target, named = (
            np.where(regulated == OWN_BUS, self.bus, -1),
            joined(units, "regulated_id"),
        )
        for unit in np.flatnonzero(regulated >= 0).tolist():
            self.target[unit] = topology.bus_of(named[unit], regulated[unit])
        kv = topology.kv[self.target]
        self.vm_pu = joined(units, "target_kv") / kv
        self.curves = q_curves(snapshot, units)
        self._range = self._widest_ranges()
        self.holds = joined(units, "regulates") & self._on
        is_plausible = (self.vm_pu >= _PLAUSIBLE_PU[0]) & (self.vm_pu <= _PLAUSIBLE_PU[1])
        is_plausible |= (kv <= _ANY_TARGET_UP_TO_KV) & (self.vm_pu > 0)
        is_apart = (self.target < 0) | (area[self.target] != area[self.bus])
        self._exclude(joined(units, "is_stopped"), "its target_p is 0, below its min_p")
        self._exclude(self._range < _LEAST_RANGE_MVAR, "its Q range is under 1 Mvar")
        self._exclude(is_apart, "the bus that it regulates is not connected to it")
        self._exclude(~is_plausible, "its target_v is outside 0.8 to 1.2 pu")
        self.is_overruled = self._follow_the_first(node)
        self.node, held = node, node[self.target[self.holds]]
        far = held[held != node[self.bus[self.holds]]]
        self.is_remote: Bools = self.holds & np.isin(node[self.target], far)

    def _widest_ranges(self) -> Floats:
        ranges = joined(self._units, "q_max") - joined(self._units, "q_min")
        if len(self.curves.unit):
            widths = (self.curves.q_max - self.curves.q_min) * BASE_MVA
            ranges[self.curves.unit] = np.maximum.reduceat(widths, self.curves.ptr[:-1])
        return ranges

    def _warn(self, chosen: Bools, text: str) -> None:
        if units := np.flatnonzero(chosen).tolist():
            warn(f"{listing((str(self._rows.describe(k)) for k in units), len(units))}: {text}")

    def _exclude(self, is_unable: Bools, cause: str) -> None:
        self._warn(self.holds & is_unable, f"{cause}, so it gives its target_q, as in pypowsybl")
        self.holds &= ~is_unable

    def _follow_the_first(self, node: Ints) -> Bools:
        """The first unit at a bus says which bus they hold, and the first to hold one at what."""
        holders, target, vm_pu = np.flatnonzero(self.holds), self.target.copy(), self.vm_pu.copy()
        leader = holders[_first_alike(self.bus[holders])]
        self.target[holders], self.vm_pu[holders] = target[leader], vm_pu[leader]
        self.vm_pu[holders] = self.vm_pu[holders[_first_alike(node[self.target[holders]])]]
        differs: Bools = self.holds & (
            (target != self.target) | (abs(vm_pu - self.vm_pu) > _SAME_PU)
        )
        self._warn(
            differs, "another unit at its bus, or on its target, has a set-point that counts"
        )
        return differs

    def plants(self) -> list[PlantVoltage]:
        groups: dict[int, list[int]] = {}
        for unit in np.flatnonzero(self.is_remote).tolist():
            groups.setdefault(int(self.node[self.target[unit]]), []).append(unit)
        at_bus: dict[int, list[int]] = {}
        for unit in np.flatnonzero(self._on & np.isin(self.bus, self.bus[self.is_remote])).tolist():
            at_bus.setdefault(int(self.bus[unit]), []).append(unit)
        percent, rows = joined(self._units, "q_percent"), joined(self._units, "bus_rows")
        rows = np.where(self._regulated == OWN_BUS, rows, self._regulated)
        ids = np.concatenate([each.table.ids for each in self._units])
        return [
            PlantVoltage(
                ids[group].tolist(),
                bus=self._ids[rows[group[0]]],
                vm_pu=float(self.vm_pu[group[0]]),
                shares=self._shares(group, at_bus, percent).tolist(),
                units=group,
                node=int(self.target[group[0]]),
            )
            for group in groups.values()
        ]

    def _shares(self, group: list[int], at_bus: dict[int, list[int]], percent: Floats) -> Floats:
        """Buses share by all their units' percentages, else ranges, else by their holders."""
        buses, own = np.unique(self.bus[group], return_inverse=True)
        members = [at_bus[bus] for bus in buses.tolist()]
        every = np.concatenate(members)
        ranges = self._range[every]
        if not np.isnan(percent[every]).any():
            key = np.array([percent[units].sum() for units in members])
        elif ((ranges >= _LEAST_RANGE_MVAR) & (ranges <= _MOST_RANGE_MVAR)).all():
            key = np.array([self._range[units].sum() for units in members])
        else:
            key = np.bincount(own)
        within = np.minimum(self._range[group], _MOST_RANGE_MVAR)
        return np.asarray(key[own] * within / np.bincount(own, within)[own])


def _first_alike(values: Ints) -> Ints:
    _, first, group = np.unique(values, return_index=True, return_inverse=True)
    return np.asarray(first[group])
