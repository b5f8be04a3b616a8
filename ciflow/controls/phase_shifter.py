"""Phase shifters that hold their branch's active power."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np

from ciflow.border.branch_regulator import BranchRegulator
from ciflow.border.lookup import find_branch, require, require_finite
from ciflow.border.protocol import Control, Loop
from ciflow.border.targets import FlowTarget, Targets
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.formulations.state import State
from ciflow.grid.elements import MOVES_ANGLE


@dataclass(frozen=True)
class PhaseShifter(Control):
    """Move the phase shift of `branch` to hold `p_mw` into its from (high-voltage) end.

    `branch` is a row of a case, or a trafo of a pandapower net. The limits are on the branch's
    whole shift, that of its vector group included. It rests while the flow is within ± `deadband`.
    """

    branch: Hashable
    _: KW_ONLY
    p_mw: float
    min_degree: float = -30.0
    max_degree: float = 30.0
    deadband: float = 0.0

    def __post_init__(self) -> None:
        require_finite(self, p_mw=self.p_mw, min_degree=self.min_degree, max_degree=self.max_degree)
        require(0 <= self.deadband < np.inf, self, "deadband must be a number from 0")
        require(self.min_degree <= self.max_degree, self, "min_degree is above max_degree")

    def __str__(self) -> str:
        return f"PhaseShifter of branch {self.branch}"

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return _Shifters(state, controls)


class _Shifters(BranchRegulator):
    unit, scale, parameter = "degree", 180 / np.pi, "the phase shift"
    sets_the_grid = True

    def __init__(self, state: State, controls: Sequence[PhaseShifter]) -> None:
        branches = [find_branch(state.network, c, c.branch, "trafo") for c in controls]
        targets = [
            FlowTarget(branches=[k], ends=[0], power=c.p_mw)
            for c, k in zip(controls, branches, strict=True)
        ]
        super().__init__(state, controls, Targets(state, targets), branches)
        self.warn_unless_able(MOVES_ANGLE, "has no tap changer that moves its angle")
        self.lower, self.upper = np.radians([(c.min_degree, c.max_degree) for c in controls]).T
        shift = state.network.branches.shift[self.branches]
        for k in np.flatnonzero((shift < self.lower - 1e-9) | (shift > self.upper + 1e-9)).tolist():
            cause = f"its present shift, {np.degrees(shift[k]):g}°, lies outside its limits"
            require(False, controls[k], cause)
        self.deadband = np.array([c.deadband for c in controls]) / self.targets.scale
        self.begin(shift)

    def act(self, new: Floats) -> None:
        self.scale_two_ports(np.exp((new - self.unknowns)[:, None] * (0, 1j, -1j, 0)))

    def flow_slopes(self) -> Complexes:
        slopes: Complexes = self.state.mutual_flows(self.branches) * ((-1j,), (1j,))
        return slopes
