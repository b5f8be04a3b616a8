"""Machines, and the plants that hold the voltage of another bus."""

import numpy as np

from ciflow.adapters.matpower.origin import BusParts, percent_of_first
from ciflow.adapters.psse.buses import BusTable, pairs
from ciflow.adapters.psse.converters import converter_units
from ciflow.adapters.psse.origin import FileOrigin
from ciflow.adapters.psse.records import GridFile
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.controls.remote_voltage import PlantVoltage
from ciflow.errors import warn
from ciflow.grid.elements import PQ, PV, SLACK, Generators
from ciflow.grid.labels import Elements, Rows, listing

_BY_POWER_FACTOR, _FIXED_Q = 2, 3


class Machines:
    """The machines of a bus are one plant, whose last machine in service says what it holds.

    The converters follow them, as units that no table lists.
    """

    def __init__(self, file: GridFile, buses: BusTable) -> None:
        self._buses, self._base, self._listed = buses, file.base_mva, len(file["generator"])
        self._records = records = file["generator"].followed_by(converter_units(file, buses))
        self.bus, listed = buses.find(records, "ibus"), np.arange(self._listed)
        self.ids = buses.element_ids("gen", [self.bus], records.texts("machid", "1"))
        self.rows = Rows((Elements(kind="gen", ids=self.ids[listed], position=listed),), "gen")
        self.on: Bools = records.in_service()
        is_idle = self.on[listed] & (buses.kind[self.bus[listed]] == PQ)
        if len(idle := self.ids[listed][is_idle]):
            warn(f"gen {listing(idle, len(idle))}: its bus is of type 1, so it is left out")
        self.on[listed] &= ~is_idle
        self._power, self._mode = pairs(records, "pg", "qg"), records.codes("wmod", 0)
        self._low, self._high = self._q_limits()
        self._holds = (self._mode != _FIXED_Q) & ((self._low != self._high) | (not file.fixes_q))
        self._power.imag[~self._holds] = self._high[~self._holds]
        self._leader = self._leaders()
        asked = buses.find(records, "ireg", optional=True)
        self._asked, v_set = np.where(asked < 0, self.bus, asked), records.numbers("vs", 1.0)
        self._v_set = v_set[self._leader]
        differs = (v_set != self._v_set) | (self._asked != self._asked[self._leader])
        if len(others := self.ids[differs & self.on & self._holds]):
            cause = "its VS or IREG is not that of the last machine at its bus, which counts"
            warn(f"gen {listing(others, len(others))}: {cause}")

    def _leaders(self) -> Ints:
        """A machine goes before a converter, and one that can hold a voltage before any other."""
        count = len(self.bus)
        rank = np.arange(count) + count * ((np.arange(count) < self._listed) + 2 * self._holds)
        best = np.zeros(self._buses.size, np.int64)
        np.maximum.at(best, self.bus[self.on], rank[self.on])
        return np.where(self.on, best[self.bus] % max(count, 1), np.arange(count))

    def listed_at(self, bus: int) -> list[str]:
        """The ids of its machines in service."""
        own = slice(self._listed)
        return list(self.ids[own][self.on[own] & (self.bus[own] == bus)])

    def _q_limits(self) -> tuple[Floats, Floats]:
        """A wind machine's may follow from its power factor, whose sign is that of a fixed Q."""
        records, mode = self._records, self._mode
        factor = records.numbers("wpf", 1.0)
        is_derived = np.isin(mode, (_BY_POWER_FACTOR, _FIXED_Q))
        records.refuse(
            is_derived & ((factor == 0) | (abs(factor) > 1)), "wpf", "is no power factor"
        )
        factor = np.where(is_derived, factor, 1.0)
        q = self._power.real * np.sqrt(1 - factor**2) / factor
        cases = mode == _BY_POWER_FACTOR, mode == _FIXED_Q
        low = np.select(cases, (-abs(q), q), records.numbers("qb", -9999.0))
        return low, np.select(cases, (abs(q), q), records.numbers("qt", 9999.0))

    def kinds(self) -> Ints:
        """A bus whose machines all give a fixed Q holds no voltage."""
        kind, holds = self._buses.kind.copy(), np.zeros(self._buses.size, bool)
        holds[self.bus[self.on & self._holds]] = True
        return np.where(kind <= PV, np.where(holds, PV, PQ), kind)

    def regulation(self, kind: Ints, node: Ints) -> tuple[list[PlantVoltage], Ints]:
        """The controls of the plants that hold other buses, and all nodes whose voltage is held.

        Buses that lines without impedance join have one `node`, and so one set-point.
        """
        asked = self._asked[self._leader]
        has_slack = np.isin(node, node[self.bus[self.on & (kind[self.bus] == SLACK)]])
        # A plant holds its own voltage if it, or the bus that it names, is a slack or is isolated.
        is_remote = (kind[asked] <= PV) & ~has_slack[asked] & ~has_slack[self.bus]
        target = np.where(is_remote, asked, self.bus)
        holders = np.flatnonzero(self.on & np.isin(kind[self.bus], (PV, SLACK)))
        holders = holders[np.argsort(kind[self.bus[holders]] != SLACK, kind="stable")]
        held, first, group = np.unique(
            node[target[holders]], return_index=True, return_inverse=True
        )
        v_set = self._v_set[holders[first]][group]
        if len(overruled := self.ids[holders[v_set != self._v_set[holders]]]):
            cause = "another plant holds the same voltage, and its set-point counts"
            warn(f"gen {listing(overruled, len(overruled))}: {cause}")
        self._v_set[holders] = v_set
        is_far = np.bincount(group, node[self.bus[holders]] != held[group], len(held)) > 0
        groups: dict[int, list[int]] = {}
        for k, number in zip(holders.tolist(), group.tolist(), strict=True):
            if is_far[number]:
                groups.setdefault(number, []).append(k)
        shares = self._shares()
        return [
            self._remote_control(own, int(target[own[0]]), shares) for own in groups.values()
        ], held

    def _shares(self) -> Floats:
        """Plants share by RMPCT, and the machines of one by their ranges."""
        percent = np.maximum(self._records.numbers("rmpct", 100.0)[self._leader], 1e-6)
        ranges = np.maximum((self._high - self._low) * self.on, 1e-6)
        shares: Floats = percent * ranges / np.bincount(self.bus, ranges)[self.bus]
        return shares

    def _remote_control(self, group: list[int], target: int, shares: Floats) -> PlantVoltage:
        control = PlantVoltage(
            self.ids[group].tolist(),
            bus=int(self._buses.ids[target]),
            vm_pu=float(self._v_set[group[0]]),
            shares=shares[group].tolist(),
            units=group,
            node=target,
        )
        # This is now only a start, and what the plant holds if its control is idle.
        stored = self._buses.vm[self.bus[group]]
        self._v_set[group] = np.where(stored > 0, stored, 1.0)
        return control

    def origin(
        self, is_corrected: Bools, ratings: Floats, bus_parts: dict[str, BusParts]
    ) -> FileOrigin:
        stated = self._buses.kind[self.bus]
        stated[self._listed :] = np.maximum(stated[self._listed :], PV)
        return FileOrigin(
            stated_kind=stated,
            holds=self._holds,
            is_remote=self._asked != self.bus,
            rating=self._rating(),
            is_corrected=is_corrected,
            zone=self._buses.records.numbers("zone", 1.0),
            owner=self._buses.records.numbers("owner", 1.0),
            bus_parts=bus_parts,
            other_ratings=percent_of_first(ratings),
            emergency_voltages=np.array(
                [self._buses.records.numbers(name, needed=False) for name in ("evlo", "evhi")]
            ),
        )

    def _rating(self) -> Floats:
        rating = self._records.numbers("mbase", self._base)
        return np.where(rating > 0, rating, self._base) * (np.arange(len(rating)) < self._listed)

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
