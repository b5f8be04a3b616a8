"""All that changes during one solve."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import shared
from ciflow.formulations.mismatch import evaluate
from ciflow.grid.admittance import terminal_powers
from ciflow.grid.elements import PV, SLACK
from ciflow.grid.equations import Equations
from ciflow.grid.network import Network

if TYPE_CHECKING:  # Else a change to the inverters would recompile every kernel.
    from ciflow.inverters.at_buses import BusInverters


class Point:
    """Voltages, and the equations that they are to satisfy."""

    def __init__(self, equations: Equations, voltage: Complexes) -> None:
        require_shape("the voltage", voltage, equations.kind.shape)
        self.pattern = equations.pattern
        self.admittance, self.row_norm = equations.admittance, equations.row_norm
        self.kind, self.scheduled = equations.kind.copy(), equations.scheduled.copy()
        self.v_set, self.zip_load = equations.v_set, equations.zip_load
        self.voltage = voltage
        self.power, self.mismatch = np.empty_like(voltage), np.empty_like(voltage)

    def evaluate(self, tolerance: float = 0.0) -> tuple[float, bool]:
        """Refresh `power` and `mismatch`; return the largest mismatch, and whether all is met."""
        return evaluate_point(self, tolerance)

    def imbalance(self) -> Complexes:
        """The mismatch where an equation asks for it, and 0 elsewhere."""
        return self.mismatch.real * (self.kind <= PV) + 1j * self.mismatch.imag * (self.kind < PV)


@shared
def evaluate_point(p: "Point", tolerance: float) -> tuple[float, bool]:
    return evaluate(
        indices=p.pattern.indices,
        rows=p.pattern.rows,
        admittance=p.admittance,
        row_norm=p.row_norm,
        kind=p.kind,
        v_set=p.v_set,
        scheduled=p.scheduled,
        zip_load=p.zip_load,
        voltage=p.voltage,
        power=p.power,
        mismatch=p.mismatch,
        tolerance=tolerance,
    )


class State(Point):
    """A point of a network, with the settings that controls change on the way."""

    def __init__(self, network: Network, voltage: Complexes) -> None:
        super().__init__(network.equations, voltage)
        self.network = network
        self.two_ports = network.two_ports
        self.gen_power = np.where(network.live_gens, network.gens.power, 0)
        self.q_limited = False
        # Units whose P a control sets take no part in a distributed slack.
        self.redispatched: list[int] = []
        # +1 or -1 at a bus whose units are held at their upper or lower Q limit.
        self.at_limit: Array = np.zeros(len(voltage), np.int8)
        # The part of a distributed slack that falls to each bus's demand, if any does.
        self.shared_demand: Floats | None = None
        # A linear model's flows and angles (past ±180° too) do not follow from the voltages.
        self.linear_flows: Complexes | None = None
        self.linear_angle: Floats | None = None
        # The P and Q that each converter gives to its AC bus, and the power to its DC bus.
        self.converted: Floats | None = None
        # Of each branch, in °C; NaN where the solve does not find it.
        self.temperature: Floats | None = None
        self.inverters: BusInverters | None = None

    def add_generation(self, gens: Ints, change: Array) -> None:
        np.add.at(self.scheduled, self.network.gens.bus[gens], change)
        self.gen_power[gens] += change

    def set_two_ports(self, branches: Ints, ports: Array) -> None:
        if self.two_ports is self.network.two_ports:
            self.two_ports = self.two_ports.copy()
        change = ports - self.two_ports[branches]
        self._add_admittance(self.network.wiring.entries[branches].ravel(), change.ravel())
        self.two_ports[branches] = ports

    @cached_property
    def unit_at_limit(self) -> Array:
        """Like `at_limit`, for each unit that holds the voltage of another bus."""
        return np.zeros(len(self.gen_power), np.int8)

    @cached_property
    def added_shunt(self) -> Complexes:
        return np.zeros_like(self.voltage)

    def add_shunts(self, buses: Ints, change: Array) -> None:
        np.add.at(self.added_shunt, buses, change)
        self._add_admittance(self.network.wiring.diagonal[buses], change)

    def _add_admittance(self, entries: Array, change: Complexes) -> None:
        if self.admittance is self.network.equations.admittance:
            self.admittance = self.admittance.copy()
        np.add.at(self.admittance, entries, change)

    def flows(self, branches: Ints | slice = slice(None)) -> Complexes:
        """The power into branches: at their from ends in row 0, at their to ends in row 1."""
        if self.linear_flows is not None:
            return self.linear_flows[:, branches]
        ports = self.two_ports[branches]
        return terminal_powers(self.network.branches, branches, ports, self.voltage[None])[:, 0]

    def mutual_flows(self, branches: Ints) -> Complexes:
        """The part of `flows` that the voltage at the other end drives."""
        table, ports = self.network.branches, self.two_ports[branches]
        across = (
            self.voltage[table.from_bus[branches]] * self.voltage[table.to_bus[branches]].conj()
        )
        return np.array((across * ports[:, 1].conj(), np.conj(across * ports[:, 2])))

    def angle(self) -> Floats:
        return np.angle(self.voltage) if self.linear_angle is None else self.linear_angle

    def slack_buses(self) -> Ints:
        """Those of generators."""
        slacks = np.flatnonzero(self.kind == SLACK)
        return (
            np.setdiff1d(slacks, self.network.formed_buses) if self.network.converters else slacks
        )

    def magnitude(self, buses: Ints) -> Floats:
        return np.abs(self.voltage[buses])
