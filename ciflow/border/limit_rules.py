"""When a bus goes to a Q limit, and when it comes back. Every route to a solution runs these."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints
from ciflow.compiled.jit import inlined, kernel, merged
from ciflow.compiled.ref import ref
from ciflow.formulations.mismatch import scaled, squared
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.shares import reactive_shares

_MARGIN_MVAR = 5e-6  # MATPOWER's opf.violation
MARGIN_PU = 1e-8
# A bus that has been released this often is one of several that push each other to and fro.
CALM_RELEASES = 3
MOST_RELEASES = 10
# What a check finds. In the last, the slack is past its limit and no PV bus can take over.
SETTLED, CHANGED, STUCK, NO_HEIR = range(4)


class Rules(NamedTuple):
    apply: bool = False
    worst_first: bool = False
    release: bool = False
    spare_slack: bool = False


class Watch(NamedTuple):
    """A state's generators and their buses. Arrays are by bus, and by generator from `bus` on.

    The rules touch only `buses`, those with a generator. `stated` are the kinds before any
    control has changed them, and `output` is the Q that a bus's units give.
    """

    rules: Rules
    margin: float
    buses: Ints
    kind: Array
    v_set: Floats
    scheduled: Complexes
    voltage: Complexes
    mismatch: Complexes
    at_limit: Array
    stated: Array
    island: Ints
    va: Floats
    watched: Bools
    was_slack: Bools
    low: Floats
    high: Floats
    output: Floats
    wanted: Array
    releases: Ints
    bus: Ints
    live: Bools
    power: Complexes
    q_min: Floats
    q_max: Floats


def watch_over(state: State, rules: Rules) -> Watch:
    network, gens, size = state.network, state.network.gens, len(state.voltage)
    rules = rules._replace(spare_slack=rules.spare_slack or not network.matpower_rules)
    head = rules, _MARGIN_MVAR / network.base_mva, np.bincount(gens.bus).nonzero()[0]
    point = state.kind, state.v_set, state.scheduled, state.voltage, state.mismatch, state.at_limit
    # Copies are writable, as a detached watch's arrays are, so both run the same code.
    grid = network.equations.kind.copy(), network.island.copy(), network.buses.va.copy()
    flags, counts = np.zeros((2, size), bool), (np.zeros(size, np.int8), np.zeros(size, np.int64))
    room = *flags, *np.empty((3, size)), *counts
    units = gens.bus.copy(), network.live_gens.copy(), state.gen_power
    limits = gens.q_min.copy(), gens.q_max.copy()
    return ref(Watch._make((*head, *point, *grid, *room, *units, *limits)))


def detached(w: Watch) -> Watch:
    """A copy that has only the generators' buses, numbered from 0, and belongs to no state."""
    names, first = Watch._fields, Watch._fields.index("bus")
    by_bus = (getattr(w, name)[w.buses] for name in names[3:first])
    by_gen = (getattr(w, name).copy() for name in names[first + 1 :])
    buses, bus = np.arange(len(w.buses)), np.searchsorted(w.buses, w.bus)
    return ref(Watch._make((w.rules, w.margin, buses, *by_bus, bus, *by_gen)))


@kernel
def begin(w: Watch) -> None:
    """Find the buses that have limits, and those limits."""
    slacks = w.releases  # By island, for now.
    for i in w.buses:
        slacks[max(w.island[i], 0)] = 0
    for i in w.buses:
        slacks[max(w.island[i], 0)] += w.stated[i] == SLACK
        w.watched[i] = w.kind[i] == PV and w.stated[i] == PV
        w.at_limit[i], w.low[i], w.high[i] = 0, 0.0, 0.0
    for k in range(len(w.bus)):
        if w.live[k]:
            i = w.bus[k]
            w.low[i], w.high[i] = w.low[i] + w.q_min[k], w.high[i] + w.q_max[k]
    for i in w.buses:
        w.was_slack[i] = w.kind[i] == SLACK
        if w.was_slack[i] and not w.rules.spare_slack:
            # MATPOWER can hand the slack's role on only where an island has just one.
            w.watched[i] = slacks[w.island[i]] == 1
    for i in w.buses:
        w.releases[i] = 0


@kernel
def find_wanted(w: Watch) -> tuple[int, int]:
    """The limits that a converged state asks for; returns how many are new, and how many go."""
    for i in w.buses:
        w.output[i] = -w.mismatch[i].imag
    for k in range(len(w.bus)):
        w.output[w.bus[k]] += w.power[k].imag
    limited = released = 0
    for i in w.buses:
        side = w.at_limit[i]
        if w.watched[i] and side == 0:
            side = 1 * (w.output[i] > w.high[i] + w.margin)
            side = -1 if w.output[i] < w.low[i] - w.margin else side
            limited += side != 0
        elif w.rules.release and side != 0:
            has_crossed = side * (np.sqrt(squared(w.voltage[i])) - w.v_set[i]) > MARGIN_PU
            # A unit with no range is at both limits, so it is right on either side.
            if has_crossed and w.high[i] > w.low[i]:
                side, released = 0, released + 1
        w.wanted[i] = side
    return limited, released


