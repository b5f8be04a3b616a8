"""When a bus goes to a Q limit, and when it comes back. Every route to a solution runs these."""

import numpy as np

from ciflow.border.q_limit_state import QLimitState
from ciflow.compiled.arrays import Complexes, Ints
from ciflow.compiled.jit import inlined, kernel, merged
from ciflow.formulations.mismatch import scaled, squared
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.shares import reactive_shares
from ciflow.statuses import CHANGED, CYCLING, NO_PV_BUS, SOLVED

VM_TOLERANCE_PU = 1e-8
# A bus that has been released this often oscillates with others: they then switch one at a time.
OSCILLATING_RELEASES = 3
MOST_RELEASES = 10
# Past a nose, units at their lower limits can leave voltages this far above their set-points.
FAR_ABOVE_PU = 0.1


@kernel
def begin(state: QLimitState) -> None:
    """Find the buses that have limits, and those limits."""
    slacks = state.slacks
    for i in state.buses:
        slacks[max(state.island[i], 0)] = 0
    for i in state.buses:
        slacks[max(state.island[i], 0)] += state.original_kind[i] == SLACK
        state.has_limits[i] = state.kind[i] == PV and state.original_kind[i] == PV
        state.at_limit[i], state.low[i], state.high[i], state.releases[i] = 0, 0.0, 0.0, 0
    for k in range(len(state.bus)):
        if state.live[k]:
            state.low[state.bus[k]] += state.q_min[k]
            state.high[state.bus[k]] += state.q_max[k]
    for i in state.buses:
        state.was_slack[i] = state.kind[i] == SLACK
        if state.was_slack[i] and not state.rules.spare_slack:
            # MATPOWER can move the slack only where an island has just one.
            state.has_limits[i] = slacks[state.island[i]] == 1


@inlined
def switching_thresholds(state: QLimitState, i: int) -> tuple[float, float]:
    """Bus i switches when its Q leaves this range; at a limit, when |V| - v_set does."""
    side = state.at_limit[i]
    if state.has_limits[i] and side == 0:
        return state.low[i] - state.q_tolerance, state.high[i] + state.q_tolerance
    # A unit with no range is at both limits, so it is right on either side.
    if state.rules.release and side != 0 and state.high[i] > state.low[i]:
        return (-np.inf, VM_TOLERANCE_PU) if side > 0 else (-VM_TOLERANCE_PU, np.inf)
    return -np.inf, np.inf


@kernel
def find_next_limits(state: QLimitState) -> tuple[int, int]:
    """Fill `next_limit` from a converged state. Returns how many buses to limit and to release."""
    for i in state.buses:
        state.output[i] = -state.mismatch[i].imag
    for k in range(len(state.bus)):
        state.output[state.bus[k]] += state.power[k].imag
    limited = released = 0
    for i in state.buses:
        side, (low, high) = state.at_limit[i], switching_thresholds(state, i)
        if side == 0:
            side = -1 if state.output[i] < low else 1 * (state.output[i] > high)
            limited += side != 0
        else:
            deviation = np.sqrt(squared(state.voltage[i])) - state.v_set[i]
            if deviation < low or deviation > high:
                side, released = 0, released + 1
        state.next_limit[i] = side
    return limited, released


@inlined
def is_past_set_point(side: int, voltage: complex, v_set: float) -> bool:
    """Less Q raises a voltage on the lower branch, so a limit that leaves it so is suspect."""
    excess = np.sqrt(squared(voltage)) - v_set
    return bool(side * excess > VM_TOLERANCE_PU or (side < 0 and excess > FAR_ABOVE_PU))


