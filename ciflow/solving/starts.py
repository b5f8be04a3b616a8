"""First guesses of the voltages."""

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints, frozen
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import kernel
from ciflow.controls.hvdc import with_links_as_loads
from ciflow.formulations.common import update_polar
from ciflow.formulations.mismatch import squared
from ciflow.grid.elements import ISOLATED, PQ, PV, SLACK
from ciflow.grid.network import Network
from ciflow.methods.linear import linear_flow
from ciflow.sparse.workspace import Workspace

NAMES = ("estimate", "stored", "flat", "dc")


def named_start(network: Network, workspace: Workspace, name: str) -> Complexes:
    if name == "stored":
        return at_set_points(network, _rectangular(network.buses.vm, network.buses.va))
    if name == "flat":
        return from_polar(network, np.ones(len(network.island)), _flat_angles(network))
    magnitude, angle = linear_flow(
        with_links_as_loads(network), workspace, improved=name == "estimate"
    )
    return from_polar(network, magnitude, angle)


def pandapowers_start(network: Network, workspace: Workspace) -> Complexes:
    """The angles of a DC flow, with the mean of the set-points as the magnitude."""
    gens, kind = network.gens, network.equations.kind
    magnitude = gens.v_set[network.live_gens & (kind[gens.bus] != PQ)].mean()
    angle = linear_flow(network, workspace, improved=False)[1]
    return from_polar(network, np.full(len(kind), magnitude), angle)


def no_load_start(network: Network, workspace: Workspace) -> Complexes:
    """The estimate without any load, generation and shunts."""
    buses = {name: 0 * getattr(network.buses, name) for name in ("load", "zip_load", "shunt")}
    charging, power = 0 * network.branches.charging, 0 * network.gens.power
    empty = network.changed(buses, {"charging": charging}, {"power": power}).with_devices(())
    return named_start(empty, workspace, "estimate")


def from_polar(network: Network, magnitude: Floats, angle: Floats) -> Complexes:
    voltage = _rectangular(frozen(np.array(magnitude, float)), frozen(np.array(angle, float)))
    return at_set_points(network, voltage)


@kernel
def _rectangular(magnitude: Floats, angle: Floats) -> Complexes:
    voltage, change = np.empty(len(angle), np.complex128), np.empty(len(angle), np.complex128)
    for i in range(len(angle)):
        voltage[i], change[i] = magnitude[i], complex(0.0, angle[i])
    update_polar(voltage, change)
    return voltage


def at_set_points(network: Network, voltage: Complexes) -> Complexes:
    """Mend a guess in place: set-points where they are held, and 1 pu where it has no value."""
    require_shape("the start", voltage, network.island.shape)
    if network.dc_buses:
        _level_dc_grids(network, network.dc_buses.rows.position, voltage)
    if not hold_set_points(
        network.equations.kind, network.equations.v_set, network.buses.va, voltage
    ):
        unusable = ~np.isfinite(voltage) | (voltage == 0)
        voltage[unusable] = np.exp(1j * _flat_angles(network)[unusable])
        hold_set_points(network.equations.kind, network.equations.v_set, network.buses.va, voltage)
    return voltage


@kernel
def hold_set_points(kind: Array, v_set: Floats, va: Floats, voltage: Complexes) -> bool:
    """Returns whether all voltages are usable."""
    is_usable = True
    for i in range(len(voltage)):
        if kind[i] == PV:
            voltage[i] *= v_set[i] / np.sqrt(squared(voltage[i]))
        elif kind[i] == SLACK:
            voltage[i] = complex(v_set[i] * np.cos(va[i]), v_set[i] * np.sin(va[i]))
        elif kind[i] == ISOLATED:
            voltage[i] = 1.0
        is_usable &= 0 < squared(voltage[i]) < np.inf
    return is_usable


def _flat_angles(network: Network) -> Floats:
    """Each bus at the angle of its island's slack."""
    slacks = np.flatnonzero(network.equations.kind == SLACK)[::-1]
    angle = np.zeros(len(slacks) + 1)
    angle[network.island[slacks]] = network.buses.va[slacks]
    return angle[network.island]


def _level_dc_grids(network: Network, buses: Ints, voltage: Complexes) -> None:
    """Make the guess real, and move it as a whole to the slacks' voltages.

    Resistances are so small that a step beside a slack would be a mismatch of gigawatts.
    """
    buses = buses[network.island[buses] >= 0]
    guess, island = voltage[buses], network.island[buses]
    guess = np.where(np.isfinite(guess) & (guess != 0), np.copysign(np.abs(guess), guess.real), 1.0)
    is_slack = network.equations.kind[buses] == SLACK
    held = network.equations.v_set[buses] * np.cos(network.buses.va[buses])
    gap = np.bincount(island, np.where(is_slack, held - guess, 0.0))[island]
    voltage[buses] = guess + gap / np.bincount(island, is_slack)[island]
