"""The DC power flow: 1 pu everywhere, no losses, no reactive power."""

import numpy as np

from ciflow.arrays import sum_at
from ciflow.checks import refuse
from ciflow.elements import PV
from ciflow.methods.iteration import Record
from ciflow.sparse.workspace import Workspace
from ciflow.starts import dc_injection, dc_susceptance, linear_flow
from ciflow.state import State


def solve_dc(state: State, workspace: Workspace, record: Record) -> bool:
    """Fill the state with the linear model's angles and flows. False if that is singular."""
    network = state.network
    branches, size = network.branches, len(state.voltage)
    no_reactance = network.live_branches & (branches.impedance[0].imag == 0)
    refuse(no_reactance, network.describe_branch, "it has no reactance, which a DC flow needs")
    _, angle = linear_flow(network, workspace, improved=False)
    shift = np.where(network.live_branches, branches.shift, 0.0)
    flow = dc_susceptance(network) * (angle[branches.from_bus] - angle[branches.to_bus] - shift)
    sent = sum_at(branches.from_bus, flow, size) - sum_at(branches.to_bus, flow, size)
    state.voltage.real, state.voltage.imag = np.cos(angle), np.sin(angle)
    state.linear_flows = np.stack((flow, -flow)).astype(np.complex128)
    state.linear_angle = angle
    state.mismatch[:] = dc_injection(network) - sent
    state.power[:] = state.scheduled.real - state.mismatch
    record.iterations = 1
    record.mismatches.append(float(np.abs(state.mismatch.real[state.kind <= PV]).max(initial=0)))
    return bool(np.isfinite(angle).all())
