"""From a few solutions along each ray, where a monitored value meets its limit.

A ray keeps three solved points, as `t` [ray, 3] and `values` [ray, 3, monitored]. The last is its
furthest secure one. Before it are the two latest others, with a t of NaN until there are any.
"""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Floats, Ints, copy_into
from ciflow.compiled.jit import inlined, kernel

NONE = -1
# A step may be this many times as long as the one to the linear prediction.
_TRUST_REGION = 1.3
# Between two points, a value may have this many times the curvature that a third one shows.
_CURVATURE_FACTOR = 3.0
# Limits that are met within this share of the way count as met together.
_TIE = 1e-6


class Bounds(NamedTuple):
    """For some scenarios, the values at the start of a ray, and the limits that hold on it."""

    base: Annotated[Floats, "scenario monitored"]
    low: Annotated[Floats, "scenario monitored"]
    high: Annotated[Floats, "scenario monitored"]


class _Point(NamedTuple):
    t: float
    values: Floats


@kernel
def find_violations(
    bounds: Bounds, scenario: Ints, values: Floats, monitored: Ints, is_low: Ints
) -> None:
    """For each row, the first violated value with the least (limit - base) / (value - base)."""
    if values.shape[1] != bounds.base.shape[1] or len(values) != len(scenario):
        raise TypeError("the values are not of these bounds")
    for row, own in enumerate(scenario):
        base, low, high = bounds.base[own], bounds.low[own], bounds.high[own]
        monitored[row], least = NONE, np.inf
        for k, value in enumerate(values[row]):
            if (value < low[k]) | (value > high[k]):
                share = ((low[k] if value < low[k] else high[k]) - base[k]) / (value - base[k])
                if not share >= least - _TIE:
                    monitored[row], is_low[row], least = k, value < low[k], share


@kernel
def keep_points(rays: Ints, slot: Ints, t: Floats, values: Floats, to: Floats, new: Floats) -> None:
    """The points before a ray's `slot` move back by one, and the oldest is dropped. -1 is none."""
    for n, ray in enumerate(rays):
        for k in range(slot[n] + 1):
            t[ray, k] = t[ray, k + 1] if k < slot[n] else to[n]
            copy_into(values[ray, k], values[ray, k + 1] if k < slot[n] else new[n])


@inlined
def _linear_step(a: _Point, b: _Point, low: Floats, high: Floats) -> float:
    """The least (limit - y) / y' at a, with y' from b. A flow that turns round ends at -high."""
    fastest = 0.0
    for k in range(len(low)):
        change = a.values[k] - b.values[k]
        room = (high[k] if change > 0 else max(low[k], -high[k])) - a.values[k]
        if abs(change) > fastest * abs(room):
            fastest = abs(change / room)
    return (a.t - b.t) / fastest


@inlined
def _first_root(room: float, slope: float, curvature: float, longest: float) -> float:
    """The least s >= 0 with slope s + curvature s² = room, if that is below `longest`."""
    step = 2 * room / (slope + np.sqrt(slope * slope + 4 * curvature * room))
    return step if 0 <= step < longest else longest


@inlined
def _quadratic_step(
    a: _Point, b: _Point, c: _Point, factor: float, low: Floats, high: Floats, step: float
) -> float:
    """Shortens `step` to the least s at which y(a) + y[a,b] s + factor y[a,b,c] s (a + s - b) is
    a limit's square. The y are squared values, since a flow is nearly linear in its P and Q.
    """
    per_ab, per_ac, per_bc = 1 / (b.t - a.t), 1 / (c.t - a.t), 1 / (c.t - b.t)
    for k in range(len(low)):
        y = a.values[k] ** 2
        chord = (b.values[k] ** 2 - y) * per_ab
        curvature = factor * ((c.values[k] ** 2 - y) * per_ac - chord) * per_bc
        slope = chord - curvature * (b.t - a.t)
        most_change = (abs(slope) + abs(curvature) * step) * step
        if y + most_change > high[k] ** 2:
            step = _first_root(high[k] ** 2 - y, slope, curvature, step)
        if (low[k] > 0) & (y - most_change < low[k] ** 2):
            step = _first_root(y - low[k] ** 2, -slope, -curvature, step)
    return step


@kernel
def predict_crossings(
    bounds: Bounds, scenario: Ints, rays: Ints, t: Floats, values: Floats, failed: Floats
) -> Floats:
    """The t at which each of these rays first meets a limit; infinite if not before `failed`."""
    crossing = np.empty(len(rays))
    for n, ray in enumerate(rays):
        low, high = bounds.low[scenario[ray]], bounds.high[scenario[ray]]
        c, b, a = [_Point(t=t[ray, k], values=values[ray, k]) for k in range(3)]
        step = gap = failed[ray] - a.t
        if b.t < a.t and not c.t > a.t:
            trust = 1.0 if np.isnan(c.t) else _TRUST_REGION
            step = min(step, trust * _linear_step(a, b, low, high))
        if not np.isnan(c.t) and step < np.inf:
            step = _quadratic_step(a, b, c, 1.0, low, high, step)
        crossing[n] = a.t + step if step < gap else np.inf
    return crossing


@kernel
def may_skip_violation(
    bounds: Bounds, scenario: Ints, rays: Ints, t: Floats, values: Floats, to: Floats, new: Floats
) -> Bools:
    """Whether a value may leave its limits between the secure point and `to`, where it is `new`."""
    may_skip = np.zeros(len(rays), np.bool_)
    for n, ray in enumerate(rays):
        low, high = bounds.low[scenario[ray]], bounds.high[scenario[ray]]
        a, b = _Point(t=t[ray, 2], values=values[ray, 2]), _Point(t=to[n], values=new[n])
        for k in range(2):
            c, step = _Point(t=t[ray, k], values=values[ray, k]), b.t - a.t
            if not np.isnan(c.t):
                may_skip[n] |= _quadratic_step(a, b, c, _CURVATURE_FACTOR, low, high, step) < step
    return may_skip
