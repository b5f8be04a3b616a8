"""The solutions at which derivatives are taken, and how their flows depend on the voltages."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ciflow.border.protocol import Loop
from ciflow.compiled.arrays import Bytes, Complexes, Floats, Ints
from ciflow.grid.admittance import terminal_powers
from ciflow.grid.elements import PQ, PV
from ciflow.grid.network import Network
from ciflow.grid.ratings import magnitudes
from ciflow.methods.linear import susceptances
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.states import OneState, States
from ciflow.studies.derivatives.partials import Parameters


class OperatingPoint:
    """`kind` and `zip_load` are the buses', by row. Only a single row can have `loops`."""

    is_dc = False

    def __init__(
        self, states: States, kind: Bytes, zip_load: Complexes, loops: Sequence[Loop] = ()
    ) -> None:
        self.states, self.kind, self.zip_load, self.loops = states, kind, zip_load, loops
        self.network, self.parameters = states.network, Parameters(states.network)
        is_whole = states.supplied.all()
        self.voltage: Complexes = (
            states.voltage if is_whole else np.where(states.supplied, states.voltage, 1)
        )

    @staticmethod
    def of(attempt: StartAttempt) -> "OperatingPoint":
        state, states = attempt.state, OneState(attempt.state)
        kind, zip_load = state.kind[None].copy(), state.zip_load[None]
        if attempt.algorithm.is_linear:  # No bus has a balance of Q.
            return _DcOperatingPoint(states, np.maximum(kind, PV), zip_load[:, :0])
        return OperatingPoint(states, kind, zip_load, attempt.loops)

    @cached_property
    def vm(self) -> Floats:
        return magnitudes(self.voltage)

    @cached_property
    def ports(self) -> Complexes:
        """[row, branch, corner], and 0 for a branch that is out."""
        ports = self.states.two_ports(slice(0, len(self.network.two_ports)))
        return np.where(self.states.live_branches[..., None], ports, 0)

    def flow_parts(self, branches: Ints, end: Ints) -> tuple[Complexes, Complexes]:
        """The two terms of the power into these ends: conj(y_nn) |V_n|² and V_n conj(y_nf V_f)."""
        near, far = (self.voltage[:, self.parameters.bus_at(branches, x)] for x in (end, 1 - end))
        of_near = self.ports[:, branches, 3 * end].conj() * (near.real**2 + near.imag**2)
        return of_near, near * np.conj(self.ports[:, branches, 1 + end] * far)

    def flows(self, branches: Ints, end: Ints) -> Complexes:
        near, mutual = self.flow_parts(branches, end)
        return near + mutual

    def flows_with(self, other: Network, branches: Ints) -> Complexes:
        """[end, row, branch]: at these voltages and settings, with the other grid's data."""
        ours = self.network.two_ports[branches]
        ports = np.where(ours != 0, other.two_ports[branches], 0)
        if self.loops:
            ports *= np.divide(self.ports[0, branches], ours, np.zeros_like(ours), where=ours != 0)
        flows = terminal_powers(other.branches, branches, ports, self.voltage)
        live: Complexes = flows * self.states.live_branches[:, branches]
        return live

    def shunt_power_by_vm(self, buses: Ints) -> Complexes:
        """dS/dln|V| of what the buses' shunts and ZIP loads take."""
        vm = self.vm[:, buses]
        shunt = self.network.buses.shunt[buses] + self.states.added_shunt()[:, buses]
        by_vm: Complexes = 2 * vm * vm * shunt.conj()
        if self.zip_load.shape[1]:
            by_vm += vm * (self.zip_load[:, buses, 0] + 2 * vm * self.zip_load[:, buses, 1])
        return by_vm

    @cached_property
    def has_balance(self) -> Floats:
        """[row, bus, P or Q]: 1 for a balance of power, and 0 where the voltage is held instead."""
        kind = self.kind[:1] if (self.kind == self.kind[0]).all() else self.kind
        return np.stack((kind <= PV, kind == PQ), axis=-1, dtype=float)


class _DcOperatingPoint(OperatingPoint):
    """A DC flow. Its partials are those of a grid without losses and load, with all at 1 pu."""

    is_dc = True

    def flow_parts(self, branches: Ints, end: Ints) -> tuple[Complexes, Complexes]:
        near = np.asarray(1j * _susceptances(self.network)[None, branches], np.complex128)
        return near, -near

    def flows(self, branches: Ints, end: Ints) -> Complexes:
        return np.asarray(self.states.flows()[end, 0, branches][None])

    def flows_with(self, other: Network, branches: Ints) -> Complexes:
        table, angle = other.branches, self.states.angle()
        across = angle[:, table.from_bus] - angle[:, table.to_bus] - table.shift
        flows = (_susceptances(other) * across * self.network.live_branches)[:, branches]
        return np.array((flows, -flows), np.complex128)


def _susceptances(network: Network) -> Floats:
    table = network.branches
    return susceptances(table.impedance[0], table.ratio, network.live_branches, False)
