"""Tap changers that hold a voltage, or their branch's reactive power."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np

from ciflow.border.branch_regulator import BranchRegulator
from ciflow.border.lookup import find_branch, find_bus, require, require_finite
from ciflow.border.protocol import Control, Loop
from ciflow.border.targets import FlowTarget, Targets, VoltageTarget
from ciflow.compiled.arrays import Array, Complexes, Floats
from ciflow.controls.tap_table import tap_tables
from ciflow.formulations.state import State
from ciflow.grid.elements import MOVES_RATIO
from ciflow.grid.network import Network


@dataclass(frozen=True)
class TapChanger(Control):
    """Move the ratio of `branch` to hold `vm_pu` at `bus`, or `q_mvar` into its from end.

    `branch` is a row of a case, or a trafo of a pandapower net. `bus` is by default the branch's
    to (low-voltage) bus. The limits and the step of the ratio are by default the trafo's own,
    else 0.9, 1.1 and 0.00625. If `discrete`, the ratio is rounded to 1 + n `step` and the grid
    solved again; a trafo with a tap table takes that table's steps.
    The tap does not move while the target is met within ± `deadband`.
    """

    branch: Hashable
    _: KW_ONLY
    vm_pu: float | None = None
    bus: Hashable | None = None
    q_mvar: float | None = None
    min_ratio: float | None = None
    max_ratio: float | None = None
    discrete: bool = False
    step: float | None = None
    deadband: float = 0.0

    def __post_init__(self) -> None:
        require((self.vm_pu is None) != (self.q_mvar is None), self, "give vm_pu or q_mvar")
        require(self.bus is None or self.q_mvar is None, self, "bus goes with vm_pu")
        require(self.step is None or self.discrete, self, "step goes with discrete=True")
        require_finite(self, q_mvar=self.q_mvar, deadband=self.deadband)
        for name in ("vm_pu", "min_ratio", "max_ratio", "step"):
            value = getattr(self, name)
            require_finite(self, **{name: value})
            require(value is None or value > 0, self, f"{name} must be above 0")
        require(self.deadband >= 0, self, "deadband must not be below 0")

    def __str__(self) -> str:
        return f"TapChanger of branch {self.branch}"

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return _Taps(state, controls)

    def _target(self, network: Network, branch: int) -> VoltageTarget | FlowTarget:
        if self.vm_pu is None:
            return FlowTarget(branches=[branch], ends=[0], power=self.q_mvar or 0.0, reactive=True)
        if self.bus is None:
            return VoltageTarget(int(network.branches.to_bus[branch]), self.vm_pu)
        return VoltageTarget(find_bus(network, self, self.bus), self.vm_pu)


@dataclass(frozen=True, kw_only=True)
class ParallelTaps(TapChanger):
    """The `others` have the same range and position as `branch`, and move with it."""

    others: tuple[Hashable, ...] = ()

    def __str__(self) -> str:
        return " and ".join(map(str, (super().__str__(), *self.others)))


class _Taps(BranchRegulator):
    unit, parameter = "ratio", "the ratio"
    sets_the_grid = True

    def __init__(self, state: State, controls: Sequence[TapChanger]) -> None:
        network = state.network
        branches = [find_branch(network, c, c.branch, "trafo") for c in controls]
        targets = [c._target(network, k) for c, k in zip(controls, branches, strict=True)]
        followers = [
            (k, find_branch(network, c, key, "trafo"))
            for k, c in enumerate(controls)
            for key in getattr(c, "others", ())
        ]
        own_steps = {k: branches[k] for k, control in enumerate(controls) if control.step is None}
        self._tables = tap_tables(network, own_steps)
        followers += [(k, other) for k, t in self._tables.items() for other in t.branches[1:]]
        super().__init__(state, controls, Targets(state, targets), branches, followers)
        cause = "has no tap changer that moves its ratio in equal steps, or steadily by a table"
        self.warn_unless_able(MOVES_RATIO, cause, able=self._tables)
        self._find_range(controls)
        self.deadband = np.array([c.deadband for c in controls]) / self.targets.scale
        end = np.nan_to_num(self._given("end"))[self.owner]
        # How often the ratio divides each of y_ff, y_ft, y_tf and y_tt.
        self._powers = np.where(end[:, None] == 0, (2, 1, 1, 0), (0, 1, 1, 2))
        self._outside = np.zeros((len(end), 4), np.complex128)
        if network.taps and network.taps.magnetising is not None:
            self._outside[:, 0] = network.taps.magnetising[self.branches]
        self.begin(_first(self._given("ratio"), network.branches.ratio[branches]))

    def _find_range(self, controls: Sequence[TapChanger]) -> None:
        self.lower = _first([c.min_ratio for c in controls], self._given("lowest"), 0.9)
        self.upper = _first([c.max_ratio for c in controls], self._given("highest"), 1.1)
        step = _first([c.step for c in controls], np.abs(self._given("step")), 0.00625)
        self._step = np.where([c.discrete for c in controls], step, np.nan)
        # The ratio of a whole position, which is 1 unless the neutral one lies between two.
        offset = np.nan_to_num((self._given("neutral") % 1) * self._given("step"))
        self._origin = 1 - np.where([c.step is None for c in controls], offset, 0.0)
        # A stepped tap ends at the last step inside its range.
        below = (self.lower - self._origin) / self._step
        above = (self.upper - self._origin) / self._step
        self.lower = np.fmax(self.lower, self._origin + np.ceil(below - 1e-9) * step)
        self.upper = np.fmin(self.upper, self._origin + np.floor(above + 1e-9) * step)
        for k, table in self._tables.items():
            self.lower[k], self.upper[k] = table.range(controls[k].min_ratio, controls[k].max_ratio)
        for k in np.flatnonzero(self.lower > self.upper + 1e-12).tolist():
            require(False, controls[k], "no ratio lies between its limits")

    def _given(self, column: str) -> Floats:
        taps, own = self.state.network.taps, self.branches[: len(self.controls)]
        given = (
            np.full(len(own), np.nan) if taps is None else getattr(taps, column)[own].astype(float)
        )
        for k, table in self._tables.items():
            given[k] = table.present_ratio if column == "ratio" else np.nan
        return given

    def act(self, new: Floats) -> None:
        factors = (self.unknowns / new)[self.owner, None] ** self._powers
        factors = factors.astype(np.complex128)
        for k, table in self._tables.items():
            factors[self.owner == k] = table.two_ports(new[k]) / table.two_ports(self.unknowns[k])
        inside = self.state.two_ports[self.branches] - self._outside
        self.state.set_two_ports(self.branches, inside * factors + self._outside)

    def flow_slopes(self) -> Complexes:
        state = self.state
        mutual = state.mutual_flows(self.branches)
        own = state.flows(self.branches) - mutual
        first = state.magnitude(state.network.branches.from_bus[self.branches])
        own[0] -= self._outside[:, 0].conj() * first**2
        rates = -self._powers / self.unknowns[self.owner, None] + 0j  # d ln y / d ratio
        for k, table in self._tables.items():
            rates[self.owner == k] = table.rates(self.unknowns[k])
        slopes: Complexes = own * rates[:, [0, 3]].T.conj() + mutual * rates[:, 1:3].T.conj()
        return slopes

    def rounded(self) -> Floats:
        steps = np.rint((self.unknowns - self._origin) / self._step)
        nearest: Floats = self._origin + steps * self._step
        for k, table in self._tables.items():
            if not np.isnan(nearest[k]):
                nearest[k] = table.nearest(self.unknowns[k])
        return nearest

    def details(self, control: int) -> dict[str, object] | None:
        if table := self._tables.get(control):
            return {"tap_pos": round(table.position(self.unknowns[control]), 10) + 0.0}
        taps, branch = self.state.network.taps, self.branches[control]
        if taps is None or np.isnan(taps.step[branch]):
            return None
        position = taps.neutral[branch] + (self.unknowns[control] - 1) / taps.step[branch]
        return {"tap_pos": round(float(position), 10) + 0.0}


def _first(*choices: Array | Sequence[float | None] | float) -> Floats:
    """For each element, the first choice that is neither None nor NaN."""
    result = np.array(choices[0], float)
    for choice in choices[1:]:
        result = np.where(np.isnan(result), np.asarray(choice, float), result)
    return result
