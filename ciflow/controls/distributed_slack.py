"""A slack that the generators share: one more unknown for each island."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ciflow.border.protocol import Control, Derivatives, Loop, Terms
from ciflow.compiled.arrays import Floats, Ints, sum_at
from ciflow.errors import CaseError
from ciflow.formulations.mismatch import allowed_mismatches
from ciflow.formulations.state import State
from ciflow.grid.elements import PV


@dataclass(frozen=True, eq=False)
class DistributedSlack(Control):
    """`weights` are the generators', by default the source's. NaN counts as 0.

    The unknown is an island's whole imbalance, and its equation the balance of active power at
    the island's first slack. Further slacks of the island become PV buses. An island without
    weights keeps its ordinary slacks.
    """

    weights: Floats | None = None

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return _SharedSlacks(state, controls[0].weights)


class _SharedSlacks(Loop):
    def __init__(self, state: State, weights: Floats | None) -> None:
        network, gens, island = state.network, state.network.gens, state.network.island
        gen_weight = np.nan_to_num(gens.slack_weight if weights is None else weights)
        gen_weight = np.where(network.live_gens, gen_weight, 0.0)
        gen_weight[state.redispatched] = 0.0
        demand_weight = np.where(island >= 0, np.nan_to_num(network.buses.slack_weight), 0.0)
        weight = sum_at(gens.bus, gen_weight, len(island)) + demand_weight
        total = np.bincount(island + 1, weight)[1:]
        slacks = state.slack_buses()
        weighted = np.bincount(island + 1, np.abs(weight))[1:] > 0
        for bus in slacks[(weighted & (total <= 0))[island[slacks]]][:1].tolist():
            place = network.describe_bus(bus)
            raise CaseError(f"the slack weights in the island of {place} do not sum to above 0")
        self._islands = np.flatnonzero(weighted)
        super().__init__(state, len(self._islands))
        first = slacks[np.unique(island[slacks], return_index=True)[1]]
        state.kind[np.setdiff1d(slacks[weighted[island[slacks]]], first)] = PV
        number = np.cumsum(weighted) - 1
        self._gens, self._buses = np.flatnonzero(gen_weight), np.flatnonzero(demand_weight)
        places = np.concatenate((gens.bus[self._gens], self._buses))
        shares = np.concatenate((gen_weight[self._gens], demand_weight[self._buses]))
        self._effect = Terms(number[island[places]], places, -shares / total[island[places]] + 0j)

    def name(self, control: int) -> str:
        return "distributed slack"

    def _references(self) -> Ints:
        """Looked up anew, because Q limits can hand a slack's role on."""
        slacks = self.state.slack_buses()
        reference = np.zeros(len(slacks), np.int64)
        reference[self.state.network.island[slacks]] = slacks
        return reference[self._islands]

    def residual(self) -> Floats:
        return -self.state.mismatch[self._references()].real

    def allowed(self, tolerance: float) -> Floats:
        return allowed_mismatches(tolerance, self.state.row_norm[self._references()])

    def derivatives(self) -> Derivatives:
        size = len(self.unknowns)
        return Derivatives(self._effect, Terms(np.arange(size), self._references(), np.ones(size)))

    def move(self, unknowns: Floats) -> None:
        change = -self._effect.value * (unknowns - self.unknowns)[self._effect.own]
        self.state.add_generation(self._gens, change[: len(self._gens)])
        self.state.scheduled[self._buses] += change[len(self._gens) :]
        self.unknowns = unknowns
