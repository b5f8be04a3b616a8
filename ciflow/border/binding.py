"""Setting controls to work, and refusing those that get in each other's way."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ciflow.border.idle import Idle
from ciflow.border.protocol import Control, Loop, Setting
from ciflow.errors import CaseError
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ

VOLTAGE = "the voltage"


def start_loops(
    state: State, controls: Sequence[Control], idle: Sequence[Idle] = ()
) -> tuple[list[Loop], list[list[int]]]:
    """A loop for each kind of control, and where in the list each loop's controls stood.

    The network's own devices count as standing after the list.
    """
    if not controls and not state.network.devices:
        return [], []
    stand_ins = {id(each.control): each for each in idle}
    everything: list[Any] = [stand_ins.get(id(c), c) for c in (*controls, *state.network.devices)]
    places: dict[type[Control], list[int]] = {}
    for place, control in enumerate(everything):
        places.setdefault(control.family(), []).append(place)
    kinds = sorted(places, key=lambda kind: kind.rank)
    loops = [kind.start([everything[place] for place in places[kind]], state) for kind in kinds]
    _refuse_conflicts(state, loops)
    return loops, [places[kind] for kind in kinds]


def _refuse_conflicts(state: State, loops: Sequence[Loop]) -> None:
    owners: dict[tuple[str, int], tuple[Loop, int]] = {}
    held = set(np.flatnonzero(state.kind != PQ).tolist())
    for loop in loops:
        for quantity, index, control in loop.claims():
            rival = None
            if (quantity, index) in owners:
                other, number = owners[quantity, index]
                rival = other.name(number)
            elif quantity == VOLTAGE and index in held:
                rival = state.network.describe_holder(index)
            if rival:
                raise CaseError(f"{rival} and {loop.name(control)} both control {quantity} there")
            owners[quantity, index] = loop, control


def settings_of(loops: Sequence[Loop], places: Sequence[Sequence[int]]) -> list[Setting]:
    """In the order in which the controls were given, and then the grid's own devices."""
    pairs = zip(loops, places, strict=True)
    placed = (pair for loop, own in pairs for pair in zip(own, loop.settings(), strict=False))
    return [setting for _, setting in sorted(placed)]
