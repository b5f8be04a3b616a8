"""Static var compensators: a shunt susceptance that holds its bus's voltage."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ciflow.border.protocol import Control, Loop, Terms
from ciflow.border.regulator import Regulator
from ciflow.border.targets import Targets, VoltageTarget
from ciflow.compiled.arrays import Floats
from ciflow.formulations.state import State
from ciflow.grid.elements import Device


@dataclass(frozen=True)
class Svc(Control, Device):
    """A device of the network, at the engine's `bus`, whose shunt already holds `susceptance`.

    The unknown is the susceptance. The firing angle follows from it, and would be a poor
    unknown: the susceptance stops responding to it at 180°.
    """

    id: Hashable
    bus: int
    vm_pu: float
    susceptance: float

    def __str__(self) -> str:
        return f"svc {self.id}"

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return _Svcs(state, [c for c in controls if state.network.island[c.bus] >= 0])


class _Svcs(Regulator):
    unit = "pu susceptance"

    def __init__(self, state: State, controls: Sequence[Svc]) -> None:
        targets = Targets(state, [VoltageTarget(c.bus, c.vm_pu) for c in controls])
        super().__init__(state, controls, targets)
        self._buses = np.array([c.bus for c in controls], np.int64)
        self._own = np.arange(len(controls))
        self.begin(np.array([c.susceptance for c in controls], float))

    def act(self, new: Floats) -> None:
        self.state.add_shunts(self._buses, 1j * (new - self.unknowns))

    def effect(self) -> Terms:
        return Terms(
            own=self._own, at=self._buses, value=-1j * self.state.magnitude(self._buses) ** 2
        )
