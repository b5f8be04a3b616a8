"""The lanes' factors J = (L + D)(I + U): shared, but for the matrix rows that a lane changes.

With P + jQ = V_i conj(Y_ik V_k), the block J_ik is [[Q, P], [-P, Q]]. J_ii also has
[[-Q, P], [P, Q]] of the bus's whole injection. A block is four vectors, by columns.

A changed row of J changes the factors only on its path to the root of the elimination tree.
Those rows are made anew, for each lane at its own voltages.

The speed is that of the memory, so the lanes' own factors are kept in single precision until that
proves too coarse. They only steer the steps; the mismatch is always exact.
"""

from typing import Any

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Index
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import (
    LANES,
    element,
    fill_lanes,
    larger,
    load_lanes,
    load_singles,
    sqrt,
    store_singles,
)
from ciflow.studies.batches.lanes import (
    OWN_FACTORS,
    TO_FACTORISE,
    Lanes,
    admittance_at,
    equations_at,
    flow,
    load_two,
    store_two,
    zip_terms,
)
from ciflow.studies.rows.input_map import CURRENT_P

_ONE, _TWO = np.uint32(1), np.uint32(2)


@inlined
def _load_block(blocks: Floats, p: Index) -> tuple[Any, Any]:
    return load_two(blocks, _TWO * p), load_two(blocks, _TWO * p + _ONE)


@inlined
def shared_block(blocks: Complexes, p: Index) -> tuple[Any, Any]:
    left, right = blocks[p, 0], blocks[p, 1]
    return (left.real, left.imag), (right.real, right.imag)


@inlined
def _store_block(blocks: Floats, p: Index, left: Any, right: Any) -> None:
    store_two(blocks, _TWO * p, left[0], left[1])
    store_two(blocks, _TWO * p + _ONE, right[0], right[1])


@inlined
def _load_own(blocks: Floats, p: Index, is_double: bool) -> tuple[Any, Any]:
    if is_double:
        return _load_block(blocks, p)
    first = 4 * p
    left = load_singles(blocks, first), load_singles(blocks, first + 1)
    return left, (load_singles(blocks, first + 2), load_singles(blocks, first + 3))


@inlined
def _store_own(blocks: Floats, p: Index, is_double: bool, left: Any, right: Any) -> None:
    if is_double:
        _store_block(blocks, p, left, right)
    else:
        for k, vector in enumerate((left[0], left[1], right[0], right[1])):
            store_singles(blocks, 4 * p + k, vector)


@inlined
def _minus(rhs: Any, block: Any, x: Any) -> tuple[Any, Any]:
    left, right = block
    return rhs[0] - left[0] * x[0] - right[0] * x[1], rhs[1] - left[1] * x[0] - right[1] * x[1]


@inlined
def times_block(block: Any, x: Any) -> tuple[Any, Any]:
    left, right = block
    return left[0] * x[0] + right[0] * x[1], left[1] * x[0] + right[1] * x[1]


@inlined
def _masked(lanes: Lanes, x: Floats, i: Index) -> tuple[Any, Any]:
    (p, q), (has_p, has_q) = load_two(x, i), equations_at(lanes, i)
    return p * has_p, q * has_q


@inlined
def _assemble(lanes: Lanes, i: Index) -> None:
    """Row i of J, into `lanes.jacobian_row`. Where there is no equation, the step is 0."""
    s = lanes.shared.factors.structure
    row = lanes.jacobian_row
    zero = (fill_lanes(0.0), fill_lanes(0.0))
    for p in range(s.l_ptr[i], s.l_ptr[i + 1]):
        _store_block(row, s.l_column[p], zero, zero)
    for p in range(s.u_ptr[i], s.u_ptr[i + 1]):
        _store_block(row, s.u_column[p], zero, zero)
    near, (has_p, has_q), (sum_p, sum_q) = load_two(lanes.voltage, i), equations_at(lanes, i), zero
    for p in range(s.a_ptr[i], s.a_ptr[i + 1]):
        p_ik, q_ik = flow(admittance_at(lanes, i, p), near, load_two(lanes.voltage, s.a_column[p]))
        sum_p, sum_q = sum_p + p_ik, sum_q + q_ik
        by_angle, by_magnitude = (q_ik * has_p, 0.0 - p_ik * has_q), (p_ik * has_p, q_ik * has_q)
        _store_block(row, s.a_column[p], by_angle, by_magnitude)
    left, right = _load_block(row, i)
    left = left[0] - sum_q * has_p + (1.0 - has_p), left[1] + sum_p * has_q
    if len(lanes.schedule) > CURRENT_P:
        square = near[0] * near[0] + near[1] * near[1]
        more_p, more_q = zip_terms(lanes, i, sqrt(square), 2.0 * square)
        sum_p, sum_q = sum_p + more_p, sum_q + more_q
    if len(lanes.inverter_slope):
        more_p, more_q = load_two(lanes.inverter_slope, i)
        sum_p, sum_q = sum_p + more_p, sum_q + more_q
    _store_block(row, i, left, (right[0] + sum_p * has_p, right[1] + sum_q * has_q + (1.0 - has_q)))
    unit = lanes.shared.first_unit[i]
    while unit >= 0:
        column = np.uint32(lanes.shared.regulated[unit])
        left, right = _load_block(row, column)
        entry = load_lanes(lanes.remote_entry, unit)
        _store_block(row, column, left, (right[0], right[1] + entry * has_q))
        unit = lanes.shared.next_unit[unit]


