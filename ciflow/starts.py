"""First guesses of the voltages."""

import numpy as np

from ciflow.arrays import Complexes, Floats, sum_at
from ciflow.elements import ISOLATED, PQ, PV, SLACK
from ciflow.network import Network
from ciflow.sparse.workspace import Workspace
from ciflow.topology import unwound

NAMES = ("estimate", "stored", "flat", "dc")
# A surplus past this share of the load is an export through the slack, not losses to come.
_LARGEST_LOSS_SHARE = 0.1


def named_start(network: Network, workspace: Workspace, name: str) -> Complexes:
    if name == "stored":
        return from_polar(network, network.buses.vm, network.buses.va)
    if name == "flat":
        return from_polar(network, np.ones(len(network.island)), _flat_angles(network))
    magnitude, angle = linear_flow(network, workspace, improved=name == "estimate")
    return from_polar(network, magnitude, angle)


def from_polar(network: Network, magnitude: Floats, angle: Floats) -> Complexes:
    voltage = np.empty(len(angle), np.complex128)
    with np.errstate(invalid="ignore"):
        voltage.real, voltage.imag = magnitude * np.cos(angle), magnitude * np.sin(angle)
    return at_set_points(network, voltage)


def at_set_points(network: Network, voltage: Complexes) -> Complexes:
    """Mend a guess in place: set-points where they are held, and 1 pu where it has no value."""
    kind, v_set = network.equations.kind, network.equations.v_set
    unusable = ~np.isfinite(voltage) | (voltage == 0)
    if unusable.any():
        voltage[unusable] = np.exp(1j * _flat_angles(network)[unusable])
    held = np.flatnonzero(kind != PQ)
    guess = voltage[held]
    voltage[held] = guess * (v_set[held] / np.abs(guess))
    slacks = held[kind[held] == SLACK]
    voltage[slacks] = v_set[slacks] * np.exp(1j * network.buses.va[slacks])
    return voltage


def _flat_angles(network: Network) -> Floats:
    """Each bus at the angle of its island's slack."""
    slacks = np.flatnonzero(network.equations.kind == SLACK)[::-1]
    angle = np.zeros(len(slacks) + 1)
    angle[network.island[slacks]] = network.buses.va[slacks]
    return angle[network.island]


def dc_susceptance(network: Network) -> Floats:
    """1 / (x ratio) of each live branch; its resistance stands in where it has no reactance."""
    z = network.branches.impedance[0]
    reactance = np.where(z.imag != 0, z.imag, z.real) * network.branches.ratio
    b: Floats = np.divide(1.0, reactance, out=np.zeros(len(z)), where=network.live_branches)
    return b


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
    branches, live = network.branches, network.live_branches
    kind, size = network.equations.kind, len(network.island)
    b, injection = dc_susceptance(network), dc_injection(network)
    shift, ratio = np.where(live, branches.shift, 0.0), np.where(live, branches.ratio, 1.0)
    weight = np.zeros(len(b))
    if improved:
        injection -= _losses_to_come(network, injection)
        np.divide(1.0, np.abs(branches.impedance[0]), out=weight, where=live)
        b = np.copysign(weight, b) / ratio
        if np.abs(shift).max(initial=0) > 1:
            shift[live] = unwound(size, branches.from_bus[live], branches.to_bus[live], shift[live])
    ports = np.empty((len(b), 4), np.complex128)
    ports.real = b[:, None] * (1, -1, -1, 1)
    ports.imag[:, 0], ports.imag[:, 3] = weight / ratio**2, weight
    ports.imag[:, 1] = ports.imag[:, 2] = -weight / ratio
    injection += sum_at(branches.from_bus, b * shift, size) - sum_at(
        branches.to_bus, b * shift, size
    )
    free_angle, free_magnitude = kind <= PV, (kind == PQ) & improved
    rhs = np.empty(size, np.complex128)
    rhs.real = np.where(free_angle, injection, np.where(kind == SLACK, network.buses.va, 0.0))
    rhs.imag = np.where(free_magnitude, 0.0, network.equations.v_set)
    solution = workspace.solve_two(network.wiring.stamp(ports), free_angle, free_magnitude, rhs)
    return solution.imag, solution.real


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
