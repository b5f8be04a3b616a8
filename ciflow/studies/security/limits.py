"""A grid's limits as a planner's `Monitoring` has them."""

from typing import Any

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.grid.labels import Elements
from ciflow.grid.network import Network
from ciflow.studies.limits import NetworkLimits
from ciflow.studies.monitoring import Monitoring
from ciflow.studies.options import StudyOptions

INTERFACE_FLOW, VOLTAGE_CHANGE, LOAD_LOST = "interface flow", "voltage change", "load lost"


class MonitoredLimits(NetworkLimits):
    """After the buses come the interfaces, the changes of voltage, and the load that is lost.

    The last two mean something only after `compare`.
    """

    def __init__(self, grid: Network, ratings: str, monitoring: Monitoring) -> None:
        self.monitoring, rows, change = monitoring, grid.labels.branch, monitoring.voltage_change
        self._members = [
            [rows.key_at(k) for k in rows.position[each.branches].tolist()]
            for each in monitoring.interfaces
        ]
        self._changing = np.flatnonzero([] if change is None else np.isfinite(change).any(axis=0))
        super().__init__(grid, ratings)

    def _read(self, grid: Any) -> None:
        super()._read(grid)
        asked, buses = self.monitoring, slice(self.branches, None)
        self._own = len(self.low)
        self._is_ignored: Bools = np.zeros(self._own, bool)
        if asked.branches is not None:
            chosen = asked.branches[self._branch_rows]
            self._is_ignored[: self.branches] = True
            self._is_ignored[: len(chosen)] = ~chosen
        if (band := asked.voltage) is not None:
            count = band.shape[1]
            self.low[buses][:count], self.high[buses][:count] = band
            self._is_ignored[buses][:count] = np.isinf(band).all(axis=0)
        flows = np.array([each.limit_mw for each in asked.interfaces], float)
        change = np.empty((2, 0)) if asked.voltage_change is None else asked.voltage_change
        drop, rise = change[:, self._changing]
        lost = np.array([] if asked.max_load_lost_mw is None else [asked.max_load_lost_mw], float)
        self.low = np.concatenate((self.low, -flows, -drop, np.full(len(lost), -np.inf)))
        self.high = np.concatenate((self.high, flows, rise, lost))
        counts = len(flows), len(drop), len(lost)
        self._more_kinds = np.array([INTERFACE_FLOW, VOLTAGE_CHANGE, LOAD_LOST]).repeat(counts)
        bus_ids = np.concatenate([table.ids for table in grid.labels.bus.tables])
        more = {
            "interface": np.array([each.name for each in asked.interfaces], object),
            "bus": bus_ids[self._changing],
            "load": np.full(len(lost), "all", object),
        }
        named = (
            Elements(kind=kind, ids=ids, position=np.arange(len(ids)))
            for kind, ids in more.items()
            if len(ids)
        )
        self.tables = *self.tables, *named

    def judged_branches(self) -> Bools:
        is_judged = super().judged_branches()
        return is_judged & ~self._is_ignored[: len(is_judged)]

    def values(self, states: Any, loadings: Floats | None = None) -> Floats:
        values = np.full((len(states), len(self.low)), np.nan)
        values[:, : self._own] = np.where(
            self._is_ignored, np.nan, super().values(states, loadings)
        )
        if self._members:
            rows, mw = self.grid.labels.branch, np.nan_to_num(states.flows().real)
            for k, interface in enumerate(self.monitoring.interfaces):
                members = zip(self._members[k], interface.ends.tolist(), strict=True)
                flows = (mw[end, :, rows.find(key)] for key, end in members if key in rows)
                values[:, self._own + k] = self.grid.base_mva * sum(flows)
        if len(self._changing):  # Their voltages, until `compare` makes changes of them.
            vm = np.abs(self.grid.labels.bus.gather(states.voltage, np.nan))
            values[:, self._columns(VOLTAGE_CHANGE)] = vm[:, self._changing]
        return values

    def compare(self, values: Floats, base: Floats, load_lost_mw: Floats) -> None:
        changes = self._columns(VOLTAGE_CHANGE)
        values[:, changes] -= base[:, changes]
        values[:, self._columns(LOAD_LOST)] = load_lost_mw[:, None]

    def as_reference(self, base: Floats) -> Floats:
        reference = base.copy()
        reference[:, self._columns(VOLTAGE_CHANGE)] = reference[:, self._columns(LOAD_LOST)] = 0.0
        return reference

    def _columns(self, kind: str) -> Ints:
        return self._own + np.flatnonzero(self._more_kinds == kind)

    def kinds(self, monitored: Ints, is_low: Bools) -> Array:
        kinds, is_more = super().kinds(monitored, is_low), monitored >= self._own
        kinds[is_more] = self._more_kinds[monitored[is_more] - self._own]
        return kinds

    def margins(self, options: StudyOptions) -> Floats:
        margins, flows = super().margins(options), self._columns(INTERFACE_FLOW)
        margins[flows] = np.nan_to_num(options.margin_percent / 100 * self.high[flows], posinf=0.0)
        return margins
