"""Generators that together hold the voltage of a bus, which need not be their own."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from ciflow.border.gen_regulator import GenRegulator, with_live_units
from ciflow.border.lookup import find_bus, find_gens, require, require_finite
from ciflow.border.protocol import Control, Derivatives, Loop, Probe, Terms
from ciflow.border.q_limit_rules import MOST_RELEASES, VM_TOLERANCE_PU
from ciflow.border.targets import Targets
from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.compiled.jit import shared
from ciflow.controls.q_limits import unit_q_limits
from ciflow.errors import Infeasible
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.network import Network

_AT_LIMIT = 1e-10
# In a solution, a voltage this far from its set-point shows that its units are at a limit.
OFF_SET_POINT_PU = 1e-4
# Within a step, plants go on and off their limits all at once, and if that cycles one at a time.
_IN_BLOCKS, _MOST_EXCHANGES = 10, 100
# Behind a bus that another plant holds, dV/dQ is 0. With this, the step leads to the right limit.
_LEAST_SLOPE = 1e-10


@dataclass(frozen=True)
class RemoteVoltage(Control):
    """Move the reactive power of `gens` to hold `vm_pu` at `bus`, within their Q limits.

    The units give up their own set-points. They share in proportion to `shares`; by default to
    their Q ranges, or equally if one has no limit.
    """

    rank = 0
    needs_voltages = True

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
    """As at a PV bus, a plant rests at its upper limit only while its voltage is too low.

    That is settled for the linear model within each Newton step, so that no plant is left at a
    limit that only another's excess drove it to.
    """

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
        self._exchanges, self._just_freed = 0, -1
        every = np.arange(len(controls))
        self._own_slope = Terms(own=every, at=every, value=_LEAST_SLOPE * np.isfinite(self.upper))

    def derivatives(self) -> Derivatives:
        return super().derivatives()._replace(by_unknown=self._own_slope)

    def take_limits(self, low: Floats, high: Floats) -> None:
        """New ones for all generators. A plant that is at a limit moves with it."""
        before = [self._in_groups(ends) for ends in self.limits.T]
        # A PV curve takes a plant's range away to keep it at a limit.
        is_fixed = (self.lower >= self.upper) & (before[0] < before[1])
        is_upper = before[1] - self.unknowns < self.unknowns - before[0]
        live = self.state.network.live_gens[self.gens, None]
        self.limits = np.where(live, np.column_stack((low[self.gens], high[self.gens])), 0.0)
        lower, upper = (self._in_groups(ends) for ends in self.limits.T)
        self.held |= lower >= upper
        is_at_end = self.held & ~self._settled
        total = np.where(is_at_end, np.where(is_upper, upper, lower), self.unknowns)
        total = np.clip(total, lower, upper)
        self.lower, self.upper = np.where(is_fixed, total, (lower, upper))
        self.output = self.state.gen_power.imag[self.gens]
        self.move(total)

    def fit_to_voltages(self) -> None:
        units_at_bus = np.bincount(self.buses)[self.buses]
        lack = self._in_groups(-self.state.mismatch.imag[self.buses] / units_at_bus)
        error, total = self.residual(), self.unknowns + lack
        end = np.where(error < 0, self.upper, self.lower)
        is_at_end = (np.abs(error) > OFF_SET_POINT_PU) & np.isfinite(end)
        self.held |= is_at_end
        self.move(np.where(is_at_end, end, np.clip(total, self.lower, self.upper)))

    def veto(self, step: Floats, change: Callable[[], Floats], is_first: bool) -> bool:
        self._exchanges = 1 if is_first else self._exchanges + 1
        singly, just_freed, self._just_freed = self._exchanges > _IN_BLOCKS, self._just_freed, -1
        new = self.unknowns + step
        passed = np.where(self.held, 0, 1 * (new > self.upper) - (new < self.lower))
        if passed.any():
            if singly:
                self._hold_the_first(step, passed, just_freed)
            else:
                self.held |= passed != 0
                self.move(np.choose(passed + 1, (self.lower, self.unknowns, self.upper)))
            return True
        if not self.held.any() or self._exchanges > _MOST_EXCHANGES:
            return False
        error = self.residual() + change()
        freed = np.flatnonzero(self._is_misplaced(error))
        if singly and len(freed):
            self._just_freed = int(freed[np.abs(error[freed]).argmax()])
        self.held[self._just_freed if singly and len(freed) else freed] = False
        return len(freed) > 0

    def _hold_the_first(self, step: Floats, passed: Ints, just_freed: int) -> None:
        """Go along the step until one reaches its limit, as an active-set method does."""
        end = np.choose(passed + 1, (self.lower, self.unknowns, self.upper))
        if just_freed >= 0 and passed[just_freed] == self.side()[just_freed]:
            # It is sent straight back, so it has no hold on its voltage, and runs to the other end.
            first, new = just_freed, self.unknowns.copy()
            new[first] = (self.lower if passed[first] > 0 else self.upper)[first]
        else:
            reach = np.where(passed, (end - self.unknowns) / step, np.inf)
            first = int(reach.argmin())
            new = np.clip(self.unknowns + reach[first] * step * ~self.held, self.lower, self.upper)
            new[first] = end[first]
        self.held[first] = True
        self.move(new)

    def check(self, probe: Probe) -> bool:
        freed = self._is_misplaced(self.residual())
        self.held &= ~freed
        self._releases += freed
        for k in np.flatnonzero(self._releases > MOST_RELEASES)[:1].tolist():
            raise Infeasible(f"{self.name(k)} neither holds its voltage nor settles at a limit")
        return bool(freed.any())

    def _is_misplaced(self, error: Floats) -> Bools:
        can_move = self.held & ~self._settled & (self.lower < self.upper)
        is_misplaced: Bools = can_move & (self.side() * error > VM_TOLERANCE_PU)
        return is_misplaced

    def _refuse_the_powerless(self, live: Bools) -> None:
        network, gens, controls = self.state.network, self.state.network.gens, self.controls
        for k in np.flatnonzero(~network.supplied[self.targets.bus])[:1].tolist():
            require(
                False, controls[k], f"{network.describe_bus(self.targets.bus[k])} is not energised"
            )
        for k in np.flatnonzero(np.bincount(self.owner, live) == 0)[:1].tolist():
            require(False, controls[k], "none of its gens is in service")
        for unit in np.flatnonzero(self.state.kind[self.buses] == SLACK)[:1].tolist():
            require(False, controls[self.owner[unit]], "one of its gens is at a slack bus")
        local = network.live_gens & (self.state.kind[gens.bus] != PQ)
        local[self.gens] = False
        for unit in np.flatnonzero(np.isin(self.buses, gens.bus[local]))[:1].tolist():
            rival = network.describe_gen(int(np.argmax(local & (gens.bus == self.buses[unit]))))
            cause = f"it cannot affect its target while {rival} holds that voltage; add it to gens"
            require(False, controls[self.owner[unit]], cause)

    def finish(self) -> None:
        sides = side_of(self.output, self.limits[:, 0], self.limits[:, 1])
        self.state.unit_at_limit[self.gens] = sides
