"""Telling an operating point from the other solutions of the same equations."""

import numpy as np

from ciflow.border.protocol import Loop
from ciflow.border.q_limit_rules import FAR_ABOVE_PU, VM_TOLERANCE_PU
from ciflow.compiled.arrays import Bools, Complexes, Ints, sum_at
from ciflow.compiled.jit import kernel, merged
from ciflow.formulations.current_injection import CALCULATED
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ
from ciflow.methods.iteration import Record
from ciflow.methods.newton import NewtonStep
from ciflow.sparse.workspace import Workspace

# A solution is tested further if it has a bus below this, or a limited one past its set-point.
# One with a bus below DEAD_PU is wrong.
SUSPECT_PU, DEAD_PU = 0.8, 0.1
MOST_RESPONSE = 0.5


def is_low_voltage(state: State, newton: NewtonStep | None, workspace: Workspace) -> bool:
    """Whether a solution lies past the nose, where raising every set-point lowers a voltage.

    Scaling the set-points by s is the same as scaling the injections by 1/s² and the solution
    by s. So a voltage falls with the set-points where d ln|V| / d ln(injections) exceeds 1/2.
    Angles have a nose too: past it, more power across a branch narrows the angle across it.
    """
    branches = state.network.branches
    tested = state.kind == PQ
    lowest, overturned = extremes(
        branches.from_bus, branches.to_bus, state.two_ports, state.voltage
    )
    if lowest < DEAD_PU and (grounded := _grounded_by_design(state)).any():
        touching = grounded[branches.from_bus] | grounded[branches.to_bus]
        ports = np.where(touching[:, None], 0, state.two_ports)
        lowest, overturned = extremes(
            branches.from_bus, branches.to_bus, ports, np.where(grounded, 1, state.voltage)
        )
        tested &= ~grounded
    loops = newton.border.loops if newton and newton.border else []
    is_past = _is_off_a_set_point(state, loops)
    if lowest < DEAD_PU or (lowest > SUSPECT_PU and overturned < 0 and not is_past):
        return lowest < DEAD_PU
    # Plants have set-points too. Any other control would only hide what the voltages do.
    if newton is None or not all(loop.holds_voltage for loop in loops):
        newton = NewtonStep(CALCULATED, state, workspace, Record())
    if overturned >= 0:
        transfer = np.zeros_like(state.voltage)
        transfer[[branches.from_bus[overturned], branches.to_bus[overturned]]] = 1, -1
        if transfer.real @ newton.relative_response(transfer).imag < 0:
            return True
    return bool((newton.relative_response(state.power).real[tested] > MOST_RESPONSE).any())


def _is_off_a_set_point(state: State, loops: list[Loop]) -> bool:
    """As `is_past_set_point` tells, also for plants that hold a remote voltage."""
    excess, side = np.abs(state.voltage) - state.v_set, state.at_limit
    above = [excess[side < 0], *(loop.residual() for loop in loops if loop.holds_voltage)]
    return bool((side * excess > VM_TOLERANCE_PU).any() or (np.hstack(above) > FAR_ABOVE_PU).any())


@merged
def looks_ordinary(from_bus: Ints, to_bus: Ints, two_ports: Complexes, voltage: Complexes) -> bool:
    """Whether a solution needs no further test."""
    lowest, overturned = extremes(from_bus, to_bus, two_ports, voltage)
    return lowest > SUSPECT_PU and overturned < 0


def _grounded_by_design(state: State) -> Bools:
    """Buses near 0 V without load, whose admittances and currents cancel, as in an REI network.

    The power balance holds at 0 V whatever the current. Where that does not cancel, it is a fault.
    """
    (indptr, indices, rows), size = state.pattern, len(state.voltage)
    currents, own = state.admittance * state.voltage[indices], state.admittance[indptr[:-1]]
    balanced = np.abs(sum_at(rows, currents, size)) < 0.1 * sum_at(rows, np.abs(currents), size)
    cancelling = np.abs(own) < sum_at(rows, np.abs(state.admittance), size) / 4
    grounded: Bools = (np.abs(state.voltage) < DEAD_PU) & (state.scheduled == 0)
    return grounded & balanced & cancelling


@kernel
def extremes(
    from_bus: Ints, to_bus: Ints, two_ports: Complexes, voltage: Complexes
) -> tuple[float, int]:
    """The lowest magnitude, and the strongest branch with more than 90° across it, or -1."""
    lowest = np.inf
    for v in voltage:
        lowest = min(lowest, v.real * v.real + v.imag * v.imag)
    overturned, strongest = -1, 0.0
    for k in range(len(from_bus)):
        across = voltage[from_bus[k]] * voltage[to_bus[k]].conjugate()
        # -y_ft conj(y_tt) has the angle of the branch's own phase shift.
        strength = (across * two_ports[k, 3] * two_ports[k, 1].conjugate()).real
        if strength > strongest:
            overturned, strongest = k, strength
    return np.sqrt(lowest), overturned
