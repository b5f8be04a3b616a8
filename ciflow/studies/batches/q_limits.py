"""Q limits in the lanes. Each lane has a QLimitState, on which the rules run as in a single solve.

A round that ends with a unit past its limit is thrown away but for the set of such units. So it
needs no more steps once that set is certain.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.border.q_limit_rules import check, hold, switching_thresholds
from ciflow.border.q_limit_state import QLimitState
from ciflow.compiled.arrays import Floats, Sides
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import fill_lanes, larger, load_lanes, sqrt, store
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.statuses import CHANGED
from ciflow.studies.batches.lanes import Lanes, equations_at, load_two, set_kind, store_two
from ciflow.studies.rows.description import V_SET, P, Q

_OWN_FACTOR, _LARGEST_FACTOR = 2.0, 0.02  # See update_forecast.
_MASK = 1e300  # Takes a lane out of a maximum.
# A forecast's summary. It is certain which buses of a lane switch if CLEARANCE is above 0.
# Some do if EXCESS is, and a slack does if SLACK_EXCESS is.
CLEARANCE, EXCESS, SLACK_EXCESS = range(3)


class QLimitForecast(NamedTuple):
    """For each generator bus and lane, the value u that the rules test: Q, or at a limit |V|."""

    thresholds: Annotated[Floats, "gen_bus 2 lane"]  # Between which u switches nothing.
    history: Annotated[Floats, "gen_bus 2 lane"]  # The last u, and its last change.
    is_slack: Annotated[Floats, "gen_bus lane"]
    summary: Annotated[Floats, "3 lane"]


@kernel
def set_thresholds(forecast: QLimitForecast, lanes: Lanes, state: QLimitState, lane: int) -> None:
    """Here a bus's Q counts from its schedule."""
    scheduled = np.zeros(len(state.buses))
    for k in range(len(state.bus)):
        scheduled[state.bus[k]] += state.power[k].imag
    for j in state.buses:
        low, high = switching_thresholds(state, j)
        v_set = lanes.schedule[V_SET, lanes.shared.gen_position[j], lane]
        offset = v_set if state.at_limit[j] else -scheduled[j]
        forecast.thresholds[j, 0, lane] = low + offset
        forecast.thresholds[j, 1, lane] = high + offset
        forecast.is_slack[j, lane] = state.kind[j] == SLACK


@kernel
def begin_at_limits(lanes: Lanes, state: QLimitState, lane: int, sides: Sides) -> None:
    """Those of the base case, whose buses the shared factors have as PQ buses."""
    for j in state.buses:
        state.next_limit[j] = sides[j] * (state.has_limits[j] and state.kind[j] == PV)
        state.scheduled[j] = 0j
    hold(state)
    for j, i in enumerate(lanes.shared.gen_position):
        if sides[j]:
            lanes.schedule[Q, i, lane] += state.scheduled[j].imag
            set_kind(lanes, lane, i, state.kind[j])


@kernel
def update_forecast(
    forecast: QLimitForecast, lanes: Lanes, rates: Floats, step_sizes: Floats
) -> None:
    """Fill the summary. With r the rate of convergence, further steps move u by no more than

        bound = 2 (|Δu| + r |Δu of the step before|) + 0.02 (the largest change of any bus).

    The last term is for both changes being small by chance. CLEARANCE is the least of
    |u - threshold| - bound over the buses, and EXCESS how far a u is outside its thresholds.
    """
    zero, rate, lowest = fill_lanes(0.0), load_lanes(rates, 0), fill_lanes(-np.inf)
    largest, excess, slack_excess, overlap_q, overlap_v = zero, lowest, lowest, lowest, lowest
    for j, i in enumerate(lanes.shared.gen_position):
        (e, f), is_pq = load_two(lanes.voltage, i), equations_at(lanes, i)[1]
        mismatch_q = load_two(lanes.step, i)[1]
        value = is_pq * sqrt(e * e + f * f) - (1.0 - is_pq) * mismatch_q
        before, last_change = load_two(forecast.history, j)
        low, high = load_two(forecast.thresholds, j)
        change, outside = abs(value - before), larger(low - value, value - high)
        store_two(forecast.history, j, value, change)
        overlap = _OWN_FACTOR * (change + rate * last_change) - abs(outside)
        overlap_q = larger(overlap - is_pq * _MASK, overlap_q)
        overlap_v = larger(overlap - (1.0 - is_pq) * _MASK, overlap_v)
        largest, excess = larger(change, largest), larger(outside, excess)
        is_slack = load_lanes(forecast.is_slack, j)
        slack_excess = larger(outside - (1.0 - is_slack) * _MASK, slack_excess)
    overlap_q += _LARGEST_FACTOR * largest
    overlap = larger(overlap_q, overlap_v + _LARGEST_FACTOR * load_lanes(step_sizes, 0))
    store(forecast.summary, CLEARANCE, zero - overlap)
    store(forecast.summary, EXCESS, excess)
    store(forecast.summary, SLACK_EXCESS, slack_excess)


@kernel
def next_round(forecast: QLimitForecast, lanes: Lanes, state: QLimitState, lane: int) -> int:
    """Check a lane's limits as of the last mismatch, and return its status."""
    schedule, v, mismatch = lanes.schedule, lanes.voltage, lanes.step
    for j, i in enumerate(lanes.shared.gen_position):
        state.mismatch[j] = complex(mismatch[i, P, lane], mismatch[i, Q, lane])
        state.scheduled[j] = 0j
        if state.rules.release and state.at_limit[j]:
            state.voltage[j] = complex(v[i, 0, lane], v[i, 1, lane])
            state.v_set[j] = schedule[V_SET, i, lane]
    kinds = state.kind.copy()
    status = check(state)
    for j, i in enumerate(lanes.shared.gen_position[: len(kinds) * (status == CHANGED)]):
        if state.kind[j] != kinds[j]:
            for part, more in ((P, state.scheduled[j].real), (Q, state.scheduled[j].imag)):
                schedule[part, i, lane] += more
                mismatch[i, part, lane] += more
            if kinds[j] == PQ:
                v[i, 0, lane], v[i, 1, lane] = state.voltage[j].real, state.voltage[j].imag
            set_kind(lanes, lane, i, state.kind[j])
    set_thresholds(forecast, lanes, state, lane)
    return status
