"""An inverter's output and its derivatives. Inside, powers are shares of the unit's rating."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Index, Ints
from ciflow.compiled.jit import inlined, kernel, shared
from ciflow.inverters.duals import Dual, by, clipped, over, root, signed, size, smaller, times
from ciflow.inverters.laws import (
    CUT_OUT,
    IDLE,
    POWER_FACTOR_FIRST,
    RUNNING,
    STATED_POWER_FACTOR,
    STATED_Q,
    UNLIMITED,
    VAR_FIRST,
    VOLT_VAR,
    WATT_FIRST,
    WATT_PF,
    WATT_VAR,
    Laws,
)

# A step has met steeper ground if the output moves by this many times what its slope promised,
# and by this share of the rating more.
_STEEPER, _NOTABLE = 1.5, 1e-3
_MOST_HALVINGS = 60
_BOLD_STEPS, _CAUTION_A_STEP = 4, 0.5
# numba would compile a kernel anew for each type of integer, and for each constant.
as_int64 = cast(Callable[[Any], int], np.int64)


@inlined
def _along(laws: Laws, curve: int, x: Dual) -> Dual:
    at, last = laws.ptr[curve], laws.ptr[curve + 1] - 1
    if not laws.x[at] < x.real < laws.x[last]:
        return complex(laws.y[at if x.real <= laws.x[at] else last], 0.0)
    while laws.x[at + 1] < x.real:
        at += 1
    slope = (laws.y[at + 1] - laws.y[at]) / (laws.x[at + 1] - laws.x[at])
    return complex(laws.y[at] + slope * (x.real - laws.x[at]), slope * x.imag)


@inlined
def _rest(used: Dual) -> Dual:
    """What the rating leaves of one power beside the other."""
    return root(1.0 - times(used, used))


@inlined
def _active(laws: Laws, k: int, stated: Dual, v: Dual, state: int) -> Dual:
    if state != RUNNING:
        return stated if state == IDLE else 0j
    curve = laws.take_curve[k] if stated.real < 0 else laws.give_curve[k]
    p = size(stated)
    if curve >= 0:
        share = clipped(_along(laws, curve, v), -1.0, 1.0)
        p = smaller(p, by(share, laws.p_base[k]) if laws.p_base[k] else times(share, p))
    return signed(clipped(p, -laws.p_most[k], laws.p_most[k]), stated)


@inlined
def _of_base(laws: Laws, k: int, share: Dual, p: Dual) -> Dual:
    base = laws.q_base_down[k] if share.real < 0 else laws.q_base_up[k]
    share = clipped(share, -1.0, 1.0)
    return by(share, base) if base else times(share, _rest(p))


@inlined
def _wanted_q(laws: Laws, k: int, stated_p: Dual, stated_q: Dual, p: Dual, v: Dual) -> Dual:
    mode = laws.q_mode[k]
    if mode == STATED_Q:
        return stated_q
    if mode == STATED_POWER_FACTOR:
        return times(over(stated_q, stated_p), p) if stated_p.real else stated_q
    y = _along(laws, laws.q_curve[k], v if mode == VOLT_VAR else by(stated_p, laws.p_to_x[k]))
    if mode != WATT_PF:
        return _of_base(laws, k, y, p)
    is_whole = laws.priority[k] == VAR_FIRST
    return times(
        over(_rest(y), y), by(stated_p, laws.p_share[k]) if is_whole else clipped(p, -1, 1)
    )


@inlined
def _within_q_limits(laws: Laws, k: int, p: Dual, q: Dual, state: int) -> tuple[Dual, Dual]:
    if state == CUT_OUT and laws.cuts_out_vars[k]:
        return p, 0j
    if state != IDLE and abs(p.real) < laws.no_vars_below[k]:
        return p, 0j
    if state != IDLE and abs(p.real) < laws.all_vars_above[k]:
        limit = -laws.q_low[k] if q.real < 0 else laws.q_high[k]
        return p, signed(smaller(size(q), by(size(p), limit / laws.all_vars_above[k])), q)
    allowed = clipped(q, laws.q_low[k], laws.q_high[k])
    if allowed.real != q.real and laws.priority[k] == POWER_FACTOR_FIRST and state != IDLE:
        return times(p, over(allowed, q)), allowed
    return p, allowed


@inlined
def _on_the_curve(laws: Laws, k: int, stated_p: Dual) -> Dual:
    """The P at which the segment of a watt-var curve meets the rating."""
    x = stated_p.real * laws.p_to_x[k] + 1e-12  # At a point, OpenDSS takes the segment after it.
    y = _along(laws, laws.q_curve[k], complex(x, laws.p_to_x[k]))
    base = laws.q_base_down[k] if y.real < 0 else laws.q_base_up[k]
    slope = y.imag * base
    offset, bend = y.real * base - slope * stated_p.real, 1 + slope * slope
    return complex((np.sqrt(max(bend - offset * offset, 0.0)) - slope * offset) / bend, 0.0)


@inlined
def _within_rating(p: Dual, q: Dual, priority: int) -> tuple[Dual, Dual]:
    square = times(p, p) + times(q, q)
    if square.real <= 1 or priority == UNLIMITED:
        return p, q
    if priority == POWER_FACTOR_FIRST:
        return over(p, root(square)), over(q, root(square))
    if priority == WATT_FIRST:
        return clipped(p, -1.0, 1.0), signed(_rest(p), q)
    return signed(_rest(q), p), clipped(q, -1.0, 1.0)


@kernel
def respond(
    laws: Laws, k: int, stated: complex, v: float, state: int, more: complex, dv: float
) -> tuple[complex, complex]:
    """Unit k's P + jQ, and its derivative along `more` of the stated power and `dv`."""
    stated_p, stated_q = complex(stated.real, more.real), complex(stated.imag, more.imag)
    rating, voltage = laws.rating[k] + by(size(stated_p), laws.sizing[k]), complex(v, dv)
    stated_p, stated_q = over(stated_p, rating), over(stated_q, rating)
    p = _active(laws, k, stated_p, voltage, state)
    q = _wanted_q(laws, k, stated_p, stated_q, p, voltage)
    if laws.q_mode[k] == WATT_VAR and laws.q_base_up[k] and p.real**2 + q.real**2 > 1:
        p = smaller(p, _on_the_curve(laws, k, stated_p))
        q = _wanted_q(laws, k, p, stated_q, p, voltage)
    p, q = _within_q_limits(laws, k, p, q, state)
    p, q = _within_rating(p, q, WATT_FIRST if state == IDLE else laws.priority[k])
    p, q = times(p, rating), times(q, rating)
    return complex(p.real, q.real), complex(p.imag, q.imag)


