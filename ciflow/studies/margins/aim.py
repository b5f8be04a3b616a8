"""From a few solutions along each ray, where a value will meet its limit."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Floats, Ints
from ciflow.compiled.jit import inlined, kernel

NONE = -1
# A bent course is trusted only so much further than the straight one leads.
_TRUST = 1.3


class Bounds(NamedTuple):
    """For some scenarios, the values at the start of a ray, and the limits that hold on it."""

    base: Annotated[Floats, "scenario place"]
    low: Annotated[Floats, "scenario place"]
    high: Annotated[Floats, "scenario place"]


@kernel
def find_breaches(
    bounds: Bounds, scenario: Ints, values: Floats, place: Ints, is_low: Ints
) -> None:
    """For each row of `values`, the limit that a straight course from the base passes first.

    The place is NONE if all values are within their limits.
    """
    if values.shape[1] != bounds.base.shape[1] or len(values) != len(scenario):
        raise TypeError("the values are not of these bounds")
    for row, own in enumerate(scenario):
        base, low, high = bounds.base[own], bounds.low[own], bounds.high[own]
        place[row], first = NONE, np.inf
        for k, value in enumerate(values[row]):
            if (value < low[k]) | (value > high[k]):
                reached = ((low[k] if value < low[k] else high[k]) - base[k]) / (value - base[k])
                if not reached >= first:
                    place[row], is_low[row], first = k, value < low[k], reached


@inlined
def _straight(t: Floats, old: Floats, new: Floats, low: Floats, high: Floats) -> float:
    """Along the last two points. A loading that falls comes back as the flow turns round."""
    fastest = 0.0
    for k in range(len(new)):
        change = new[k] - old[k]
        room = (high[k] if change > 0 else max(low[k], -high[k])) - new[k]
        if abs(change) > fastest * abs(room):
            fastest = abs(change / room)
    return float(t[2] + (t[2] - t[1]) / fastest)


@inlined
def _crossing(
    square: float,
    rate: float,
    bend: float,
    low: float,
    high: float,
    start: float,
    span: float,
    stop: float,
) -> float:
    """Where a parabola from `start` meets a limit that it is past after `span`; else `stop`."""
    reached = square + span * (rate + bend * span)
    if not ((reached > high * high) | ((low > 0) & (reached < low * low))):
        return stop
    sign, limit = (1.0, high) if reached > high * high else (-1.0, low)
    room, rate, bend = max(sign * (limit * limit - square), 0.0), sign * rate, sign * bend
    way = 2 * room / (rate + np.sqrt(rate * rate + 4 * bend * room))
    return start + way if 0 <= way < span else stop


@inlined
def _bent(
    t: Floats,
    values: tuple[Floats, Floats, Floats],
    low: Floats,
    high: Floats,
    start: float,
    stop: float,
) -> float:
    """The first crossing from `start` to `stop`, of parabolas through the values' squares.

    A flow is nearly straight in its P and its Q, and so the square of its size nearly a parabola.
    """
    per_old, per_new, per_both = 1 / (t[1] - t[0]), 1 / (t[2] - t[1]), 1 / (t[2] - t[0])
    for k in range(len(low)):
        first, second, last = values[0][k] ** 2, values[1][k] ** 2, values[2][k] ** 2
        slope = (last - second) * per_new
        bend = (slope - (second - first) * per_old) * per_both
        at_start = last + (start - t[2]) * (slope + bend * (start - t[1]))
        rate, span = slope + bend * (2 * start - t[1] - t[2]), stop - start
        if rate * (rate + 2 * bend * span) < 0:  # It turns on the way, so look at its peak first.
            stop = _crossing(at_start, rate, bend, low[k], high[k], start, -rate / (2 * bend), stop)
        stop = _crossing(at_start, rate, bend, low[k], high[k], start, stop - start, stop)
    return stop


@kernel
def predict(
    bounds: Bounds,
    scenario: Ints,
    rays: Ints,
    t: Floats,
    values: Floats,
    secure: Floats,
    failed: Floats,
) -> Floats:
    """For these rays, from their last three points: `t` [ray, 3] and `values` [ray, 3, place].

    The first point is NaN while there are only two. Each ray ends between `secure` and `failed`.
    """
    found = np.empty(len(rays))
    for n, ray in enumerate(rays):
        own, at, seen = scenario[ray], t[ray], values[ray]
        low, high, stop = bounds.low[own], bounds.high[own], failed[ray]
        if at[2] == secure[ray] and at[2] > at[1] and not at[0] > at[2]:
            straight = _straight(at, seen[1], seen[2], low, high)
            stop = min(stop, straight if np.isnan(at[0]) else at[2] + _TRUST * (straight - at[2]))
        if not np.isnan(at[0]) and stop < np.inf:
            stop = _bent(at, (seen[0], seen[1], seen[2]), low, high, secure[ray], stop)
        found[n] = stop
    return found
