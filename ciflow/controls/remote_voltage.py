"""Generators that together hold the voltage of a bus, which need not be their own."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from ciflow.border.gen_regulator import GenRegulator, with_live_units
from ciflow.border.lookup import find_bus, find_gens, require, require_finite
from ciflow.border.protocol import Control, Loop
from ciflow.border.targets import Targets
from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.compiled.jit import shared
from ciflow.controls.q_limits import unit_q_limits
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ, PV
from ciflow.grid.network import Network

_AT_LIMIT = 1e-10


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
        network = state.network
        groups = [find_gens(network, c, c.gens) for c in controls]
        buses = [find_bus(network, c, c.bus) for c in controls]
        return RemoteLoop(state, controls, groups, buses, is_limited=True)

    without_dead_units = with_live_units


@dataclass(frozen=True, kw_only=True)
class PlantVoltage(RemoteVoltage):
    """A source's own plant. Like its other units, it has Q limits only if the solve has.

    `units` and `node` are the engine's numbers of its `gens` and its `bus`.
    """

    units: Sequence[int]
    node: int

    def __post_init__(self) -> None:
        """The source's reader has checked it, and has thousands."""

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        groups, buses = [c.units for c in controls], [c.node for c in controls]
        return RemoteLoop(state, controls, groups, buses, is_limited=state.q_limited)

    def without_dead_units(self, network: Network) -> Self:
        """The loop leaves those out itself."""
        return self


class Regulation(NamedTuple):
    """The groups of a solution as arrays. The units are in the order of their groups."""

    ptr: Annotated[Ints, "group+1"]
    bus: Annotated[Ints, "group"]
    vm_pu: Annotated[Floats, "group"]
    total: Annotated[Floats, "group"]
    side: Annotated[Ints, "group"]  # +1 or -1 at a limit.
    gens: Annotated[Ints, "unit"]
    unit_bus: Annotated[Ints, "unit"]
    share: Annotated[Floats, "unit"]
    slope: Annotated[Floats, "unit"]
    limits: Annotated[Floats, "unit 2"]


def regulation_of(loops: Sequence["RemoteLoop"]) -> Regulation:
    def joined(part: Callable[[RemoteLoop], Array], dtype: type) -> Array:
        return np.concatenate([np.empty(0, dtype), *map(part, loops)], axis=None).astype(dtype)

    return Regulation(
        ptr=np.append(0, joined(lambda loop: np.diff(loop.ptr), np.int64).cumsum()),
        bus=joined(lambda loop: loop.targets.bus, np.int64),
        vm_pu=joined(lambda loop: loop.targets.wanted, float),
        total=joined(lambda loop: loop.unknowns, float),
        side=joined(lambda loop: loop.held * loop.side(), np.int64),
        gens=joined(lambda loop: loop.gens, np.int64),
        unit_bus=joined(lambda loop: loop.buses, np.int64),
        share=joined(lambda loop: loop.share, float),
        slope=joined(lambda loop: loop.slope, float),
        limits=joined(lambda loop: loop.limits, float).reshape(-1, 2),
    )


@shared
def side_of(output: Any, low: Any, high: Any) -> Any:
    """+1 at the upper limit, -1 at the lower; 0 without a range."""
    return (1 * (output >= high - _AT_LIMIT) - 1 * (output <= low + _AT_LIMIT)) * (high > low)


class RemoteLoop(GenRegulator):
    unit, direction, holds_voltage = "Mvar", 1j, True

    def __init__(
        self,
        state: State,
        controls: Sequence[RemoteVoltage],
        groups: Sequence[Any],
        buses: Sequence[int],
        is_limited: bool,
    ) -> None:
        vm_pu = np.array([c.vm_pu for c in controls], float)
        super().__init__(
            state, controls, Targets.of_voltages(state, np.array(buses, np.int64), vm_pu), groups
        )
        live = state.network.live_gens[self.gens]
        self._refuse_the_powerless(live)
        state.kind[self.buses[state.kind[self.buses] == PV]] = PQ
        low, high = (limit[self.gens] for limit in unit_q_limits(state.network))
        if not is_limited:
            low, high = np.where(high > low, [[-np.inf], [np.inf]], (low, high))
        low, high = np.where(live, (low, high), 0.0)
        self.share_out([c.shares for c in controls], np.zeros(len(self.gens)), low, high)

    def _refuse_the_powerless(self, live: Bools) -> None:
        network, gens, controls = self.state.network, self.state.network.gens, self.controls
        for k in np.flatnonzero(~network.supplied[self.targets.bus])[:1].tolist():
            require(
                False, controls[k], f"{network.describe_bus(self.targets.bus[k])} is not energised"
            )
        for k in np.flatnonzero(np.bincount(self.owner, live) == 0)[:1].tolist():
            require(False, controls[k], "none of its gens is in service")
        local = network.live_gens & (self.state.kind[gens.bus] != PQ)
        local[self.gens] = False
        for unit in np.flatnonzero(np.isin(self.buses, gens.bus[local]))[:1].tolist():
            rival = network.describe_gen(int(np.argmax(local & (gens.bus == self.buses[unit]))))
            cause = f"it cannot affect its target while {rival} holds that voltage; add it to gens"
            require(False, controls[self.owner[unit]], cause)

    def finish(self) -> None:
        sides = side_of(self.output, self.limits[:, 0], self.limits[:, 1])
        self.state.unit_at_limit[self.gens] = sides
