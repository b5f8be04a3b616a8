"""Q limits in the lanes. Each lane has a QLimitState, on which the rules run as in a single solve.

A round that ends with a unit past its limit is thrown away but for the set of such units. So it
needs no more steps once that set is beyond doubt.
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
from ciflow.studies.batches.lanes import Lanes, free_at, load_two, set_kind, store_two
from ciflow.studies.rows.description import V_SET, P, Q

# A quantity may yet move by this many times its last two changes, the older one shrunk by the
# rate of convergence; and, lest both be small by chance, by this share of the largest change.
_OWN_CHANGES, _LARGEST_CHANGE = 2.0, 0.02
_NEVER = 1e300  # Takes a lane out of a maximum.
# The rows of an outlook. A lane's set is certain if CLEARANCE is above 0. It is not empty if
# EXCESS is, and has a slack in it if SLACK_EXCESS is.
CLEARANCE, EXCESS, SLACK_EXCESS = range(3)


class Signals(NamedTuple):
    """For each generator bus and lane, what the rules look at: its Q, or if it is limited |V|."""

    edges: Annotated[Floats, "held 2 lane"]  # Between which the signal changes nothing.
    history: Annotated[Floats, "held 2 lane"]  # The last signal, and its last change.
    is_slack: Annotated[Floats, "held lane"]
    outlook: Annotated[Floats, "3 lane"]


@kernel
def set_edges(signals: Signals, lanes: Lanes, w: QLimitState, lane: int) -> None:
    """Here a bus's Q counts from its schedule."""
    scheduled = np.zeros(len(w.buses))
    for k in range(len(w.bus)):
        scheduled[w.bus[k]] += w.power[k].imag
    for j in w.buses:
        low, high = switching_thresholds(w, j)
        offset = lanes.data[V_SET, lanes.grid.held[j], lane] if w.at_limit[j] else -scheduled[j]
        signals.edges[j, 0, lane], signals.edges[j, 1, lane] = low + offset, high + offset
        signals.is_slack[j, lane] = w.kind[j] == SLACK


@kernel
def begin_at_limits(lanes: Lanes, w: QLimitState, lane: int, sides: Sides) -> None:
    """Those of a like row, whose buses the shared factors have as PQ buses."""
    for j in w.buses:
        w.wanted[j], w.scheduled[j] = sides[j] * (w.has_limits[j] and w.kind[j] == PV), 0j
    hold(w)
    for j, i in enumerate(lanes.grid.held):
        if sides[j]:
            lanes.data[Q, i, lane] += w.scheduled[j].imag
            set_kind(lanes, lane, i, w.kind[j])


@kernel
def look_ahead(signals: Signals, lanes: Lanes, rates: Floats, lengths: Floats) -> None:
    """Fill the outlook, from the signals now and after the two steps before."""
    zero, rate, nothing = fill_lanes(0.0), load_lanes(rates, 0), fill_lanes(-np.inf)
    largest, excess, slack_excess, doubt_q, doubt_v = zero, nothing, nothing, nothing, nothing
    for j, i in enumerate(lanes.grid.held):
        (e, f), is_pq = load_two(lanes.voltage, i), free_at(lanes, i)[1]
        gap_q = load_two(lanes.step, i)[1]
        signal = is_pq * sqrt(e * e + f * f) - (1.0 - is_pq) * gap_q
        before, last_change = load_two(signals.history, j)
        low, high = load_two(signals.edges, j)
        change, past = abs(signal - before), larger(low - signal, signal - high)
        store_two(signals.history, j, signal, change)
        doubt = _OWN_CHANGES * (change + rate * last_change) - abs(past)
        doubt_q = larger(doubt - is_pq * _NEVER, doubt_q)
        doubt_v = larger(doubt - (1.0 - is_pq) * _NEVER, doubt_v)
        largest, excess = larger(change, largest), larger(past, excess)
        slack_excess = larger(past - (1.0 - load_lanes(signals.is_slack, j)) * _NEVER, slack_excess)
    doubt_q += _LARGEST_CHANGE * largest
    doubt = larger(doubt_q, doubt_v + _LARGEST_CHANGE * load_lanes(lengths, 0))
    store(signals.outlook, CLEARANCE, zero - doubt)
    store(signals.outlook, EXCESS, excess)
    store(signals.outlook, SLACK_EXCESS, slack_excess)


@kernel
def next_round(signals: Signals, lanes: Lanes, w: QLimitState, lane: int) -> int:
    """Check a lane's limits as of the last mismatch, and return the finding."""
    data, v, gap = lanes.data, lanes.voltage, lanes.step
    for j, i in enumerate(lanes.grid.held):
        w.mismatch[j] = complex(gap[i, 0, lane], gap[i, 1, lane])
        w.scheduled[j] = 0j
        if w.rules.release and w.at_limit[j]:
            w.voltage[j], w.v_set[j] = complex(v[i, 0, lane], v[i, 1, lane]), data[V_SET, i, lane]
    kinds = w.kind.copy()
    finding = check(w)
    for j, i in enumerate(lanes.grid.held[: len(kinds) * (finding == CHANGED)]):
        if w.kind[j] != kinds[j]:
            for part, more in ((P, w.scheduled[j].real), (Q, w.scheduled[j].imag)):
                data[part, i, lane] += more
                gap[i, part, lane] += more
            if kinds[j] == PQ:
                v[i, 0, lane], v[i, 1, lane] = w.voltage[j].real, w.voltage[j].imag
            set_kind(lanes, lane, i, w.kind[j])
    set_edges(signals, lanes, w, lane)
    return finding