@kernel
def check(state: QLimitState) -> int:
    """Move a converged state on to its next round, if it needs one."""
    limited, released = find_next_limits(state)
    if limited + released == 0:
        return SOLVED
    is_oscillating = is_cycling = False
    for i in state.buses:
        is_oscillating |= state.releases[i] >= OSCILLATING_RELEASES
    if limited > 1 and (state.rules.worst_first or is_oscillating):
        _limit_only_the_worst(state)
    allowed = 1 * (limited == 0) if is_oscillating else released
    for i in state.buses:
        if state.next_limit[i] == 0 and state.at_limit[i] != 0:
            if allowed > 0:
                state.releases[i], allowed = state.releases[i] + 1, allowed - 1
                is_cycling |= state.releases[i] > MOST_RELEASES
            else:
                state.next_limit[i] = state.at_limit[i]
    return CYCLING if is_cycling else hold(state)


@merged
def _limit_only_the_worst(state: QLimitState) -> None:
    """That is the bus of the unit which is furthest past its limit."""
    chosen, output = np.empty(len(state.bus), np.bool_), np.empty(len(state.bus))
    for k in range(len(state.bus)):
        i = state.bus[k]
        chosen[k] = state.live[k] and state.next_limit[i] != 0 and state.at_limit[i] == 0
    reactive_shares(state.bus, state.q_min, state.q_max, chosen, state.output, output)
    worst, furthest = -1, -np.inf
    for k in range(len(state.bus)):
        excess = max(output[k] - state.q_max[k], state.q_min[k] - output[k])
        if chosen[k] and (excess > furthest or worst < 0):
            worst, furthest = state.bus[k], excess
    for i in state.buses:
        if state.at_limit[i] == 0 and i != worst:
            state.next_limit[i] = 0


@kernel
def hold(state: QLimitState) -> int:
    """Put the buses at their `next_limit` limits: +1 upper, -1 lower, 0 none."""
    for k in range(len(state.bus)):
        i = state.bus[k]
        if state.live[k] and state.next_limit[i] != 0:
            limit = state.q_max[k] if state.next_limit[i] > 0 else state.q_min[k]
            state.scheduled[i] += complex(0.0, limit - state.power[k].imag)
            state.power[k] = complex(state.power[k].real, limit)
    for i in state.buses:
        side, v = state.next_limit[i], state.voltage[i]
        if side != state.at_limit[i] and state.kind[i] != SLACK:
            state.at_limit[i], state.kind[i] = side, PV if side == 0 else PQ
            if side == 0:
                state.voltage[i] = scaled(v, state.v_set[i] / np.sqrt(squared(v)))
    for i in state.buses:
        if state.next_limit[i] != state.at_limit[i] and not _move_slack(state, i):
            return NO_PV_BUS
    return CHANGED


@inlined
def _move_slack(state: QLimitState, slack: int) -> bool:
    """As in MATPOWER: the slack keeps the P that it has, and the first PV bus takes over."""
    state.at_limit[slack], state.kind[slack] = state.next_limit[slack], PQ
    for k in range(len(state.bus)):
        if state.live[k] and state.bus[k] == slack:
            state.power[k] -= state.mismatch[slack].real
            state.scheduled[slack] -= state.mismatch[slack].real
            break
    for i in state.buses:
        if state.kind[i] == PV and state.island[i] == state.island[slack]:
            state.kind[i] = SLACK
            return True
    state.limited_slack[0] = slack
    return False


@kernel
def restore_slack_angles(state: QLimitState, buses: Ints, island: Ints, voltage: Complexes) -> None:
    """Rotate each island whose slack has given up its role, so that it has its own angle again.

    `buses` are those of the state, as `island` and `voltage` number them.
    """
    for k, slack in enumerate(state.buses):
        if state.was_slack[slack] and state.kind[slack] != SLACK:
            rotation = rotation_to(state.va[slack], voltage[buses[k]])
            for i in range(len(voltage)):
                if island[i] == state.island[slack]:
                    voltage[i] *= rotation


@inlined
def rotation_to(angle: float, voltage: complex) -> complex:
    rotation = complex(np.cos(angle), np.sin(angle)) * voltage.conjugate()
    return scaled(rotation, 1.0 / np.sqrt(squared(rotation)))
