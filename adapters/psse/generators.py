"""Machines, and the plants that hold the voltage of another bus."""

import numpy as np

from ciflow.adapters.psse.buses import BusTable, pairs
from ciflow.adapters.psse.origin import FileOrigin
from ciflow.adapters.psse.records import GridFile
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.controls.remote_voltage import PlantVoltage
from ciflow.errors import warn
from ciflow.grid.elements import PQ, PV, SLACK, Generators
from ciflow.grid.labels import Elements, Rows, listing

_BY_POWER_FACTOR, _FIXED_Q = 2, 3


class Machines:
    """The machines of a bus are one plant, whose last machine in service says what it holds."""

    def __init__(self, file: GridFile, buses: BusTable) -> None:
        self._buses, self._records, self._base = buses, file["generator"], file.base_mva
        records = self._records
        self.bus = buses.find(records, "ibus")
        self.ids = buses.element_ids("gen", [self.bus], records.texts("machid", "1"))
        self.rows = Rows(
            (Elements(kind="gen", ids=self.ids, position=np.arange(len(records))),), "gen"
        )
        self.on: Bools = records.in_service()
        if len(idle := self.ids[self.on & (buses.kind[self.bus] == PQ)]):
            warn(f"gen {listing(idle, len(idle))}: its bus is of type 1, so it is left out")
        self.on &= buses.kind[self.bus] != PQ
        self._power, self._mode = pairs(records, "pg", "qg"), records.codes("wmod", 0)
        self._low, self._high = self._q_limits()
        last = np.zeros(buses.size, np.int64)
        np.maximum.at(last, self.bus[self.on], np.flatnonzero(self.on))
        self._leader = np.where(self.on, last[self.bus], np.arange(len(records)))
        self._v_set = records.numbers("vs", 1.0)[self._leader]

    def _q_limits(self) -> tuple[Floats, Floats]:
        """A wind machine's may follow from its power factor, whose sign is that of a fixed Q."""
        records, mode = self._records, self._mode
        factor, is_derived = (
            records.numbers("wpf", 1.0),
            np.isin(mode, (_BY_POWER_FACTOR, _FIXED_Q)),
        )
        records.refuse(
            is_derived & ((factor == 0) | (abs(factor) > 1)), "wpf", "is no power factor"
        )
        factor = np.where(is_derived, factor, 1.0)
        q = self._power.real * np.sqrt(1 - factor**2) / factor
        self._power.imag[mode == _FIXED_Q] = q[mode == _FIXED_Q]
        cases = mode == _BY_POWER_FACTOR, mode == _FIXED_Q
        low = np.select(cases, (-abs(q), q), records.numbers("qb", -9999.0))
        return low, np.select(cases, (abs(q), q), records.numbers("qt", 9999.0))

    def kinds(self) -> Ints:
        """A bus whose machines all give a fixed Q holds no voltage."""
        kind, holds = self._buses.kind.copy(), np.zeros(self._buses.size, bool)
        holds[self.bus[self.on & (self._mode != _FIXED_Q)]] = True
        kind[(kind == PV) & ~holds] = PQ
        return kind

    def regulation(self, kind: Ints, node: Ints) -> tuple[list[PlantVoltage], Ints]:
        """The controls of the plants that hold other buses, and all nodes whose voltage is held.

        Buses that lines without impedance join have one `node`, and so one set-point.
        """
        asked = self._buses.find(self._records, "ireg", optional=True)[self._leader]
        has_slack = np.isin(node, node[self.bus[self.on & (kind[self.bus] == SLACK)]])
        # A plant holds its own voltage if it, or the bus that it names, is a slack or is isolated.
        is_remote = (asked >= 0) & (kind[asked] <= PV) & ~has_slack[asked] & ~has_slack[self.bus]
        target = np.where(is_remote, asked, self.bus)
        holders = np.flatnonzero(self.on & np.isin(kind[self.bus], (PV, SLACK)))
        groups: dict[int, list[int]] = {}
        for k in holders[np.argsort(kind[self.bus[holders]] != SLACK, kind="stable")].tolist():
            groups.setdefault(int(node[target[k]]), []).append(k)
        controls, overruled = [], list[str]()
        for held, group in groups.items():
            if (self._v_set[group] != self._v_set[group[0]]).any():
                overruled += list(self.ids[group][self._v_set[group] != self._v_set[group[0]]])
                self._v_set[group] = self._v_set[group[0]]
            if any(node[self.bus[k]] != held for k in group):
                controls.append(self._remote_control(group, int(target[group[0]])))
        if overruled:
            cause = "another plant holds the same voltage, and its set-point counts"
            warn(f"gen {listing(overruled, len(overruled))}: {cause}")
        return controls, np.array(list(groups), np.int64)

    def _remote_control(self, group: list[int], target: int) -> PlantVoltage:
        """Plants share by RMPCT, and the machines of one by their ranges."""
        percent = self._records.numbers("rmpct", 100.0)[self._leader[group]]
        ranges = np.maximum(self._high[group] - self._low[group], 1e-6)
        shares = (
            np.maximum(percent, 1e-6)
            * ranges
            / np.bincount(self.bus[group], ranges)[self.bus[group]]
        )
        control = PlantVoltage(
            self.ids[group].tolist(),
            bus=int(self._buses.ids[target]),
            vm_pu=float(self._v_set[group[0]]),
            shares=shares.tolist(),
        )
        # This is now only a start, and what the plant holds if its control is idle.
        stored = self._buses.vm[self.bus[group]]
        self._v_set[group] = np.where(stored > 0, stored, 1.0)
        return control

    def origin(self, is_corrected: Bools) -> FileOrigin:
        asked = self._buses.find(self._records, "ireg", optional=True)
        return FileOrigin(
            stated_kind=self._buses.kind[self.bus],
            holds=self._mode != _FIXED_Q,
            is_remote=(asked >= 0) & (asked != self.bus),
            rating=self._rating(),
            is_corrected=is_corrected,
        )

    def _rating(self) -> Floats:
        rating = self._records.numbers("mbase", self._base)
        return np.where(rating > 0, rating, self._base)

    def table(self, kind: Ints) -> Generators:
        records, base = self._records, self._base
        p_min, p_max = (records.numbers(n, v) / base for n, v in (("pb", -9999.0), ("pt", 9999.0)))
        share = self._rating() * (self.on & (kind[self.bus] == SLACK))
        return Generators(
            bus=self.bus,
            power=self._power / base,
            v_set=self._v_set,
            q_min=self._low / base,
            q_max=self._high / base,
            p_min=p_min,
            p_max=p_max,
            in_service=self.on,
            slack_share=share,
            slack_weight=np.maximum(p_max, 0.0),
            scaling=np.ones(len(records)),
        )
