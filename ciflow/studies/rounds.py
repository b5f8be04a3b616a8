"""Taps and shunts that move one step a round, with a solve between, until each is in its band."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.compiled.jit import inlined, kernel

AT_REST, MOVED, UNDECIDED = range(3)
# Two solves of one grid differ by far less, in pu.
_TOO_CLOSE = 1e-7


class Rules(NamedTuple):
    """A rule moves the position in its `slot` by `when_high` above its band, and back below it.

    They are in the order in which they act.
    """

    slot: Annotated[Ints, "rule"]
    lower: Annotated[Floats, "rule"]
    upper: Annotated[Floats, "rule"]
    when_high: Annotated[Floats, "rule"]
    lowest: Annotated[Floats, "rule"]
    highest: Annotated[Floats, "rule"]
    is_shunt: Annotated[Bools, "rule"]


@inlined
def _move(rules: Rules, k: int, vm: float, position: float) -> float:
    """NaN if the rule is not met and cannot move, or if rounding would decide."""
    if vm != vm:
        return np.nan if rules.is_shunt[k] else 0.0
    if min(abs(vm - rules.lower[k]), abs(vm - rules.upper[k])) < _TOO_CLOSE:
        return np.nan
    if rules.lower[k] < vm < rules.upper[k]:
        return 0.0
    move = rules.when_high[k] if vm > rules.upper[k] else -rules.when_high[k]
    room = rules.highest[k] - position if move > 0 else position - rules.lowest[k]
    if move == 0 or not room >= 0:
        return np.nan
    return move if room > 0 else 0.0


@kernel
def play_round(rules: Rules, bus: Ints, voltage: Complexes, positions: Floats) -> int:
    """Move each rule that does not rest.

    `bus` is the one that each rule watches, or -1 where that has no supply.
    """
    if len(bus) != len(rules.slot):
        raise TypeError("each rule needs a bus")
    moved = AT_REST
    for k in range(len(bus)):
        slot = rules.slot[k]
        if bus[k] >= len(voltage) or not 0 <= slot < len(positions):
            raise TypeError("a rule is not of this grid")
        move = _move(rules, k, abs(voltage[bus[k]]) if bus[k] >= 0 else np.nan, positions[slot])
        if move != move:
            return UNDECIDED
        if move != 0:
            moved = MOVED
            positions[slot] += move
            if rules.is_shunt[k]:  # pandapower lets a tap's last move pass its limit.
                positions[slot] = min(max(positions[slot], rules.lowest[k]), rules.highest[k])
    return moved
