"""A grid as immutable per-unit arrays, checked once."""

from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from typing import Any, TypeVar

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints, sum_at
from ciflow.errors import CaseError
from ciflow.grid.admittance import Wiring, row_norms, two_ports
from ciflow.grid.checks import check_tables, looks_sound
from ciflow.grid.elements import ISOLATED, PQ, SLACK, Demands, Taps
from ciflow.grid.equations import Equations, schedule
from ciflow.grid.origin import Origin
from ciflow.grid.tables import Tables
from ciflow.grid.topology import find_supply

Columns = dict[str, Any] | None
Frozen = TypeVar("Frozen")
_NONE = np.empty(0, bool)


@dataclass(frozen=True, eq=False, repr=False)
class Network(Tables):
    """A checked grid, ready to solve. Make one with `ciflow.load`; its fields are internal.

    `devices` are controls that belong to the grid itself. With `matpower_rules` the slack is a
    bus, whose units have Q limits; else it is a unit, and has none, as in pandapower.
    """

    demands: Demands | None = None
    taps: Taps | None = None
    devices: tuple[object, ...] = ()
    matpower_rules: bool = False
    # Options of a solve that the source has stored for its own program.
    stored_options: tuple[str, ...] = ()
    # How many of the devices, at their end, are there only because of `file_controls`.
    file_controls: int = 0
    # The units that stand in for a slack which an outage has taken.
    new_slacks: tuple[int, ...] = ()
    origin: Origin = field(default_factory=Origin)
    # An earlier network's, which serves again if the branches join the same buses.
    known_wiring: InitVar[Wiring | None] = None
    # Called when a check fails, to raise the error in the source's own terms if it can.
    explain: InitVar[Callable[["Network"], None] | None] = None

    wiring: Wiring = field(init=False)
    island: Ints = field(init=False)  # -1 at a de-energised bus
    supplied: Bools = field(init=False)
    is_whole: bool = field(init=False)  # Whether all buses are.
    live_branches: Bools = field(init=False)
    live_gens: Bools = field(init=False)
    live_converters: Bools = field(init=False)
    two_ports: Complexes = field(init=False)
    equations: Equations = field(init=False)

    def __post_init__(
        self, known_wiring: Wiring | None, explain: Callable[["Network"], None] | None
    ) -> None:
        ends = len(self.buses.kind), self.branches.from_bus, self.branches.to_bus
        vars(self)["wiring"] = (
            known_wiring if known_wiring and known_wiring.fits(*ends) else Wiring(*ends)
        )
        self._derive()
        try:
            self.check()
        except CaseError:
            if explain:
                explain(self)
            raise

    def check(self) -> None:
        if not looks_sound(self, self.equations):
            check_tables(self, self.supplied, self.live_branches, self.live_gens)

    def __repr__(self) -> str:
        buses, branches, gens = (len(rows.position) for rows in self.labels)
        return f"<Network: {buses} buses, {branches} branches, {gens} generators>"

    @property
    def unsupplied(self) -> Ints:
        """The de-energised buses that the source has in service."""
        position = self.all_buses.position
        if self.is_whole:
            return position[:0]
        dead = position[(self.island < 0)[position] & (position >= 0)]
        return np.unique(dead[self.buses.kind[dead] != ISOLATED]) if len(dead) else dead

    @property
    def formed_buses(self) -> Ints:
        """The slack buses that only converters make such."""
        if (converters := self.converters) is None:
            return self.island[:0]
        own = self.gens.bus[self.live_gens & (self.gens.slack_share > 0)]
        return np.setdiff1d(converters.bus[self.live_converters & (converters.role == SLACK)], own)

    def describe_holder(self, bus: int) -> str:
        """What holds the voltage of a PV or slack bus."""
        if (converters := self.converters) is not None:
            holds = self.live_converters & (converters.role != PQ) & (converters.bus == bus)
            for converter in np.nonzero(holds)[1][:1].tolist():
                return converters.describe(converter)
        return self.describe_gen(int(np.argmax(self.live_gens & (self.gens.bus == bus))))

    def refuse_opposed_converters(self) -> None:
        if (converters := self.converters) is not None:
            holding = self.live_gens & (self.buses.kind[self.gens.bus] != PQ)
            units = self.gens, holding, lambda gen: str(self.labels.gen.describe(gen))
            bus, asked = converters.opposed(self.live_converters, *units)
            if asked:
                place = self.describe_bus(bus)
                raise CaseError(f"the set-points at {place} differ: {', '.join(asked)}")

    def consumption(self) -> Floats:
        """The active power that each bus's consumers take. Nothing that feeds in offsets it."""
        if self.demands is None:
            return np.fmax(self.buses.load.real, 0.0)
        taken = np.fmax(self.demands.factor * self.demands.power.real, 0.0)
        return sum_at(self.demands.bus, taken, len(self.island))

    def changed(
        self,
        buses: Columns = None,
        branches: Columns = None,
        gens: Columns = None,
        demands: Columns = None,
        converters: Columns = None,
    ) -> "Network":
        """The same wiring with new values in some columns, which are not checked."""
        other = _replaced(self, {})
        tables = {"buses": buses, "branches": branches, "gens": gens, "demands": demands}
        for name, columns in (*tables.items(), ("converters", converters)):
            if columns:
                table = vars(other)[name] = _replaced(getattr(self, name), columns)
                table.__post_init__()
        switched = "in_service" in (gens or ()) or {"kind", "shunt"} & set(buses or ())
        if branches or converters or switched:
            other._derive()
        else:
            other._schedule(self.equations.admittance, self.equations.row_norm, self.equations.kind)
        return other

    def with_devices(
        self, devices: tuple[object, ...], file_controls: int | None = None
    ) -> "Network":
        count = self.file_controls if file_controls is None else file_controls
        return _replaced(self, {"devices": devices, "file_controls": count})

    def with_new_slacks(self, units: tuple[int, ...]) -> "Network":
        return _replaced(self, {"new_slacks": (*self.new_slacks, *units)})

    def with_demands(self, demands: Demands) -> "Network":
        load, zip_load = demands.at_buses(demands.power, len(self.island))
        return _replaced(self, {"demands": demands}).changed({"load": load, "zip_load": zip_load})

    def with_links(self, links: Ints) -> "Network":
        """Its pattern has entries for these pairs of buses too."""
        wiring = Wiring(len(self.island), self.branches.from_bus, self.branches.to_bus, links)
        other = _replaced(self, {"wiring": wiring})
        other._derive()
        return other

    def with_origin(self, origin: Origin) -> "Network":
        return _replaced(self, {"origin": origin})

    def _derive(self) -> None:
        buses, branches, gens = self.buses, self.branches, self.gens
        if self.converters is None:
            works, supply = _NONE, find_supply(buses.kind, branches, gens.bus, gens.in_service)
        else:
            works, supply = self.converters.energise(buses.kind, branches, gens)
        live, supplied = supply.live_branches, supply.island >= 0
        vars(self).update(
            island=supply.island,
            supplied=supplied,
            is_whole=np.count_nonzero(supplied) == len(supplied),
            live_branches=live,
            live_gens=supply.live_gens,
            live_converters=works,
            two_ports=two_ports(
                branches.impedance, branches.charging, branches.ratio, branches.shift, live
            ),
        )
        shunt = buses.shunt.copy() if self.is_whole else np.where(supplied, buses.shunt, 0)
        admittance = self.wiring.stamp(self.two_ports, shunt)
        norms = row_norms(self.wiring.pattern.rows, admittance, len(supplied))
        self._schedule(admittance, norms, supply.kind)

    def _schedule(self, admittance: Complexes, row_norm: Array, kind: Array) -> None:
        buses, gens = self.buses, self.gens
        v_set, scheduled = np.empty(len(kind)), np.empty(len(kind), np.complex128)
        schedule(
            kind=kind,
            load=buses.load,
            gen_bus=gens.bus,
            live=self.live_gens,
            power=gens.power,
            v_gen=gens.v_set,
            v_set=v_set,
            scheduled=scheduled,
        )
        if self.converters is not None:
            self.converters.hold(self.live_converters, v_set)
        zip_load = buses.zip_load.copy()
        if len(zip_load):
            zip_load[kind == ISOLATED] = 0
        vars(self)["equations"] = Equations(
            pattern=self.wiring.pattern,
            admittance=admittance,
            row_norm=row_norm,
            kind=kind,
            v_set=v_set,
            scheduled=scheduled,
            zip_load=zip_load,
        )


def _replaced(instance: Frozen, values: dict[str, Any]) -> Frozen:
    """Like dataclasses.replace, in a tenth of its time."""
    other = object.__new__(type(instance))
    vars(other).update(vars(instance), **values)
    return other
