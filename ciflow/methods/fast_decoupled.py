"""The fast decoupled method of Stott and Alsac (XB), and van Amerongen's variant (BX)."""

import numpy as np

from ciflow.compiled.arrays import Array, Complexes
from ciflow.compiled.clock import clock
from ciflow.compiled.jit import kernel
from ciflow.formulations.common import update_polar
from ciflow.formulations.mismatch import squared
from ciflow.formulations.state import State
from ciflow.grid.admittance import two_ports
from ciflow.grid.checks import refuse
from ciflow.grid.elements import PQ, PV
from ciflow.grid.network import Network
from ciflow.methods.iteration import Record
from ciflow.sparse.workspace import Workspace


class FastDecoupled:
    """Half a step in the angles with B', then half a step in the magnitudes with B''.

    The two matrices are the diagonals of one block matrix, which is factorised once.
    """

    def __init__(
        self, state: State, workspace: Workspace, record: Record, tolerance: float, xb: bool
    ) -> None:
        self._state, self._lu, self._tolerance = state, workspace.lu, tolerance
        started = clock()
        values = _susceptances(state.network, xb)
        assembled = clock()
        self._rhs = np.zeros_like(state.voltage)
        workspace.solve_two(values, state.kind <= PV, state.kind == PQ, self._rhs)
        record.assembly_seconds += assembled - started
        record.factorisation_seconds += clock() - assembled

    def is_met(self, tolerance: float) -> bool:
        return True

    def step(self) -> bool:
        self._half_step(angles=True)
        if not self._state.evaluate(self._tolerance)[1]:
            self._half_step(angles=False)
        return True

    def _half_step(self, angles: bool) -> None:
        state = self._state
        _scale_mismatch(state.kind, state.voltage, state.mismatch, self._rhs)
        _update(state.voltage, self._lu.solve(self._rhs), angles)


def _susceptances(network: Network, xb: bool) -> Complexes:
    """B' in the real parts and B'' in the imaginary parts, as MATPOWER's makeB defines them."""
    branches, live = network.branches, network.live_branches
    full, lossless = branches.impedance, branches.impedance - branches.impedance.real
    cause = "it has no reactance, which the fast decoupled methods divide by; use ci_nr"
    refuse(live & (lossless == 0).any(axis=0), network.describe_branch, cause)
    first_z, second_z = (lossless, full) if xb else (full, lossless)
    ones, zeros = np.ones(len(live)), np.zeros(len(live))
    # Unlike MATPOWER's, B' leaves out the shifts of windings: at 90° and more they turn its sign.
    shift = np.where(np.abs(branches.shift) < np.radians(29), branches.shift, 0.0)
    first = two_ports(first_z, np.zeros_like(full), ones, shift, live)
    second = two_ports(second_z, branches.charging, branches.ratio, zeros, live)
    shunt = np.where(network.island >= 0, network.buses.shunt.imag, 0.0)
    return network.wiring.stamp(-first.imag - 1j * second.imag, -1j * shunt)


@kernel
def _scale_mismatch(kind: Array, voltage: Complexes, mismatch: Complexes, rhs: Complexes) -> None:
    for i in range(len(voltage)):
        gap = complex(mismatch[i].real * (kind[i] <= PV), mismatch[i].imag * (kind[i] == PQ))
        rhs[i] = gap * (1.0 / np.sqrt(squared(voltage[i])))


@kernel
def _update(voltage: Complexes, step: Complexes, angles: bool) -> None:
    for i in range(len(voltage)):
        growth = step[i].imag / np.sqrt(squared(voltage[i]))
        step[i] = complex(0.0, step[i].real) if angles else complex(growth, 0.0)
    update_polar(voltage, step)
