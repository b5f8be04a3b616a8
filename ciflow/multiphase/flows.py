"""What follows from a feeder's voltages: currents, powers, loadings, and what to judge."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.multiphase.controls.queue import ControlQueue
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.holders import TURNS

# Below these a node is a neutral: if it is numbered past 3, and if loads only return to it.
_MOST_OF_NEUTRAL, _MOST_OF_RETURN = 0.5, 0.2


class BranchFlows(NamedTuple):
    """[row of voltages, branch of the source]. A third winding counts as `to`."""

    s_from: Complexes
    s_to: Complexes
    loading_percent: Floats


def admittances(feeder: Feeder, positions: list[float]) -> Complexes:
    """The terms' values with the controls at these positions."""
    if not positions:
        return feeder.terms.y
    y, queue = feeder.terms.y.copy(), ControlQueue(feeder)
    for k, position in enumerate(positions):
        queue.adjust(y, k, position)
    return y


def loadings(feeder: Feeder, currents: Complexes, voltage: Complexes) -> Floats:
    """In percent, for each conductor, whose own `voltage` these are."""
    size, by_power = np.abs(currents), feeder.rated_by_power[feeder.element_of]
    size[..., by_power] *= np.abs(voltage[..., by_power])
    percent: Floats = size * (100 / feeder.primitives.rating)
    return percent


def branch_flows(feeder: Feeder, y: Complexes, voltage: Complexes) -> BranchFlows:
    first, width, node = feeder.primitives.first, feeder.primitives.width, feeder.primitives.node
    rows = feeder.labels.branch.position
    currents = feeder.terms.currents(y, np.arange(len(node)), voltage)
    at_conductors = voltage[:, node]
    power = np.hstack((at_conductors * currents.conj(), np.zeros((len(voltage), 1))))
    edges = np.column_stack((first[:-1], first[:-1] + width)).ravel()
    sums: Array = np.add.reduceat(power, edges, axis=1) * feeder.base_mva
    worst = np.fmax.reduceat(loadings(feeder, currents, at_conductors), first[:-1], axis=1)
    return BranchFlows(
        s_from=sums[:, 2 * rows], s_to=sums[:, 2 * rows + 1], loading_percent=worst[:, rows]
    )


def at_nodes(feeder: Feeder, voltage: Complexes) -> Complexes:
    """For the source's own nodes; NaN where they are de-energised. It may be a view."""
    position = feeder.nodes.position
    if feeder.is_in_order:
        return voltage[..., : len(position)]
    own: Complexes = voltage.take(position, axis=-1)
    own[..., ~feeder.live[position]] = np.nan
    return own


def monitored_magnitudes(feeder: Feeder, voltage: Complexes) -> Floats:
    """For the source's nodes, what limits apply to; NaN for a neutral.

    That is the voltage to the bus's neutral if it has one, and in a section that not even a load
    grounds, to the centre of its phases.
    """
    nodes, own = feeder.nodes, at_nodes(feeder, voltage)
    vm: Floats = np.abs(own)
    plus, minus = feeder.load_nodes
    is_return = np.isin(nodes.position, np.setdiff1d(minus, plus))
    is_neutral = vm < np.where(nodes.number > 3, _MOST_OF_NEUTRAL, _MOST_OF_RETURN * is_return)
    if is_neutral.any():
        sums, counts = (
            _by_bus(nodes.bus, x) for x in (np.where(is_neutral, own, 0), 1 * is_neutral)
        )
        vm = np.where(is_neutral, np.nan, np.abs(own - sums / np.maximum(counts, 1)))
    ends = feeder.section[feeder.load_nodes[:, feeder.loads.power != 0]]
    floats = ~np.isin(feeder.section[nodes.position], np.append(ends[:, ends[0] != ends[1]], -1))
    vm[..., floats] = np.nan
    if len(rows := np.flatnonzero(floats & (nodes.number <= 3))):
        sums, counts = (_by_bus(nodes.bus[rows], x) for x in (own[..., rows], np.ones_like(rows)))
        # Two phases are half the voltage between them from their centre.
        factor = np.array([np.nan, np.nan, 2 / np.sqrt(3), 1.0])[counts]
        vm[..., rows] = np.abs(own[..., rows] - sums / counts) * factor
    return vm


def _by_bus(bus: Ints, values: Array) -> Array:
    """For each node, the sum over those of its bus, which stand together."""
    _, starts, counts = np.unique(bus, return_index=True, return_counts=True)
    return np.asarray(np.add.reduceat(values, starts, axis=-1).repeat(counts, axis=-1))


def unbalance_percent(phases: Array) -> Floats:
    """The negative sequence over the positive, for voltages [..., 3]."""
    percent: Floats = 100 * np.abs(phases @ TURNS) / np.abs(phases @ TURNS.conj())
    return percent
