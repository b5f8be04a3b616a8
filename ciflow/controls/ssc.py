"""Static synchronous compensators: a voltage source behind an impedance, with no active power."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ciflow.border.gen_regulator import GenRegulator, give_least_q
from ciflow.border.protocol import Control, Loop
from ciflow.border.targets import Targets, VoltageTarget
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ, SLACK, Device


@dataclass(frozen=True)
class Ssc(Control, Device):
    """A device of the network: the engine's `gen`, at an inner PQ bus, holds `vm_pu` at `bus`.

    Where units hold that very voltage, any split of Q would do. Beside a slack or a converter
    the device idles; else it takes over, because the units have limits and it has none.
    """

    rank = 0

    id: Hashable
    gen: int
    bus: int
    vm_pu: float

    def __str__(self) -> str:
        return f"ssc {self.id}"

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        live = [c for c in controls if state.network.live_gens[c.gen] and c._takes_over(state)]
        return _Sscs(state, live) if live else Loop(state)

    def _takes_over(self, state: State) -> bool:
        if state.kind[self.bus] == PQ or not np.isclose(state.v_set[self.bus], self.vm_pu):
            return True
        network, converters = state.network, state.network.converters
        if state.kind[self.bus] == SLACK or (
            converters
            and self.bus in converters.bus[network.live_converters & (converters.role != PQ)]
        ):
            return False
        state.kind[self.bus] = PQ
        give_least_q(state, np.flatnonzero(network.live_gens & (network.gens.bus == self.bus)))
        return True


class _Sscs(GenRegulator):
    unit, direction = "Mvar", 1j

    def __init__(self, state: State, controls: Sequence[Ssc]) -> None:
        targets = Targets(state, [VoltageTarget(c.bus, c.vm_pu) for c in controls])
        super().__init__(state, controls, targets, [np.array([c.gen]) for c in controls])
        unlimited = np.full(len(controls), np.inf)
        self.share_out([None] * len(controls), np.zeros(len(controls)), -unlimited, unlimited)
