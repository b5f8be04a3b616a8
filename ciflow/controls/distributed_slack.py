"""A slack that the generators share: one more unknown for each island."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ciflow.border.protocol import Control, Derivatives, Loop, Terms
from ciflow.compiled.arrays import Array, Floats, Ints, sum_at
from ciflow.compiled.jit import kernel
from ciflow.controls.slack_ranges import OutOfRange, RangedShares, reach, takes_part
from ciflow.errors import CaseError
from ciflow.formulations.mismatch import allowed_mismatches
from ciflow.formulations.state import State
from ciflow.grid.elements import PV, SLACK
from ciflow.grid.network import Network

# As much as PowSyBl leaves at its slack. It is shared beyond the ranges.
LACKING_MW = 1.0


@dataclass(frozen=True, eq=False)
class DistributedSlack(Control):
    """`weights` are the generators', by default the source's. NaN counts as 0.

    The unknown is an island's whole imbalance, and its equation the balance of active power at
    the island's first slack. Further slacks of the island become PV buses. An island without
    weights keeps its ordinary slacks, and a converter that is a slack stays one. Units keep to
    their `slack_range`, where the grid has those.
    """

    weights: Floats | None = None

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> Loop:
        return DistributedSlackLoop(state, controls[0].weights)


def slack_weights(network: Network, given: Floats | None) -> tuple[Floats, Floats]:
    """Those of the generators, and those of the buses' demands."""
    gen_weight = np.nan_to_num(network.gens.slack_weight if given is None else given)
    demand_weight = np.where(network.island >= 0, np.nan_to_num(network.buses.slack_weight), 0.0)
    if network.gens.slack_range is not None:
        if (gen_weight < 0).any() or (demand_weight < 0).any():
            raise CaseError("slack weights cannot be negative where the units keep to ranges of P")
        gen_weight = gen_weight * takes_part(network, network.gens.power.real)
    return np.where(network.live_gens, gen_weight, 0.0), demand_weight


@kernel
def share_slack(island: Ints, weight: Floats, kind: Array) -> Floats:
    """Leave each island with weights one slack. Returns their sums; NaN for one not above 0."""
    total, size = np.zeros(len(island)), np.zeros(len(island))
    for bus in range(len(island)):
        if island[bus] >= 0:
            total[island[bus]] += weight[bus]
            size[island[bus]] += abs(weight[bus])
    for bus in range(len(island)):
        if kind[bus] == SLACK and size[island[bus]] < 0:
            kind[bus] = PV
        elif kind[bus] == SLACK and size[island[bus]] > 0:
            size[island[bus]] = -1.0
            total[island[bus]] = total[island[bus]] if total[island[bus]] > 0 else np.nan
    return total


class DistributedSlackLoop(Loop):
    q_by_p: Floats | None = None  # Of each generator, along the Q limit that it is at.

    def __init__(self, state: State, weights: Floats | None) -> None:
        network, gens, island = state.network, state.network.gens, state.network.island
        gen_weight, demand_weight = slack_weights(network, weights)
        gen_weight[state.redispatched] = 0.0
        if len(formed := network.formed_buses):
            has_slack = np.isin(island, island[state.slack_buses()])
            gen_weight, demand_weight = gen_weight * has_slack[gens.bus], demand_weight * has_slack
        weight = sum_at(gens.bus, gen_weight, len(island)) + demand_weight
        state.kind[formed] = PV
        total, state.kind[formed] = share_slack(island, weight, state.kind), SLACK
        slacks = self._slacks = state.slack_buses()
        for bus in slacks[np.isnan(total[island[slacks]])][:1].tolist():
            name = network.describe_bus(bus)
            raise CaseError(f"the slack weights in the island of {name} do not sum to above 0")
        self._islands = np.flatnonzero(total)
        super().__init__(state, len(self._islands))
        number = np.cumsum(total > 0) - 1
        self._gens, self._buses = np.flatnonzero(gen_weight), np.flatnonzero(demand_weight)
        buses = np.concatenate((gens.bus[self._gens], self._buses))
        shares = np.concatenate((gen_weight[self._gens], demand_weight[self._buses]))
        self._effect = Terms(
            own=number[island[buses]], at=buses, value=-shares / total[island[buses]] + 0j
        )
        self._ranged = self._ranged_shares()
        self._parts = np.zeros(len(buses))

    def _ranged_shares(self) -> RangedShares | None:
        """A demand has no range."""
        network, (own, _, value) = self.state.network, self._effect
        if network.gens.slack_range is None or not len(own):
            return None
        room, p = np.tile([-np.inf, np.inf], (len(own), 1)), network.gens.power.real
        room[: len(self._gens)] = (np.array(reach(network, p)) - p).T[self._gens]
        return RangedShares(own, -value.real, room)

    def units_at_ends(self) -> Ints:
        """Those that stay at an end of their range, whatever their schedule."""
        return np.compress(self._effect.value[: len(self._gens)] == 0, self._gens)

    def settle(self) -> bool:
        excess = self._ranged.excess(self.unknowns) if self._ranged else np.empty(0)
        network = self.state.network
        for k in np.flatnonzero(np.abs(excess) * network.base_mva > LACKING_MW)[:1].tolist():
            end, verb = ("highest", "lack") if excess[k] > 0 else ("lowest", "give a surplus of")
            raise OutOfRange(
                "the units that share the slack in the island of "
                f"{network.describe_bus(int(self._references()[k]))} are all at their {end} P, "
                f"and {verb} {abs(excess[k]) * network.base_mva:.4g} MW"
            )
        return False

    def name(self, control: int) -> str:
        return "distributed slack"

    def _references(self) -> Ints:
        """Looked up anew, because Q limits can hand a slack's role on."""
        slacks = self._slacks if self.state.network.converters else self.state.slack_buses()
        reference = np.zeros(len(self.state.kind), np.int64)
        reference[self.state.network.island[slacks]] = slacks
        return reference[self._islands]

    def residual(self) -> Floats:
        return -self.state.mismatch[self._references()].real

    def allowed(self, tolerance: float) -> Floats:
        return allowed_mismatches(tolerance, self.state.row_norm[self._references()])

    def derivatives(self) -> Derivatives:
        size, effect = len(self.unknowns), self._effect
        if self.q_by_p is not None:
            q_by_p = np.append(self.q_by_p[self._gens], np.zeros(len(self._buses)))
            effect = effect.with_values(effect.value * (1 + 1j * q_by_p))
        return Derivatives(
            effect, Terms(own=np.arange(size), at=self._references(), value=np.ones(size))
        )

    def dispatch_slopes(self) -> Terms:
        own, _, value = (column[: len(self._gens)] for column in self._effect)
        return Terms(own=own, at=self._gens, value=-value)

    def move(self, unknowns: Floats) -> None:
        if self._ranged:
            parts, slope = self._ranged.divide(unknowns)
            change, self._effect = parts - self._parts, self._effect.with_values(-slope + 0j)
        else:
            parts = -self._effect.value.real * unknowns[self._effect.own]
            change = -self._effect.value * (unknowns - self.unknowns)[self._effect.own]
        self.state.add_generation(self._gens, change[: len(self._gens)])
        self.state.scheduled[self._buses] += change[len(self._gens) :]
        if len(self._buses):
            self.state.shared_demand = np.zeros(len(self.state.voltage))
            self.state.shared_demand[self._buses] = parts[len(self._gens) :]
        self.unknowns, self._parts = unknowns, parts
