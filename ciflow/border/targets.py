"""The quantities that controls hold: a bus's voltage, or a sum of branch flows."""

from collections.abc import Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ciflow.border.binding import VOLTAGE
from ciflow.border.protocol import Terms, terminals
from ciflow.compiled.arrays import Floats, Ints, sum_at
from ciflow.formulations.state import State


class VoltageTarget(NamedTuple):
    bus: int
    vm_pu: float


class FlowTarget(NamedTuple):
    """The MW, or the Mvar, that enter `branches` at their `ends` (0 from, 1 to)."""

    branches: Sequence[int]
    ends: Sequence[int]
    power: float
    reactive: bool = False


class Targets:
    """A target for each control of a loop, as arrays."""

    def __init__(self, state: State, targets: Sequence[VoltageTarget | FlowTarget]) -> None:
        network, self._size = state.network, len(targets)
        self.claims: list[tuple[str, int, int]] = []
        voltages: list[tuple[int, int]] = []
        flows: list[tuple[int, int, int, bool]] = []
        wanted = []
        for k, target in enumerate(targets):
            if isinstance(target, VoltageTarget):
                voltages.append((k, target.bus))
                self.claims.append((VOLTAGE, target.bus, k))
                wanted.append((target.vm_pu, 1.0))
            else:
                pairs = zip(target.branches, target.ends, strict=True)
                flows += [(k, branch, end, target.reactive) for branch, end in pairs]
                quantity = "the reactive flow" if target.reactive else "the active flow"
                self.claims.append((quantity, hash(frozenset(target.branches)), k))
                wanted.append((target.power / network.base_mva, network.base_mva))
        self.wanted, self.scale = np.array(wanted, float).reshape(-1, 2).T
        self._voltage_owner, self.bus = _columns(voltages, 2)
        owner, self._branch, self._end, reactive = _columns(flows, 4)
        places = terminals(state, self._branch, self._end)
        self.by_power = Terms(own=owner, at=places, value=np.where(reactive, 1j, 1.0))
        self.norm = sum_at(owner, np.abs(state.two_ports[self._branch]).sum(axis=1), self._size)

    @classmethod
    def of_voltages(cls, state: State, bus: Ints, vm_pu: Floats) -> "Targets":
        """For thousands of controls, without a loop over them."""
        targets, count = cls(state, ()), len(bus)
        targets.bus, targets.wanted, targets.scale = bus, vm_pu, np.ones(count)
        targets._size = count
        targets._voltage_owner = np.arange(count)
        targets.norm = np.zeros(count)
        targets.claims = list(zip(repeat(VOLTAGE), bus.tolist(), range(count)))
        return targets

    def read(self, state: State) -> Floats:
        values = np.zeros(self._size)
        if len(self._branch):
            flows = state.flows(self._branch)[self._end, np.arange(len(self._end))]
            values = sum_at(
                self.by_power.own, (self.by_power.value.conj() * flows).real, self._size
            )
        values[self._voltage_owner] = state.magnitude(self.bus)
        return values

    def by_voltage(self, state: State) -> Terms:
        return Terms(own=self._voltage_owner, at=self.bus, value=state.magnitude(self.bus))


def _columns(rows: Sequence[tuple[int, ...]], width: int) -> list[Ints]:
    return list(np.array(rows, np.int64).reshape(-1, width).T.copy())
