"""Banks of capacitors and reactors that are switched to hold a voltage."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np

from ciflow.border.lookup import find_bus, require, require_finite
from ciflow.border.protocol import Control, Loop, Terms
from ciflow.border.regulator import Regulator
from ciflow.border.targets import Targets, VoltageTarget
from ciflow.compiled.arrays import Floats
from ciflow.formulations.state import State


@dataclass(frozen=True)
class SwitchedShunt(Control):
    """Switch a shunt at `bus` among `levels_mvar`, to hold `vm_pu` at `controlled_bus`.

    Levels are the Mvar that it gives at 1 pu: positive for capacitors. It starts at
    `initial_mvar`, which the source's shunt at that bus already includes, and rests while the
    target is met within ± `deadband`. Unless `discrete`, it takes any value between its extremes.
    """

    bus: Hashable
    _: KW_ONLY
    vm_pu: float
    levels_mvar: Sequence[float]
    initial_mvar: float = 0.0
    controlled_bus: Hashable | None = None
    discrete: bool = True
    deadband: float = 0.0

    def __post_init__(self) -> None:
        require_finite(
            self, vm_pu=self.vm_pu, initial_mvar=self.initial_mvar, deadband=self.deadband
        )
        is_list = np.ndim(self.levels_mvar) == 1 and len(self.levels_mvar) > 1
        require(is_list, self, "levels_mvar must be a list of two or more numbers")
        for level in self.levels_mvar:
            require_finite(self, levels_mvar=level)
        require(self.vm_pu > 0, self, "vm_pu must be above 0")
        require(self.deadband >= 0, self, "deadband must not be below 0")

    def __str__(self) -> str:
        return f"SwitchedShunt at bus {self.bus}"

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return _Shunts(state, controls)


class _Shunts(Regulator):
    unit, is_passive = "Mvar", True
    sets_the_grid = True

    def __init__(self, state: State, controls: Sequence[SwitchedShunt]) -> None:
        network = state.network
        held = (c.bus if c.controlled_bus is None else c.controlled_bus for c in controls)
        targets = [
            VoltageTarget(find_bus(network, c, bus), c.vm_pu)
            for c, bus in zip(controls, held, strict=True)
        ]
        super().__init__(state, controls, Targets(state, targets))
        self.scale = network.base_mva
        self._buses = np.array([find_bus(network, c, c.bus) for c in controls])
        self._levels = [np.array(c.levels_mvar, float) / self.scale for c in controls]
        self._is_discrete = np.array([c.discrete for c in controls])
        self.lower, self.upper = np.array([(each.min(), each.max()) for each in self._levels]).T
        self.deadband = np.array([c.deadband for c in controls], float)
        self.begin(np.array([c.initial_mvar for c in controls]) / self.scale)

    def act(self, new: Floats) -> None:
        self.state.add_shunts(self._buses, 1j * (new - self.unknowns))

    def effect(self) -> Terms:
        slopes = -1j * self.state.magnitude(self._buses) ** 2
        return Terms(own=np.arange(len(slopes)), at=self._buses, value=slopes)

    def rounded(self) -> Floats:
        pairs = zip(self._levels, self.unknowns, strict=True)
        nearest = [levels[np.abs(levels - setting).argmin()] for levels, setting in pairs]
        return np.where(self._is_discrete, nearest, np.nan)
