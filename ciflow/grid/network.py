"""A grid as immutable per-unit arrays, checked once."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Ints, sum_at
from ciflow.grid.admittance import Wiring, row_norms, two_ports
from ciflow.grid.checks import check_network
from ciflow.grid.elements import (
    ISOLATED,
    PQ,
    SLACK,
    Demands,
    Device,
    Taps,
)
from ciflow.grid.equations import Equations
from ciflow.grid.tables import Tables
from ciflow.grid.topology import supplied_islands


@dataclass(frozen=True, eq=False, repr=False)
class Network(Tables):
    """A checked grid, ready to solve. Make one with `ciflow.load`; its fields are internal.

    `devices` are controls that belong to the grid itself. With `matpower_rules` the slack is a
    bus, whose units have Q limits; else it is a unit, and has none, as in pandapower.
    """

    demands: Demands | None = None
    taps: Taps | None = None
    devices: tuple[Device, ...] = ()
    matpower_rules: bool = False
    # Options of a solve that the source has stored for its own program.
    stored_options: tuple[str, ...] = ()

    wiring: Wiring = field(init=False)
    island: Ints = field(init=False)  # -1 at a de-energised bus
    unsupplied: Ints = field(init=False)  # The de-energised buses that are in service.
    live_branches: Bools = field(init=False)
    live_gens: Bools = field(init=False)
    two_ports: Complexes = field(init=False)
    equations: Equations = field(init=False)

    def __post_init__(self) -> None:
        check_network(self)
        wiring = Wiring(len(self.buses.kind), self.branches.from_bus, self.branches.to_bus)
        self._set(wiring=wiring)
        self._derive()

    def __repr__(self) -> str:
        buses, branches, gens = (len(rows.position) for rows in self.labels)
        return f"<Network: {buses} buses, {branches} branches, {gens} generators>"

    def changed(
        self,
        buses: dict[str, Array] | None = None,
        branches: dict[str, Array] | None = None,
        gens: dict[str, Array] | None = None,
        demands: dict[str, Array] | None = None,
    ) -> "Network":
        """The same wiring with new values in some columns, which are not checked."""
        other = copy.copy(self)
        tables = {"buses": buses, "branches": branches, "gens": gens, "demands": demands}
        for name, columns in tables.items():
            if columns:
                other._set(**{name: replace(getattr(self, name), **columns)})
        switched = "in_service" in (gens or ()) or {"kind", "shunt"} & set(buses or ())
        if branches or switched:
            other._derive()
        else:
            other._schedule(*self.equations[1:4])
        return other

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _derive(self) -> None:
        buses, branches, gens = self.buses, self.branches, self.gens
        has_unit = np.zeros(len(buses.kind), bool)
        has_unit[gens.bus[gens.in_service]] = True
        present = buses.kind != ISOLATED
        live = branches.in_service & present[branches.from_bus] & present[branches.to_bus]
        slacks = np.flatnonzero((buses.kind == SLACK) & has_unit)
        island = supplied_islands(len(present), branches.from_bus, branches.to_bus, live, slacks)
        supplied = island >= 0
        live &= supplied[branches.from_bus]
        ports = two_ports(
            branches.impedance, branches.charging, branches.ratio, branches.shift, live
        )
        self._set(island=island, live_branches=live, two_ports=ports)
        self._set(unsupplied=np.flatnonzero(present & ~supplied))
        self._set(live_gens=gens.in_service & supplied[gens.bus])
        admittance = self.wiring.stamp(ports, np.where(supplied, buses.shunt, 0))
        kind = np.where(supplied, np.where(has_unit, buses.kind, PQ), ISOLATED).astype(np.uint8)
        self._schedule(admittance, row_norms(self.wiring.pattern, admittance), kind)

    def _schedule(self, admittance: Complexes, row_norm: Array, kind: Array) -> None:
        buses, gens, on = self.buses, self.gens, self.live_gens
        supplied = kind != ISOLATED
        v_set = np.ones(len(kind))
        v_set[gens.bus[on]] = gens.v_set[on]
        v_set[kind == PQ] = 1.0
        generation = sum_at(gens.bus[on], gens.power[on], len(kind))
        scheduled = np.where(supplied, generation - buses.load, 0)
        zip_load = np.where(supplied[: len(buses.zip_load), None], buses.zip_load, 0)
        pattern = self.wiring.pattern
        self._set(
            equations=Equations(pattern, admittance, row_norm, kind, v_set, scheduled, zip_load)
        )