@inlined
def output_at(
    laws: Laws, k: Index, stated: complex, v: float, state: int
) -> tuple[complex, complex]:
    """P + jQ, and its slope by the voltage."""
    return respond(laws, as_int64(k), stated, v, as_int64(state), 0j, 1.0)


@inlined
def rating_of(laws: Laws, k: Index, stated: complex) -> float:
    return float(laws.rating[k] + laws.sizing[k] * abs(stated.real))


@kernel
def next_anchor(laws: Laws, k: int, stated: complex, state: int, old: float, new: float) -> float:
    """The voltage at which to take unit k's slope, after a step from `old` that aims at `new`.

    From a level part, Newton's method would leap over a steep one and back again, without end. So
    the anchor stops just inside the first part that is steeper than the step has reckoned with.
    """
    before, slope = output_at(laws, k, stated, old, state)
    notable = _NOTABLE * rating_of(laws, k, stated)
    near, far, trial, promised = old, new, new, _STEEPER * abs(slope)
    for _ in range(_MOST_HALVINGS):
        moved = abs(output_at(laws, k, stated, trial, state)[0] - before)
        excess = moved - promised * abs(trial - old)
        if not excess > notable and (trial == new or excess > notable / 8):
            break
        near, far = (near, trial) if excess > notable else (trial, far)
        trial = (near + far) / 2
    return trial


@shared
def reluctance(slope: Any, gap: Any, rating: Any, steps: int) -> Any:
    """By what to divide a slope, where the voltage is `gap` from the anchor after so many steps.

    Neighbours on steep curves can throw each other from limit to limit. So the longer a solve
    takes, the smaller the share of its rating that a tangent may ask of a unit. At a solution the
    gap is 0, and the slope is whole.
    """
    caution = _CAUTION_A_STEP * max(steps - _BOLD_STEPS, 0)
    return np.maximum(caution * np.abs(slope * gap) / (rating + 1e-300), 1.0)


@kernel
def outputs(laws: Laws, stated: Complexes, v: Floats, state: Ints) -> Complexes:
    """All arrays are [row, unit]."""
    if stated.shape != v.shape or v.shape != state.shape or v.shape[1] != len(laws.rating):
        raise TypeError("the arrays are not of these inverters")
    result = np.empty(stated.shape, np.complex128)
    for row in range(len(stated)):
        for k in range(len(laws.rating)):
            result[row, k] = output_at(laws, k, stated[row, k], v[row, k], state[row, k])[0]
    return result
