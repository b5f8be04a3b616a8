"""What each generator gives at a solution."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats, Ints, Sides, sum_at
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import inlined, kernel
from ciflow.controls.moving_limits import has_moving_limits, q_limits_at
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ, SLACK
from ciflow.grid.network import Network
from ciflow.grid.shares import reactive_shares


class Dispatch(NamedTuple):
    """What solutions say of the generators, beyond the voltages."""

    power: Annotated[Complexes, "row gen"]  # As scheduled, after the limits and the controls.
    # These three are of the unit's bus. `extra` is what all its units add to their schedules.
    extra: Annotated[Complexes, "row gen"]
    kind: Annotated[Bytes, "row gen"]
    at_limit: Annotated[Sides, "row gen"]
    # The part of a distributed slack that falls to the demand at each of `sharing_buses`.
    shared: Annotated[Floats, "row sharer"]

    @classmethod
    def blank(cls, network: Network, count: int) -> "Dispatch":
        shape = count, len(network.gens.bus)
        return cls(
            power=np.zeros(shape, np.complex128),
            extra=np.zeros(shape, np.complex128),
            kind=np.zeros(shape, np.uint8),
            at_limit=np.zeros(shape, np.int8),
            shared=np.zeros((count, len(sharing_buses(network)))),
        )

    def take(self, row: int, state: State) -> None:
        bus = state.network.gens.bus
        self.power[row], self.extra[row] = state.gen_power, -state.mismatch[bus]
        self.kind[row] = state.kind[bus]
        self.at_limit[row] = state.at_limit[bus] | state.unit_at_limit
        if self.shared.size and state.shared_demand is not None:
            self.shared[row] = state.shared_demand[sharing_buses(state.network)]

    def rows(self, span: slice) -> "Dispatch":
        return Dispatch(
            power=self.power[span],
            extra=self.extra[span],
            kind=self.kind[span],
            at_limit=self.at_limit[span],
            shared=self.shared[span],
        )


def sharing_buses(network: Network) -> Ints:
    return network.buses.slack_weight.nonzero()[0]


def generator_outputs(
    network: Network,
    dispatch: Dispatch,
    live: Bools,
    limited: bool,
    voltage: Complexes | None = None,
) -> Complexes:
    """[row, unit]: the schedules, plus the buses' extra P at slacks and Q where |V| is held.

    Limits that move with the solution count as such if the rows' `voltage` is given.
    """
    gens = network.gens
    require_shape("the live units", live, (len(dispatch.power), len(gens.bus)))
    output = _outputs(
        bus=gens.bus,
        share=gens.slack_share,
        q_min=gens.q_min,
        q_max=gens.q_max,
        live=np.ascontiguousarray(live),
        kind=dispatch.kind,
        scheduled=dispatch.power,
        extra=dispatch.extra,
    )
    low, high = gens.q_min[None], gens.q_max[None]
    if limited and voltage is not None and has_moving_limits(gens):
        low, high = q_limits_at(gens, output.real, voltage)
        _divide_anew(gens.bus, low, high, live & (dispatch.kind != PQ), output.imag)
    if limited and not network.matpower_rules:
        _pass_excess_to_slacks(network, low, high, live & (dispatch.kind != PQ), output.imag)
    return output


def _divide_anew(bus: Ints, low: Floats, high: Floats, regulating: Bools, q: Floats) -> None:
    """The Q of each bus with several units, by each row's own limits."""
    units = np.flatnonzero(np.bincount(bus)[bus] > 1)
    buses, group = np.unique(bus[units], return_inverse=True)
    group = (group + len(buses) * np.arange(len(q))[:, None]).ravel()
    chosen, divided = regulating[:, units].ravel(), q[:, units].ravel()
    total = sum_at(group[chosen], divided[chosen], len(buses) * len(q))
    reactive_shares(group, low[:, units].ravel(), high[:, units].ravel(), chosen, total, divided)
    q[:, units] = divided.reshape(len(q), len(units))


@inlined
def _first_at_bus(bus: Ints) -> Ints:
    """For each unit the first one at its bus, whose number can then stand for the bus."""
    size = 0
    for i in bus:
        size = max(size, i + 1)
    first, leader = np.empty(size, np.int64), np.empty(len(bus), np.int64)
    for k in range(len(bus) - 1, -1, -1):
        first[bus[k]] = k
    for k in range(len(bus)):
        leader[k] = first[bus[k]]
    return leader


@kernel
def _outputs(
    bus: Ints,
    share: Floats,
    q_min: Floats,
    q_max: Floats,
    live: Bools,
    kind: Bytes,
    scheduled: Complexes,
    extra: Complexes,
) -> Complexes:
    """At a bus that has taken the slack's role over, its first unit gives all the extra P."""
    leader, output = _first_at_bus(bus), np.empty_like(scheduled)
    shares, total, q = np.empty(len(bus)), np.empty(len(bus)), np.empty(len(bus))
    regulating = np.empty(len(bus), np.bool_)
    for row in range(len(live)):
        for k in range(len(bus)):
            shares[k], total[k], q[k] = 0.0, extra[row, k].imag, scheduled[row, k].imag
            regulating[k] = live[row, k] and kind[row, k] != PQ
            if regulating[k]:
                shares[leader[k]] += share[k]
                total[leader[k]] += q[k]
        reactive_shares(leader, q_min, q_max, regulating, total, q)
        for k in range(len(bus)):
            i, p = leader[k], scheduled[row, k].real
            if live[row, k] and kind[row, k] == SLACK:
                p += extra[row, k].real * (share[k] / shares[i] if shares[i] else 1.0)
                shares[i] = shares[i] if shares[i] else 1.0
            output[row, k] = complex(p, q[k]) if live[row, k] else 0j
    return output


def _pass_excess_to_slacks(
    network: Network, low: Floats, high: Floats, regulating: Bools, q: Floats
) -> None:
    """A slack has no limits, so it takes what the other units at its bus cannot give."""
    gens, is_slack = network.gens, network.gens.slack_share > 0
    for bus in set(gens.bus[is_slack].tolist()):
        units = np.flatnonzero(gens.bus == bus)
        slacks, others = units[is_slack[units]], units[~is_slack[units]]
        count = regulating[:, slacks].sum(axis=1, keepdims=True)
        excess = q[:, others] - np.clip(q[:, others], low[:, others], high[:, others])
        excess *= regulating[:, others] & (count > 0)
        q[:, others] -= excess
        q[:, slacks] += regulating[:, slacks] * excess.sum(axis=1, keepdims=True) / count.clip(1)
