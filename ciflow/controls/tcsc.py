"""Thyristor-controlled series capacitors: a series susceptance that holds its active power."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

from ciflow.border.branch_regulator import BranchRegulator
from ciflow.border.protocol import Control, Loop
from ciflow.border.targets import FlowTarget, Targets
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.formulations.state import State
from ciflow.grid.elements import Device
from ciflow.grid.network import Network


@dataclass(frozen=True)
class Tcsc(Control, Device):
    """A device of the network: the engine's lossless `branch`, with `p_mw` into its to end."""

    id: Hashable
    branch: int
    p_mw: float

    def __str__(self) -> str:
        return f"tcsc {self.id}"

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return _Tcscs(state, [c for c in controls if state.network.live_branches[c.branch]])


class _Tcscs(BranchRegulator):
    unit, parameter = "pu susceptance", "the reactance"

    def __init__(self, state: State, controls: Sequence[Tcsc]) -> None:
        targets = Targets(
            state, [FlowTarget(branches=[c.branch], ends=[1], power=c.p_mw) for c in controls]
        )
        super().__init__(state, controls, targets, [c.branch for c in controls])
        self.begin(state.two_ports[self.branches, 0].imag)
        # In a radial branch the load decides the flow, and Newton would wander at will.
        self.held[:] = [_is_radial(state.network, c.branch) for c in controls]

    def act(self, new: Floats) -> None:
        self.state.set_two_ports(self.branches, new[:, None] * (1j, -1j, -1j, 1j))

    def flow_slopes(self) -> Complexes:
        slopes: Complexes = self.state.flows(self.branches) / self.unknowns
        return slopes


def _is_radial(network: Network, branch: int) -> bool:
    in_service = network.branches.in_service.copy()
    in_service[branch] = False
    island = network.changed(branches={"in_service": in_service}).island
    return bool(((island < 0) != (network.island < 0)).any())
