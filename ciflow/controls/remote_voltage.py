"""Generators that together hold the voltage of a bus, which need not be their own."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np

from ciflow.border.gen_regulator import GenRegulator, with_live_units
from ciflow.border.lookup import find_bus, find_gens, require, require_finite
from ciflow.border.protocol import Control, Loop
from ciflow.border.targets import Targets, VoltageTarget
from ciflow.controls.q_limits import unit_q_limits
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ, PV


@dataclass(frozen=True)
class RemoteVoltage(Control):
    """Move the reactive power of `gens` to hold `vm_pu` at `bus`, within their Q limits.

    The units give up their own set-points. They share in proportion to `shares`; by default to
    their Q ranges, or equally if one has no limit.
    """

    rank = 0

    gens: Sequence[Hashable]
    _: KW_ONLY
    bus: Hashable
    vm_pu: float
    shares: Sequence[float] | None = None

    def __post_init__(self) -> None:
        require_finite(self, vm_pu=self.vm_pu)
        require(self.vm_pu > 0, self, "vm_pu must be above 0")

    def __str__(self) -> str:
        return f"RemoteVoltage of bus {self.bus} by gens {self.gens}"

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return _RemoteVoltages(state, controls)

    without_dead_units = with_live_units


class PlantVoltage(RemoteVoltage):
    """A source's own plant. Like its other units, it has Q limits only if the solve has."""


class _RemoteVoltages(GenRegulator):
    unit, direction = "Mvar", 1j

    def __init__(self, state: State, controls: Sequence[RemoteVoltage]) -> None:
        network, gens = state.network, state.network.gens
        groups = [find_gens(network, c, c.gens) for c in controls]
        targets = [VoltageTarget(find_bus(network, c, c.bus), c.vm_pu) for c in controls]
        super().__init__(state, controls, Targets(state, targets), groups)
        local = network.live_gens & (state.kind[gens.bus] != PQ)
        local[self.gens] = False
        for control, group in zip(controls, groups, strict=True):
            for rival in np.flatnonzero(local & np.isin(gens.bus, gens.bus[group])):
                cause = f"it cannot affect its target while {network.describe_gen(int(rival))} "
                require(False, control, cause + "holds that voltage; add it to gens")
        buses = gens.bus[self.gens]
        state.kind[buses[state.kind[buses] == PV]] = PQ
        low, high = (limit[self.gens] for limit in unit_q_limits(network))
        if isinstance(controls[0], PlantVoltage) and not state.q_limited:
            low[:], high[:] = -np.inf, np.inf
        self.share_out([c.shares for c in controls], np.zeros(len(self.gens)), low, high)
