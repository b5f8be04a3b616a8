"""The DC power flow: 1 pu everywhere, no losses, no reactive power."""

from math import isfinite

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.formulations.common import update_polar
from ciflow.formulations.state import State
from ciflow.grid.checks import refuse
from ciflow.grid.elements import PV
from ciflow.methods.iteration import Record
from ciflow.methods.linear import dc_injection, linear_flow, susceptances
from ciflow.sparse.workspace import Workspace


def solve_dc(state: State, workspace: Workspace, record: Record) -> bool:
    """Fill the state with the linear model's angles and flows. False if that is singular."""
    network = state.network
    branches, live = network.branches, network.live_branches
    no_reactance = live & (branches.impedance[0].imag == 0)
    refuse(no_reactance, network.describe_branch, "it has no reactance, which a DC flow needs")
    angle = state.linear_angle = linear_flow(network, workspace, improved=False, state=state)[1]
    state.voltage.fill(1)
    update_polar(state.voltage, angle.astype(np.complex128) * 1j)
    state.linear_flows = np.zeros((2, len(live)), np.complex128)
    state.mismatch[:] = dc_injection(state)
    b = susceptances(branches.impedance[0], branches.ratio, live, False)
    _fill_flows(
        branches.from_bus,
        branches.to_bus,
        b,
        branches.shift,
        angle,
        state.linear_flows,
        state.mismatch,
    )
    state.power[:] = state.scheduled.real - state.mismatch
    worst = float(np.abs(state.mismatch.real * (state.kind <= PV)).max())
    record.iterations, record.mismatches = 1, [worst]
    return isfinite(worst)


@kernel
def _fill_flows(
    from_bus: Ints,
    to_bus: Ints,
    susceptance: Floats,
    shift: Floats,
    angle: Floats,
    flows: Complexes,
    mismatch: Complexes,
) -> None:
    """P = b (θ_from - θ_to - shift) of each branch, taken off the mismatch of its buses."""
    for k in range(len(shift)):
        if susceptance[k] != 0:
            flow = susceptance[k] * (angle[from_bus[k]] - angle[to_bus[k]] - shift[k])
            flows[0, k], flows[1, k] = flow, -flow
            mismatch[from_bus[k]] -= flow
            mismatch[to_bus[k]] += flow