@kernel
def check(w: Watch) -> int:
    """Move a converged state on to its next round, if it needs one."""
    limited, released = find_wanted(w)
    if limited + released == 0:
        return SETTLED
    restless = is_stuck = False
    for i in w.buses:
        restless |= w.releases[i] >= CALM_RELEASES
    if limited > 1 and (w.rules.worst_first or restless):
        _limit_only_the_worst(w)
    allowed = 1 * (limited == 0) if restless else released
    for i in w.buses:
        if w.wanted[i] == 0 and w.at_limit[i] != 0:
            if allowed > 0:
                w.releases[i], allowed = w.releases[i] + 1, allowed - 1
                is_stuck |= w.releases[i] > MOST_RELEASES
            else:
                w.wanted[i] = w.at_limit[i]
    return STUCK if is_stuck else hold(w)


@merged
def _limit_only_the_worst(w: Watch) -> None:
    """That is the bus of the unit which is furthest past its limit."""
    chosen, output = np.empty(len(w.bus), np.bool_), np.empty(len(w.bus))
    for k in range(len(w.bus)):
        chosen[k] = w.live[k] and w.wanted[w.bus[k]] != 0 and w.at_limit[w.bus[k]] == 0
    reactive_shares(w.bus, w.q_min, w.q_max, chosen, w.output, output)
    worst, furthest = -1, -np.inf
    for k in range(len(w.bus)):
        excess = max(output[k] - w.q_max[k], w.q_min[k] - output[k])
        if chosen[k] and (excess > furthest or worst < 0):
            worst, furthest = w.bus[k], excess
    for i in w.buses:
        if w.at_limit[i] == 0 and i != worst:
            w.wanted[i] = 0


@kernel
def hold(w: Watch) -> int:
    """Put the buses at their `wanted` limits: +1 upper, -1 lower, 0 none."""
    for k in range(len(w.bus)):
        i = w.bus[k]
        if w.live[k] and w.wanted[i] != 0:
            limit = w.q_max[k] if w.wanted[i] > 0 else w.q_min[k]
            w.scheduled[i] += complex(0.0, limit - w.power[k].imag)
            w.power[k] = complex(w.power[k].real, limit)
    for i in w.buses:
        if w.wanted[i] != w.at_limit[i] and w.kind[i] != SLACK:
            w.at_limit[i], w.kind[i] = w.wanted[i], PV if w.wanted[i] == 0 else PQ
            if w.wanted[i] == 0:
                w.voltage[i] = scaled(w.voltage[i], w.v_set[i] / np.sqrt(squared(w.voltage[i])))
    for i in w.buses:
        if w.wanted[i] != w.at_limit[i] and not _hand_on_slack(w, i):
            return NO_HEIR
    return CHANGED


@inlined
def _hand_on_slack(w: Watch, slack: int) -> bool:
    """As in MATPOWER: the slack keeps the P that it has, and the first PV bus takes over."""
    w.at_limit[slack], w.kind[slack] = w.wanted[slack], PQ
    for k in range(len(w.bus)):
        if w.live[k] and w.bus[k] == slack:
            w.power[k] -= w.mismatch[slack].real
            w.scheduled[slack] -= w.mismatch[slack].real
            break
    for i in w.buses:
        if w.kind[i] == PV and w.island[i] == w.island[slack]:
            w.kind[i] = SLACK
            return True
    w.wanted[slack] = NO_HEIR  # Marks the bus, for the message.
    return False


@kernel
def turn_back(w: Watch, buses: Ints, island: Ints, voltage: Complexes) -> None:
    """Turn each island whose slack has given up its role, so that it has its own angle again.

    `buses` are the watch's, as `island` and `voltage` number them.
    """
    for k, slack in enumerate(w.buses):
        if w.was_slack[slack] and w.kind[slack] != SLACK:
            turn = turn_to(w.va[slack], voltage[buses[k]])
            for i in range(len(voltage)):
                if island[i] == w.island[slack]:
                    voltage[i] *= turn


@inlined
def turn_to(angle: float, voltage: complex) -> complex:
    turn = complex(np.cos(angle), np.sin(angle)) * voltage.conjugate()
    return scaled(turn, 1.0 / np.sqrt(squared(turn)))
