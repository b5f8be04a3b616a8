"""Generators that hold a line's flow, or an area's net interchange."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np

from ciflow.border.gen_regulator import GenRegulator, with_live_units
from ciflow.border.lookup import find_branch, find_bus, find_gens, require, require_finite
from ciflow.border.protocol import Control, Loop
from ciflow.border.targets import FlowTarget, Targets
from ciflow.formulations.state import State
from ciflow.grid.network import Network
from ciflow.grid.topology import roots_of


@dataclass(frozen=True)
class _Redispatch(Control):
    rank = 0

    gens: Sequence[Hashable]
    _: KW_ONLY
    p_mw: float
    shares: Sequence[float] | None = None

    def __post_init__(self) -> None:
        require_finite(self, p_mw=self.p_mw)

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return _Redispatches(state, controls)

    without_dead_units = with_live_units

    def _target(self, network: Network) -> FlowTarget:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class LineFlow(_Redispatch):
    """Move the active power of `gens`, within their P limits, to hold `p_mw` into `branch`.

    The flow is that at the from end. The units share the change in proportion to `shares`; by
    default to their P ranges, or equally if one has no limit. The slack makes up the difference.
    """

    branch: Hashable

    def __str__(self) -> str:
        return f"LineFlow of branch {self.branch} by gens {self.gens}"

    def _target(self, network: Network) -> FlowTarget:
        return FlowTarget(
            branches=[find_branch(network, self, self.branch)], ends=[0], power=self.p_mw
        )


@dataclass(frozen=True, kw_only=True)
class AreaInterchange(_Redispatch):
    """Like LineFlow, but `p_mw` is the net export of `area`, measured at its ends of the ties.

    `area` is a list of buses, or a number: of a case's area, or of a pandapower net's zone. The
    units rest while the export is within ± `deadband` MW of `p_mw`.
    """

    area: float | Sequence[Hashable]
    deadband: float = 0.0

    def __post_init__(self) -> None:
        require_finite(self, p_mw=self.p_mw, deadband=self.deadband)
        require(self.deadband >= 0, self, "deadband must not be below 0")

    def __str__(self) -> str:
        return f"AreaInterchange of area {self.area} by gens {self.gens}"

    def _target(self, network: Network) -> FlowTarget:
        inside = np.zeros(len(network.island), bool)
        if isinstance(self.area, Iterable):
            inside[[find_bus(network, self, bus) for bus in self.area]] = True
        else:
            inside[network.buses.area == self.area] = True
        require(inside.any(), self, "the area has no buses")
        branches = network.branches
        # Inner buses of the source's elements (star points, open ends) go with the area.
        reach = inside.copy()
        reach[np.setdiff1d(np.arange(len(reach)), network.labels.bus.position)] = True
        within = network.live_branches & reach[branches.from_bus] & reach[branches.to_bus]
        root = roots_of(len(reach), branches.from_bus, branches.to_bus, within)
        inside = np.isin(root, root[inside])
        at_from, at_to = inside[branches.from_bus], inside[branches.to_bus]
        ties = np.flatnonzero(network.live_branches & (at_from != at_to))
        require(len(ties) > 0, self, "the area has no ties")
        return FlowTarget(
            branches=ties.tolist(), ends=at_to[ties].astype(int).tolist(), power=self.p_mw
        )


class _Redispatches(GenRegulator):
    unit, direction = "MW", 1

    def __init__(self, state: State, controls: Sequence[_Redispatch]) -> None:
        network, gens = state.network, state.network.gens
        groups = [find_gens(network, c, c.gens) for c in controls]
        targets = Targets(state, [c._target(network) for c in controls])
        super().__init__(state, controls, targets, groups)
        state.redispatched += self.gens.tolist()
        base = gens.power.real[self.gens]
        # A unit that is scheduled outside its limits may stay there, but goes no further.
        low, high = np.fmin(gens.p_min[self.gens], base), np.fmax(gens.p_max[self.gens], base)
        self.deadband = np.array([getattr(c, "deadband", 0.0) for c in controls]) / targets.scale
        self.share_out([c.shares for c in controls], base, low, high)
