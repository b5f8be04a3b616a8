"""Generators' reactive limits: an outer loop that turns PV buses into PQ buses, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ciflow.border import q_limit_rules
from ciflow.border.protocol import Control, Loop, Probe
from ciflow.border.q_limit_state import QLimitRules, limit_state_of
from ciflow.compiled.arrays import Array, Floats, sum_at
from ciflow.errors import Infeasible
from ciflow.formulations.state import State
from ciflow.grid.capability import within
from ciflow.grid.elements import PV, SLACK
from ciflow.grid.network import Network
from ciflow.statuses import CHANGED, CYCLING, NO_PV_BUS


@dataclass(frozen=True)
class QLimits(Control):
    """A bus is limited when its units together are: each has then reached its own limit.

    `worst_first` limits one bus a round. `release` frees a bus whose voltage has crossed its
    set-point. `spare_slack` exempts the slack also where the source's rule would not.
    """

    rank = 2

    worst_first: bool = False
    release: bool = False
    spare_slack: bool = False

    @classmethod
    def start(cls, controls: Sequence[Self], state: State) -> "QLimitLoop":
        return QLimitLoop(state, controls[0])

    def rules(self) -> QLimitRules:
        return QLimitRules(
            apply=True,
            worst_first=bool(self.worst_first),
            release=bool(self.release),
            spare_slack=bool(self.spare_slack),
        )


def limits_among(controls: Sequence[Control]) -> QLimits | None:
    return next((control for control in controls if isinstance(control, QLimits)), None)


def unit_q_limits(network: Network) -> tuple[Floats, Floats]:
    """The generators' limits, from their capability curves where they have them."""
    gens = network.gens
    if gens.capability is None:
        return gens.q_min, gens.q_max
    return gens.capability.q_limits(gens.q_min, gens.q_max, network.base_mva)


def under_q_limits(network: Network) -> Network:
    """The network with its curves in force, and its static generators within their limits."""
    if (demands := network.demands) is None:
        return network
    power = demands.power.copy()
    power.imag = within(power.imag, *demands.q_limits(network.base_mva))
    load, zip_load = demands.at_buses(power - demands.power, len(network.island))
    buses = {"load": network.buses.load + load, "zip_load": network.buses.zip_load + zip_load}
    q_min, q_max = unit_q_limits(network)
    return network.changed(buses, gens={"q_min": q_min, "q_max": q_max}, demands={"power": power})


class QLimitLoop(Loop):
    def __init__(self, state: State, control: QLimits) -> None:
        super().__init__(state)
        self.limit_state = limit_state_of(state, control.rules())
        q_limit_rules.begin(self.limit_state)

    def free_all(self) -> None:
        """Take every bus off its limit, as before the first round."""
        self.finish()
        state, limit_state = self.state, self.limit_state
        buses = limit_state.buses[limit_state.has_limits[limit_state.buses]]
        state.kind[buses] = np.where(limit_state.was_slack[buses], SLACK, PV)
        state.voltage[buses] *= state.v_set[buses] / np.abs(state.voltage[buses])
        q_limit_rules.begin(limit_state)

    def take_limits(self, low: Floats, high: Floats) -> None:
        """New ones for all generators. A unit that is at a limit moves with it."""
        state, limit_state = self.state, self.limit_state
        live, size = np.flatnonzero(limit_state.live), len(state.voltage)
        limit_state.q_min[:], limit_state.q_max[:] = low, high
        limit_state.low[:] = sum_at(limit_state.bus[live], low[live], size)
        limit_state.high[:] = sum_at(limit_state.bus[live], high[live], size)
        side = state.at_limit[limit_state.bus] * limit_state.live
        held = np.flatnonzero(side)
        limit = np.where(side[held] > 0, high[held], low[held])
        state.add_generation(held, 1j * (limit - state.gen_power.imag[held]))

    def name(self, control: int) -> str:
        return "Q limits"

    def next_limits(self) -> Array:
        """The limits that the buses should be held at, given the converged state."""
        q_limit_rules.find_next_limits(self.limit_state)
        return self.limit_state.next_limit.copy()

    def check(self, probe: Probe) -> bool:
        return self.raise_unless_feasible(q_limit_rules.check(self.limit_state)) == CHANGED

    def hold(self, next_limit: Array) -> None:
        """Put the buses at these limits: +1 upper, -1 lower, 0 none."""
        self.limit_state.next_limit[:] = next_limit
        self.raise_unless_feasible(q_limit_rules.hold(self.limit_state))

    def finish(self) -> None:
        limit_state = self.limit_state
        buses, island = limit_state.buses, limit_state.island
        q_limit_rules.restore_slack_angles(limit_state, buses, island, self.state.voltage)

    def raise_unless_feasible(self, status: int) -> int:
        network, limit_state = self.state.network, self.limit_state
        if status == CYCLING:
            cycling = np.flatnonzero(limit_state.releases > q_limit_rules.MOST_RELEASES)
            raise Infeasible(
                f"the units at {network.describe_buses(cycling)} can neither hold their "
                "set-point within their Q limits nor settle at a limit: the grid is at or past "
                "its loadability with Q limits"
            )
        if status == NO_PV_BUS:
            slack = network.describe_bus(int(limit_state.limited_slack[0]))
            raise Infeasible(
                f"the slack at {slack} is past its Q limit, and every other "
                "generator is at its own: no unit is left to hold a voltage"
            )
        return status
