"""The linear model behind the DC flow and the estimated start."""

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Indices, Ints
from ciflow.compiled.jit import kernel
from ciflow.formulations.mismatch import squared
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.network import Network
from ciflow.grid.topology import unwound
from ciflow.sparse.workspace import Workspace

# A surplus past this share of the load is an export through the slack, not losses to come.
_LARGEST_LOSS_SHARE = 0.1


@kernel
def susceptances(impedance: Complexes, ratio: Floats, live: Bools, by_magnitude: bool) -> Floats:
    """1 / (x ratio) of each live branch; |z| stands in for |x| on request, and where x is 0."""
    result = np.empty(len(ratio))
    for k in range(len(ratio)):
        x = impedance[k].imag
        if by_magnitude or x == 0:
            x = np.sqrt(squared(impedance[k])) * (-1.0 if x < 0 else 1.0)
        result[k] = 1.0 / (x * ratio[k]) if live[k] else 0.0
    return result


def dc_injection(state: State) -> Complexes:
    """The active power that each bus sends into its branches at 1 pu."""
    buses = state.network.buses
    return _injections(state.network.island, state.scheduled, buses.shunt, buses.load, False)


def linear_flow(
    network: Network, workspace: Workspace, improved: bool, state: State | None = None
) -> tuple[Floats, Floats]:
    """The magnitudes and angles of a DC flow, with the schedules and slacks of `state` if given.

    If `improved`, the loads take the losses to come, whole turns of the phase shifts are left
    out, and each PQ bus gets the mean of its neighbours' magnitudes, weighted by 1/|z| and
    corrected for the ratios. One factorisation serves both angles and magnitudes.
    """
    branches, buses, equations = network.branches, network.buses, state or network.equations
    rhs = _injections(
        island=network.island,
        scheduled=equations.scheduled,
        shunt=buses.shunt,
        load=buses.load,
        with_losses=improved,
    )
    values = np.zeros(len(equations.admittance), np.complex128)
    live = network.live_branches
    shift = unwound(len(rhs), branches.from_bus, branches.to_bus, branches.shift, live, improved)
    _stamp(
        from_bus=branches.from_bus,
        to_bus=branches.to_bus,
        entries=network.wiring.entries,
        susceptance=susceptances(branches.impedance[0], branches.ratio, live, improved),
        ratio=branches.ratio,
        shift=shift,
        values=values,
        rhs=rhs,
    )
    free = _hold(equations.kind, equations.v_set, buses.va, improved, rhs)
    solution = workspace.solve_two(values, free[0], free[1], rhs)
    return solution.imag, solution.real


@kernel
def _injections(
    island: Ints, scheduled: Complexes, shunt: Complexes, load: Complexes, with_losses: bool
) -> Complexes:
    """With losses, each island's surplus of generation is spread over its loads.

    Dumped on the slack, it would twist a large grid's angles by tens of degrees.
    """
    injection = np.zeros(len(island), np.complex128)
    surplus, total = np.zeros(len(island)), np.zeros(len(island))
    for i in range(len(island)):
        if island[i] >= 0:
            injection[i] = scheduled[i].real - shunt[i].real
            surplus[island[i]] += injection[i].real
            total[island[i]] += max(load[i].real, 0.0)
    for i in range(len(island) if with_losses else 0):
        if island[i] >= 0 and load[i].real > 0:
            share = min(max(surplus[island[i]] / total[island[i]], 0.0), _LARGEST_LOSS_SHARE)
            injection[i] -= load[i].real * share
    return injection


@kernel
def _hold(kind: Array, v_set: Floats, va: Floats, free_pq: bool, rhs: Complexes) -> Bools:
    """Put the held angles and magnitudes into `rhs`; return which of each are free."""
    free = np.empty((2, len(kind)), np.bool_)
    angle, magnitude = free[0], free[1]
    for i in range(len(kind)):
        angle[i], magnitude[i] = kind[i] <= PV, free_pq and kind[i] == PQ
        held = va[i] if kind[i] == SLACK else 0.0
        rhs[i] = complex(rhs[i].real if angle[i] else held, 0.0 if magnitude[i] else v_set[i])
    return free


@kernel
def _stamp(
    from_bus: Ints,
    to_bus: Ints,
    entries: Indices,
    susceptance: Floats,
    ratio: Floats,
    shift: Floats,
    values: Complexes,
    rhs: Complexes,
) -> None:
    """The angles' system goes in the real parts, the magnitudes' in the imaginary parts."""
    for k in range(len(ratio)):
        b = susceptance[k]
        if b != 0:
            values[entries[k, 0]] += complex(b, abs(b) / ratio[k])
            values[entries[k, 1]] -= complex(b, abs(b))
            values[entries[k, 2]] -= complex(b, abs(b))
            values[entries[k, 3]] += complex(b, abs(b) * ratio[k])
            rhs[from_bus[k]] += b * shift[k]
            rhs[to_bus[k]] -= b * shift[k]
