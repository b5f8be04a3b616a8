"""Generators' reactive limits: an outer loop that turns PV buses into PQ buses, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ciflow.border.protocol import Control, Loop, Probe
from ciflow.compiled.arrays import Array, Floats, Ints, sum_at
from ciflow.errors import Infeasible
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.network import Network
from ciflow.grid.shares import reactive_shares

_MARGIN_MVAR = 5e-6  # MATPOWER's opf.violation
_MARGIN_PU = 1e-8
# A bus that has been released this often is one of several that push each other to and fro.
_CALM_RELEASES = 3
_MOST_RELEASES = 10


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
    low, high = demands.q_min, demands.q_max
    if demands.capability:
        low, high = demands.capability.q_limits(low, high, network.base_mva)
    power = demands.power.copy()
    power.imag = np.clip(power.imag, low, high)
    load, zip_load = demands.at_buses(power - demands.power, len(network.island))
    buses = {"load": network.buses.load + load, "zip_load": network.buses.zip_load + zip_load}
    q_min, q_max = unit_q_limits(network)
    return network.changed(buses, gens={"q_min": q_min, "q_max": q_max}, demands={"power": power})


class QLimitLoop(Loop):
    def __init__(self, state: State, rules: QLimits) -> None:
        super().__init__(state)
        network, gens, size = state.network, state.network.gens, len(state.voltage)
        self._rules, state.q_limited = rules, True
        self._slacks = state.slack_buses()
        watched = state.kind == PV
        watched[gens.bus[network.live_gens & (gens.slack_share > 0)]] = False
        if network.matpower_rules and not rules.spare_slack:
            # MATPOWER can hand the slack's role on only where an island has just one.
            counts = np.bincount(network.island[network.equations.kind == SLACK])
            watched[self._slacks] = counts[network.island[self._slacks]] == 1
        self._units = np.flatnonzero(network.live_gens & watched[gens.bus])
        self._unit_bus = gens.bus[self._units]
        self._watched = watched
        self._low = sum_at(self._unit_bus, gens.q_min[self._units], size)
        self._high = sum_at(self._unit_bus, gens.q_max[self._units], size)
        self._releases = np.zeros(size, int)

    def name(self, control: int) -> str:
        return "Q limits"

    def wanted(self) -> Array:
        """The limits that the buses should be held at, given the converged state."""
        state = self.state
        margin = _MARGIN_MVAR / state.network.base_mva
        output, free = self._output(), self._watched & (state.at_limit == 0)
        wanted = state.at_limit.copy()
        wanted[free & (output > self._high + margin)] = 1
        wanted[free & (output < self._low - margin)] = -1
        if self._rules.release:
            crossed = state.at_limit * (np.abs(state.voltage) - state.v_set) > _MARGIN_PU
            # A unit with no range is at both limits, so it is right on either side.
            wanted[crossed & (self._high > self._low)] = 0
        return wanted

    def check(self, probe: Probe) -> bool:
        present, wanted = self.state.at_limit, self.wanted()
        limited = np.flatnonzero((wanted != 0) & (present == 0))
        released = np.flatnonzero((wanted == 0) & (present != 0))
        if not len(limited) and not len(released):
            return False
        restless = self._releases.max() >= _CALM_RELEASES
        if len(limited) > 1 and (self._rules.worst_first or restless):
            wanted[limited[limited != self._worst(limited)]] = 0
        if restless:
            released = released[:0] if len(limited) else released[:1]
            wanted = np.where(wanted == 0, present, wanted)
            wanted[released] = 0
        self._releases[released] += 1
        if len(stuck := np.flatnonzero(self._releases > _MOST_RELEASES)):
            raise Infeasible(
                f"the units at {self.state.network.describe_buses(stuck)} can neither hold their "
                "set-point within their Q limits nor settle at a limit: the grid is at or past "
                "its loadability with Q limits"
            )
        self.hold(wanted)
        return True

    def hold(self, wanted: Array) -> None:
        """Put the buses at these limits: +1 upper, -1 lower, 0 none."""
        state, gens = self.state, self.state.network.gens
        changed = np.flatnonzero(wanted != state.at_limit)
        former_slacks = changed[state.kind[changed] == SLACK]
        state.at_limit[:] = wanted
        state.kind[changed] = np.where(wanted[changed] == 0, PV, PQ)
        freed = changed[wanted[changed] == 0]
        state.voltage[freed] *= state.v_set[freed] / state.magnitude(freed)
        units = self._units[wanted[self._unit_bus] != 0]
        limit = np.where(wanted[gens.bus[units]] > 0, gens.q_max[units], gens.q_min[units])
        state.add_generation(units, 1j * (limit - state.gen_power[units].imag))
        state.gen_power.imag[units] = limit  # Exactly, whatever the sum rounded to.
        for bus in former_slacks.tolist():
            self._hand_on_slack(bus)

    def finish(self) -> None:
        """Turn each island so that its first slack has its own angle again."""
        state, island = self.state, self.state.network.island
        for bus in self._slacks[state.kind[self._slacks] != SLACK]:
            angle = state.network.buses.va[bus] - np.angle(state.voltage[bus])
            state.voltage[island == island[bus]] *= np.exp(1j * angle)

    def _output(self) -> Floats:
        scheduled = self.state.gen_power[self._units].imag
        return sum_at(self._unit_bus, scheduled, len(self._low)) - self.state.mismatch.imag

    def _worst(self, buses: Ints) -> int:
        """The bus of the unit that is furthest past its limit."""
        gens, units = self.state.network.gens, self._units[np.isin(self._unit_bus, buses)]
        chosen, output = np.isin(np.arange(len(gens.bus)), units), np.zeros(len(gens.bus))
        reactive_shares(gens.bus, gens.q_min, gens.q_max, chosen, self._output(), output)
        excess = np.maximum(output - gens.q_max, gens.q_min - output)[units]
        return int(gens.bus[units[np.argmax(excess)]])

    def _hand_on_slack(self, bus: int) -> None:
        """As in MATPOWER: the slack keeps the P that it has, and the first PV bus takes over."""
        state, network = self.state, self.state.network
        heirs = np.flatnonzero((state.kind == PV) & (network.island == network.island[bus]))
        if not len(heirs):
            raise Infeasible(
                f"the slack at {network.describe_bus(bus)} is past its Q limit, and every other "
                "generator is at its own: no unit is left to hold a voltage"
            )
        first_unit = self._units[self._unit_bus == bus][:1]
        state.add_generation(first_unit, -state.mismatch[[bus]].real)
        state.kind[heirs[0]] = SLACK
