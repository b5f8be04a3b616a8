"""Telling an operating point from the other solutions of the same equations."""

import numpy as np

from ciflow.arrays import Complexes, Ints
from ciflow.elements import PQ
from ciflow.formulations.current_injection import CALCULATED
from ciflow.jit import kernel
from ciflow.methods.iteration import Record
from ciflow.methods.newton import Newton
from ciflow.sparse.workspace import Workspace
from ciflow.state import State

# Only a solution with a bus below this is tested further; one with a bus below _DEAD is wrong.
_SUSPECT, _DEAD = 0.8, 0.1


def is_low_voltage(state: State, workspace: Workspace) -> bool:
    """Whether a solution lies past the nose, where raising every set-point lowers a voltage.

    Scaling the set-points by s is the same as scaling the injections by 1/s² and the solution
    by s. So a voltage falls with the set-points where d ln|V| / d ln(injections) exceeds 1/2.
    A branch with more than 90° across it is past its own nose, whatever the magnitudes.
    """
    if state.linear_flows is not None:
        return False
    branches = state.network.branches
    lowest, overturned = _extremes(
        branches.from_bus, branches.to_bus, state.two_ports, state.voltage
    )
    if overturned or lowest < _DEAD:
        return True
    if lowest > _SUSPECT:
        return False
    newton = Newton(CALCULATED, state, workspace, Record())
    # A load's own fall with the voltage makes it no less a solution; only constant power counts.
    change = newton.changes(newton.response(power=state.power))[0] / state.voltage
    return bool((change.real[state.kind == PQ] > 0.5).any())


@kernel
def _extremes(
    from_bus: Ints, to_bus: Ints, two_ports: Complexes, voltage: Complexes
) -> tuple[float, bool]:
    """The lowest magnitude, and whether a branch has more than 90° across its impedance."""
    lowest = np.inf
    for v in voltage:
        lowest = min(lowest, v.real * v.real + v.imag * v.imag)
    overturned = False
    for k in range(len(from_bus)):
        across = voltage[from_bus[k]] * voltage[to_bus[k]].conjugate()
        # -y_ft conj(y_tt) has the angle of the branch's own phase shift.
        overturned |= (across * two_ports[k, 3] * two_ports[k, 1].conjugate()).real > 0
    return np.sqrt(lowest), overturned
