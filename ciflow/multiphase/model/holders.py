"""What holds the positive sequence at a three-phase bus: an external grid, or generators.

A holder gives a balanced current J, which is the unknown of a node of its own. That node's
equation is the holder's condition on J and on the positive-sequence voltage V1.
"""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Index, Ints, sum_at
from ciflow.compiled.jit import inlined
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.shares import reactive_shares

# The phases of a positive-sequence set.
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
# A holder's numbers in the state's `given`.
P, Q, V_SET, ANGLE = range(4)
# The kind of a holder that gives no current, as in the start.
RESTING = 0


class Holders(NamedTuple):
    """`nodes` has the three phases and then the holder's own; `target` has P, Q, V_SET and ANGLE.

    The others are for each unit: its `holder` or -1, its `element`, its active power, and as in
    `Generators`. `scaling` leads from the source's MW to `p`.
    """

    nodes: Ints
    kind: Ints
    target: Floats
    holder: Ints
    element: Ints
    p: Floats
    scaling: Floats
    slack_share: Floats
    q_min: Floats
    q_max: Floats
    has_curve: Bools

    def q_limits(self) -> tuple[Floats, Floats]:
        on, count = self.holder >= 0, len(self.kind)
        low, high = (sum_at(self.holder[on], q[on], count) for q in (self.q_min, self.q_max))
        return low, high

    def positive_sequence(self, voltage: Complexes) -> Complexes:
        v1: Complexes = voltage[..., self.nodes[:, :3]] @ TURNS.conj() / 3
        return v1

    def powers(self, voltage: Complexes) -> Complexes:
        return self.positive_sequence(voltage) * voltage[..., self.nodes[:, 3]].conj()

    def unit_currents(self, voltage: Complexes, p: Floats, limited: bool) -> Complexes:
        """What each unit gives in phase a, where their active powers are set to `p`."""
        if not len(self.kind):
            return np.zeros(len(p), np.complex128)
        on, holder, total = self.holder >= 0, np.maximum(self.holder, 0), self.powers(voltage)
        share, q, count = self.slack_share * on, np.zeros(len(p)), len(self.kind)
        share = np.divide(share, sum_at(holder, share, count)[holder], share, where=share > 0)
        p = p + share * (total.real - sum_at(holder, p * on, count))[holder]
        reactive_shares(holder, self.q_min, self.q_max, on, total.imag.copy(), q)
        if limited:  # A slack has no limits, and takes what the others at its bus cannot give.
            within = np.where(share > 0, q, np.clip(q, self.q_min, self.q_max)) * on
            q = within + share * sum_at(holder, q - within, count)[holder]
        currents: Complexes = ((p + 1j * q) * on / self.positive_sequence(voltage)[holder]).conj()
        return currents


def no_holders() -> Holders:
    ints, floats = np.empty(0, np.int64), np.empty(0)
    return Holders(
        nodes=ints.reshape(0, 4),
        kind=ints,
        target=floats.reshape(0, 4),
        holder=ints,
        element=ints,
        p=floats,
        scaling=floats,
        slack_share=floats,
        q_min=floats,
        q_max=floats,
        has_curve=ints > 0,
    )


@inlined
def condition(kind: int, given: Floats, at: Index, v1: complex, j: complex) -> complex:
    """What is missing of the holder's target, whose numbers start at given[at]."""
    if kind == SLACK:
        angle = given[at + ANGLE]
        return complex(given[at + V_SET] * np.cos(angle), given[at + V_SET] * np.sin(angle)) - v1
    missing = complex(given[at + P], given[at + Q]) - v1 * j.conjugate()
    if kind == PV:
        return complex(missing.real, (given[at + V_SET] ** 2 - v1.real**2 - v1.imag**2) / 2)
    return missing if kind == PQ else -j


@inlined
def response(kind: int, v1: complex, j: complex, dv1: complex, dj: complex) -> complex:
    """By how much these changes lower the `condition`."""
    if kind == SLACK:
        return dv1
    power = dv1 * j.conjugate() + v1 * dj.conjugate()
    if kind == PV:
        return complex(power.real, (v1.conjugate() * dv1).real)
    return power if kind == PQ else dj
