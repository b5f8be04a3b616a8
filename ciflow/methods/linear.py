"""The linear model behind the DC flow and the estimated start."""

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Indices, Ints
from ciflow.compiled.jit import kernel
from ciflow.formulations.mismatch import squared
from ciflow.grid.elements import ISOLATED, PQ, PV, SLACK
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


def dc_injection(network: Network) -> Floats:
    """The active power that each bus sends into its branches at 1 pu."""
    supplied = network.equations.kind != ISOLATED
    return network.equations.scheduled.real - np.where(supplied, network.buses.shunt.real, 0.0)


def linear_flow(network: Network, workspace: Workspace, improved: bool) -> tuple[Floats, Floats]:
    """The magnitudes and angles of a DC flow.

    If `improved`, the loads take the losses to come, whole turns of the phase shifts are left
    out, and each PQ bus gets the mean of its neighbours' magnitudes, weighted by 1/|z| and
    corrected for the ratios. One factorisation serves both angles and magnitudes.
    """
    branches, live, kind = network.branches, network.live_branches, network.equations.kind
    shift, rhs = branches.shift.copy(), dc_injection(network).astype(np.complex128)
    if improved:
        rhs.real -= _losses_to_come(network, rhs.real)
        if (np.abs(shift) > 1).any():
            ends = branches.from_bus[live], branches.to_bus[live]
            shift[live] = unwound(len(kind), *ends, shift[live])
    weight = susceptances(branches.impedance[0], branches.ratio, live, improved)
    values = np.zeros(len(network.wiring.pattern.indices), np.complex128)
    _stamp(
        branches.from_bus,
        branches.to_bus,
        network.wiring.entries,
        weight,
        branches.ratio,
        shift,
        values,
        rhs,
    )
    free_angle, free_magnitude = kind <= PV, (kind == PQ) & improved
    held = np.flatnonzero(~free_angle)
    rhs.real[held] = np.where(kind[held] == SLACK, network.buses.va[held], 0.0)
    rhs.imag = network.equations.v_set * ~free_magnitude
    solution = workspace.solve_two(values, free_angle, free_magnitude, rhs)
    return solution.imag, solution.real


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


def _losses_to_come(network: Network, injection: Floats) -> Floats:
    """Each island's surplus of generation, spread over its loads.

    Dumped on the slack, it would twist a large grid's angles by tens of degrees.
    """
    island = network.island + 1
    load = np.where(island > 0, np.maximum(network.buses.load.real, 0.0), 0.0)
    surplus, total = np.bincount(island, injection), np.bincount(island, load)
    share = np.divide(surplus, total, out=np.zeros(len(total)), where=total > 0)
    losses: Floats = load * np.clip(share, 0.0, _LARGEST_LOSS_SHARE)[island]
    return losses
