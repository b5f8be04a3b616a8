"""What a control of a feeder is: it reads a solution, and may ask for another position."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Complexes

# In place of a phase's index: the phase with the largest value, the smallest, or the mean of all.
LARGEST, SMALLEST, MEAN = -1, -2, -3


class ControlState(NamedTuple):
    """A regulator may be in reverse mode. A capacitor that has just opened must discharge."""

    position: float
    is_reversed: bool = False
    has_just_opened: bool = False


class Action(NamedTuple):
    """The `value` that a control sees, and the state that it would take after `delay` seconds."""

    value: float
    state: ControlState
    delay: float


@dataclass(frozen=True, eq=False)
class StepControl:
    """The matrix of the `element` is the sum of the `basis`, each times one of the `weights`.

    A control sees the volts at its `nodes`, and the amperes into its `conductors`.
    """

    name: str
    element: int
    position: float
    nodes: tuple[int, ...]
    conductors: tuple[int, ...]
    basis: Complexes = field(default_factory=lambda: np.empty(0, np.complex128), kw_only=True)
    is_reversed: bool = field(default=False, kw_only=True)

    def weights(self, position: float) -> Sequence[float]:
        raise NotImplementedError

    def action(
        self, volts: Sequence[complex], amps: Sequence[complex], state: ControlState
    ) -> Action:
        raise NotImplementedError

    def setting(self, state: ControlState, value: float) -> Setting:
        raise NotImplementedError


def terminal_power(volts: Sequence[complex], amps: Sequence[complex]) -> complex:
    """In VA, where the first of the `volts` are those of the conductors."""
    return sum((v * i.conjugate() for v, i in zip(volts, amps, strict=False)), 0j)
