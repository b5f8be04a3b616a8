"""When a bus goes to a Q limit, and when it comes back. Every route to a solution runs these."""

import numpy as np

from ciflow.border.q_limit_state import QLimitState
from ciflow.compiled.arrays import Complexes, Ints
from ciflow.compiled.jit import inlined, kernel, merged
from ciflow.formulations.mismatch import scaled, squared
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.shares import reactive_shares
from ciflow.statuses import CHANGED, CYCLING, NO_PV_BUS, SOLVED

MARGIN_PU = 1e-8
# A bus that has been released this often is one of several that push each other to and fro.
CALM_RELEASES = 3
MOST_RELEASES = 10


@kernel
def begin(w: QLimitState) -> None:
    """Find the buses that have limits, and those limits."""
    slacks = w.slacks
    for i in w.buses:
        slacks[max(w.island[i], 0)] = 0
    for i in w.buses:
        slacks[max(w.island[i], 0)] += w.stated[i] == SLACK
        w.has_limits[i] = w.kind[i] == PV and w.stated[i] == PV
        w.at_limit[i], w.low[i], w.high[i], w.releases[i] = 0, 0.0, 0.0, 0
    for k in range(len(w.bus)):
        if w.live[k]:
            i = w.bus[k]
            w.low[i], w.high[i] = w.low[i] + w.q_min[k], w.high[i] + w.q_max[k]
    for i in w.buses:
        w.was_slack[i] = w.kind[i] == SLACK
        if w.was_slack[i] and not w.rules.spare_slack:
            # MATPOWER can hand the slack's role on only where an island has just one.
            w.has_limits[i] = slacks[w.island[i]] == 1


@inlined
def switching_thresholds(w: QLimitState, i: int) -> tuple[float, float]:
    """Bus i switches when its Q leaves this range; at a limit, when |V| - v_set does."""
    side = w.at_limit[i]
    if w.has_limits[i] and side == 0:
        return w.low[i] - w.margin, w.high[i] + w.margin
    # A unit with no range is at both limits, so it is right on either side.
    if w.rules.release and side != 0 and w.high[i] > w.low[i]:
        return (-np.inf, MARGIN_PU) if side > 0 else (-MARGIN_PU, np.inf)
    return -np.inf, np.inf


@kernel
def find_wanted(w: QLimitState) -> tuple[int, int]:
    """The limits that a converged state asks for; returns how many are new, and how many go."""
    for i in w.buses:
        w.output[i] = -w.mismatch[i].imag
    for k in range(len(w.bus)):
        w.output[w.bus[k]] += w.power[k].imag
    limited = released = 0
    for i in w.buses:
        side, (low, high) = w.at_limit[i], switching_thresholds(w, i)
        if side == 0:
            side = -1 if w.output[i] < low else 1 * (w.output[i] > high)
            limited += side != 0
        else:
            deviation = np.sqrt(squared(w.voltage[i])) - w.v_set[i]
            if deviation < low or deviation > high:
                side, released = 0, released + 1
        w.wanted[i] = side
    return limited, released


@inlined
def is_past_set_point(side: int, voltage: complex, v_set: float) -> bool:
    """Less Q raises a voltage on the lower branch, so a limit that leaves it so is suspect."""
    return bool(side * (np.sqrt(squared(voltage)) - v_set) > MARGIN_PU)


@kernel
def check(w: QLimitState) -> int:
    """Move a converged state on to its next round, if it needs one."""
    limited, released = find_wanted(w)
    if limited + released == 0:
        return SOLVED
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
    return CYCLING if is_stuck else hold(w)


@merged
def _limit_only_the_worst(w: QLimitState) -> None:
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
def hold(w: QLimitState) -> int:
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
            return NO_PV_BUS
    return CHANGED


@inlined
def _hand_on_slack(w: QLimitState, slack: int) -> bool:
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
    w.limited_slack[0] = slack
    return False


@kernel
def turn_back(w: QLimitState, buses: Ints, island: Ints, voltage: Complexes) -> None:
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
