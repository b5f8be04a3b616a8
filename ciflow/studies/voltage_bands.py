"""Taps and shunts that move one step a round, with a solve between, until each is in its band."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.compiled.jit import inlined, kernel

CONVERGED, MOVED, TOO_CLOSE_TO_TELL = range(3)
# A voltage this near to a band's edge is TOO_CLOSE_TO_TELL. Two solves differ by far less.
_BAND_EDGE_PU = 1e-7


class VoltageBands(NamedTuple):
    """A band moves the position in its `cell` by `move_if_high` above `upper`, and back below
    `lower`, between `lowest` and `highest`. The bands are in the order in which they act.
    """

    cell: Annotated[Ints, "band"]
    lower: Annotated[Floats, "band"]
    upper: Annotated[Floats, "band"]
    move_if_high: Annotated[Floats, "band"]
    lowest: Annotated[Floats, "band"]
    highest: Annotated[Floats, "band"]
    is_shunt: Annotated[Bools, "band"]


@inlined
def _move(bands: VoltageBands, k: int, vm: float, position: float) -> float:
    """The change of position. NaN if the band can never be met, or if rounding would decide."""
    if vm != vm:
        return np.nan if bands.is_shunt[k] else 0.0
    if min(abs(vm - bands.lower[k]), abs(vm - bands.upper[k])) < _BAND_EDGE_PU:
        return np.nan
    if bands.lower[k] < vm < bands.upper[k]:
        return 0.0
    move = bands.move_if_high[k] if vm > bands.upper[k] else -bands.move_if_high[k]
    travel_left = bands.highest[k] - position if move > 0 else position - bands.lowest[k]
    if move == 0 or not travel_left >= 0:
        return np.nan
    return move if travel_left > 0 else 0.0


@kernel
def control_step(bands: VoltageBands, bus: Ints, voltage: Complexes, positions: Floats) -> int:
    """Move each tap or shunt whose voltage is outside its band, and return the outcome.

    `bus` is the regulated bus of each band, or -1 where that has no supply.
    """
    if len(bus) != len(bands.cell):
        raise TypeError("each band needs a bus")
    outcome = CONVERGED
    for k in range(len(bus)):
        cell = bands.cell[k]
        if bus[k] >= len(voltage) or not 0 <= cell < len(positions):
            raise TypeError("a band is not of this grid")
        move = _move(bands, k, abs(voltage[bus[k]]) if bus[k] >= 0 else np.nan, positions[cell])
        if move != move:
            return TOO_CLOSE_TO_TELL
        if move != 0:
            outcome = MOVED
            positions[cell] += move
            if bands.is_shunt[k]:  # pandapower lets a tap's last move pass its limit.
                positions[cell] = min(max(positions[cell], bands.lowest[k]), bands.highest[k])
    return outcome