@inlined
def _eliminate(row: Floats, j: Index, left: Any, upper: Any) -> None:
    first, second = _load_block(row, j)
    _store_block(row, j, _minus(first, left, upper[0]), _minus(second, left, upper[1]))


@kernel
def flag_worst_buses(lanes: Lanes, share: float) -> None:
    """Flag as stale the rows that have this share of their lane's largest mismatch.

    What a chord step leaves of a row's mismatch is the error of that row of the Jacobian.
    """
    largest = fill_lanes(1e-300)
    for i in range(len(lanes.flags)):
        p, q = _masked(lanes, lanes.step, i)
        largest = larger(larger(abs(p), abs(q)), largest)
    per_largest = 1.0 / largest
    for i in range(len(lanes.flags)):
        p, q = _masked(lanes, lanes.step, i)
        shares, is_large = larger(abs(p), abs(q)) * per_largest, False
        for lane in range(LANES):
            is_large |= element(shares, lane) >= share
        lanes.flags[i] |= TO_FACTORISE * is_large


@kernel
def refactorise(lanes: Lanes) -> None:
    """For the flagged buses i and their ancestors in the elimination tree, with r = J - L U:

    L_ik = r_ik, the pivot is r_ii⁻¹, and U_ij = r_ii⁻¹ r_ij. A bad pivot's lane will not converge.
    """
    shared, s, flags = lanes.shared.factors, lanes.shared.factors.structure, lanes.flags
    row, is_double = lanes.jacobian_row, lanes.is_double[0]
    for i in range(len(flags)):
        if not flags[i] & TO_FACTORISE:
            continue
        _assemble(lanes, i)
        for p in range(s.l_ptr[i], s.l_ptr[i + 1]):
            k = s.l_column[p]
            left = _load_block(row, k)
            _store_own(lanes.lower, p, is_double, left[0], left[1])
            if flags[k] & OWN_FACTORS:
                for q in range(s.u_ptr[k], s.u_ptr[k + _ONE]):
                    _eliminate(row, s.u_column[q], left, _load_own(lanes.upper, q, is_double))
            else:
                for q in range(s.u_ptr[k], s.u_ptr[k + _ONE]):
                    _eliminate(row, s.u_column[q], left, shared_block(shared.upper, q))
        (a, c), (b, d) = _load_block(row, i)
        scale = 1.0 / (a * d - b * c)
        pivot = (d * scale, 0.0 - c * scale), (0.0 - b * scale, a * scale)
        _store_own(lanes.pivots, i, is_double, pivot[0], pivot[1])
        for q in range(s.u_ptr[i], s.u_ptr[i + 1]):
            first, second = _load_block(row, s.u_column[q])
            first, second = times_block(pivot, first), times_block(pivot, second)
            _store_own(lanes.upper, q, is_double, first, second)
        flags[i] = flags[i] & ~TO_FACTORISE | OWN_FACTORS
        if s.u_ptr[i] < s.u_ptr[i + 1]:
            flags[s.u_column[s.u_ptr[i]]] |= TO_FACTORISE


@kernel
def substitute(lanes: Lanes, x: Floats) -> None:
    """Solve in place: y_i = D_i⁻¹ (b_i - Σ L_ik y_k), then x_i = y_i - Σ U_ik x_k.

    Where there is no equation, b counts as 0.
    """
    shared, s, flags = lanes.shared.factors, lanes.shared.factors.structure, lanes.flags
    is_double = lanes.is_double[0]
    for i in range(len(flags)):
        rhs = _masked(lanes, x, i)
        if flags[i] & OWN_FACTORS:
            for p in range(s.l_ptr[i], s.l_ptr[i + 1]):
                rhs = _minus(rhs, _load_own(lanes.lower, p, is_double), load_two(x, s.l_column[p]))
            rhs = times_block(_load_own(lanes.pivots, i, is_double), rhs)
        else:
            for p in range(s.l_ptr[i], s.l_ptr[i + 1]):
                rhs = _minus(rhs, shared_block(shared.lower, p), load_two(x, s.l_column[p]))
            rhs = times_block(shared_block(shared.pivots, i), rhs)
        store_two(x, i, rhs[0], rhs[1])
    for i in range(len(flags) - 1, -1, -1):
        rhs = load_two(x, i)
        if flags[i] & OWN_FACTORS:
            for p in range(s.u_ptr[i], s.u_ptr[i + 1]):
                rhs = _minus(rhs, _load_own(lanes.upper, p, is_double), load_two(x, s.u_column[p]))
        else:
            for p in range(s.u_ptr[i], s.u_ptr[i + 1]):
                rhs = _minus(rhs, shared_block(shared.upper, p), load_two(x, s.u_column[p]))
        store_two(x, i, rhs[0], rhs[1])
