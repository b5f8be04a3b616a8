"""What follows from a feeder's voltages: currents, powers, loadings, and what to judge."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints, sum_at
from ciflow.compiled.jit import kernel
from ciflow.formulations.mismatch import squared
from ciflow.multiphase.controls.panel import Panel
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.holders import TURNS
from ciflow.multiphase.model.loads import load_admittance, with_latched
from ciflow.multiphase.solving import Outcome

# A node that is numbered past 3 is a neutral, unless it has more than this.
_MOST_OF_NEUTRAL = 0.5


class BranchFlows(NamedTuple):
    """[row of voltages, branch of the source]. A third winding counts as `to`."""

    s_from: Complexes
    s_to: Complexes
    loading_percent: Floats


def admittances(feeder: Feeder, positions: list[float]) -> Complexes:
    """The terms' values with the controls at these positions."""
    if not positions:
        return feeder.terms.y
    y, panel = feeder.terms.y.copy(), Panel(feeder)
    for k, position in enumerate(positions):
        panel.adjust(y, k, position)
    return y


def load_powers(outcome: Outcome) -> tuple[Complexes, Complexes]:
    """The current that each load takes, and its power."""
    feeder, loads = outcome.feeder, outcome.feeder.loads
    plus, minus = outcome.voltage[feeder.load_nodes]
    curves, curve = with_latched(loads.curves), loads.curve.copy()
    curve[outcome.latched] += len(loads.curves)
    currents = _load_currents(curves, curve, loads.rated, outcome.given, plus - minus)
    return currents, (plus - minus) * currents.conj()


def conductor_currents(outcome: Outcome) -> Complexes:
    """Into the element, for each conductor."""
    feeder, voltage = outcome.feeder, outcome.voltage
    primitives, loads, holders = feeder.primitives, feeder.loads, feeder.holders
    count, y = len(primitives.node), admittances(feeder, [s.position for s in outcome.stances])
    currents: Complexes = feeder.terms.currents(y, np.arange(count), voltage[None])[0]
    currents -= primitives.source
    taken = load_powers(outcome)[0]
    currents += sum_at(np.append(loads.plus, loads.minus), np.append(taken, -taken), count)
    p = outcome.given[len(outcome.given) - len(holders.p) :]
    given = holders.unit_currents(voltage, p, outcome.options.q_limits)
    currents[primitives.first[holders.element, None] + np.arange(3)] -= given[:, None] * TURNS
    return currents


def loadings(feeder: Feeder, currents: Complexes, voltage: Complexes) -> Floats:
    """In percent, for each conductor, whose own `voltage` these are."""
    size, by_power = np.abs(currents), feeder.rated_by_power[feeder.element_of]
    size[..., by_power] *= np.abs(voltage[..., by_power])
    percent: Floats = size * (100 / feeder.primitives.rating)
    return percent


def branch_flows(feeder: Feeder, y: Complexes, voltage: Complexes) -> BranchFlows:
    (first, width, node, *_), rows = feeder.primitives, feeder.labels.branch.position
    currents = feeder.terms.currents(y, np.arange(len(node)), voltage)
    at_conductors = voltage[:, node]
    power = np.hstack((at_conductors * currents.conj(), np.zeros((len(voltage), 1))))
    edges = np.column_stack((first[:-1], first[:-1] + width)).ravel()
    sums: Array = np.add.reduceat(power, edges, axis=1) * feeder.base_mva
    worst = np.fmax.reduceat(loadings(feeder, currents, at_conductors), first[:-1], axis=1)
    return BranchFlows(sums[:, 2 * rows], sums[:, 2 * rows + 1], worst[:, rows])


def at_nodes(feeder: Feeder, voltage: Complexes) -> Complexes:
    """For the source's own nodes; NaN where they are de-energised. It may be a view."""
    position = feeder.nodes.position
    if feeder.is_in_order:
        return voltage[..., : len(position)]
    own: Complexes = voltage.take(position, axis=-1)
    own[..., ~feeder.live[position]] = np.nan
    return own


def judged_magnitudes(feeder: Feeder, voltage: Complexes) -> Floats:
    """For the source's nodes, what limits apply to; NaN for a neutral.

    In a floating section that is the voltage from the centre of the bus's phases.
    """
    nodes, own = feeder.nodes, at_nodes(feeder, voltage)
    vm: Floats = np.abs(own)
    floats = feeder.section[nodes.position] >= 0
    rows = np.flatnonzero(floats & (nodes.number <= 3))
    if len(rows):
        _, starts, counts = np.unique(nodes.bus[rows], return_index=True, return_counts=True)
        centre = (np.add.reduceat(own[..., rows], starts, axis=-1) / counts).repeat(counts, axis=-1)
        # Two phases are half the voltage between them from their centre.
        factor = np.array([np.nan, np.nan, 2 / np.sqrt(3), 1.0])[counts.repeat(counts)]
        vm[..., rows] = np.abs(own[..., rows] - centre) * factor
    vm[(nodes.number > 3) & (floats | (vm < _MOST_OF_NEUTRAL))] = np.nan
    return vm


def unbalance_percent(phases: Array) -> Floats:
    """The negative sequence over the positive, for voltages [..., 3]."""
    percent: Floats = 100 * np.abs(phases @ TURNS) / np.abs(phases @ TURNS.conj())
    return percent


@kernel
def _load_currents(
    curves: Floats, curve: Ints, rated: Floats, given: Floats, across: Complexes
) -> Complexes:
    currents = np.empty_like(across)
    for k in range(len(across)):
        per = 1 / rated[k] ** 2
        p, q, square = given[2 * k] * per, given[2 * k + 1] * per, squared(across[k]) * per
        currents[k] = load_admittance(curves, curve[k], p, q, square)[0] * across[k]
    return currents
