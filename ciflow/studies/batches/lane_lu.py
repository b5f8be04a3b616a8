"""The lanes' factors: shared, but for the rows that a lane's differences reach.

A changed row of the matrix changes the factors only on its path to the root of the elimination
tree. Those rows are made anew, for each lane at its own voltages.
A block is four vectors, by columns.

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
    STALE,
    Lanes,
    admittance_at,
    flow,
    free_at,
    load_two,
    store_two,
    zip_terms,
)
from ciflow.studies.rows.input_map import CURRENT_P

_ONE, _TWO = np.uint32(1), np.uint32(2)


@inlined
def _block(blocks: Floats, p: Index) -> tuple[Any, Any]:
    return load_two(blocks, _TWO * p), load_two(blocks, _TWO * p + _ONE)


@inlined
def shared_block(blocks: Complexes, p: Index) -> tuple[Any, Any]:
    left, right = blocks[p, 0], blocks[p, 1]
    return (left.real, left.imag), (right.real, right.imag)


@inlined
def _store(blocks: Floats, p: Index, left: Any, right: Any) -> None:
    store_two(blocks, _TWO * p, left[0], left[1])
    store_two(blocks, _TWO * p + _ONE, right[0], right[1])


@inlined
def _own(blocks: Floats, p: Index, is_exact: bool) -> tuple[Any, Any]:
    if is_exact:
        return _block(blocks, p)
    first = 4 * p
    left = load_singles(blocks, first), load_singles(blocks, first + 1)
    return left, (load_singles(blocks, first + 2), load_singles(blocks, first + 3))


@inlined
def _keep(blocks: Floats, p: Index, is_exact: bool, left: Any, right: Any) -> None:
    if is_exact:
        _store(blocks, p, left, right)
    else:
        for k, vector in enumerate((left[0], left[1], right[0], right[1])):
            store_singles(blocks, 4 * p + k, vector)


@inlined
def _minus(rest: Any, block: Any, x: Any) -> tuple[Any, Any]:
    left, right = block
    return rest[0] - left[0] * x[0] - right[0] * x[1], rest[1] - left[1] * x[0] - right[1] * x[1]


@inlined
def times_block(block: Any, x: Any) -> tuple[Any, Any]:
    left, right = block
    return left[0] * x[0] + right[0] * x[1], left[1] * x[0] + right[1] * x[1]


@inlined
def _of_equations(lanes: Lanes, x: Floats, i: Index) -> tuple[Any, Any]:
    (p, q), (has_p, has_q) = load_two(x, i), free_at(lanes, i)
    return p * has_p, q * has_q


@inlined
def _assemble(lanes: Lanes, i: Index) -> None:
    """Row i of the Jacobian, into the work row. An equation that is not there holds its unknown."""
    s, row, zero = lanes.grid.factors.structure, lanes.row, (fill_lanes(0.0), fill_lanes(0.0))
    for p in range(s.l_ptr[i], s.l_ptr[i + 1]):
        _store(row, s.l_column[p], zero, zero)
    for p in range(s.u_ptr[i], s.u_ptr[i + 1]):
        _store(row, s.u_column[p], zero, zero)
    near, (has_p, has_q), (sum_p, sum_q) = load_two(lanes.voltage, i), free_at(lanes, i), zero
    for p in range(s.a_ptr[i], s.a_ptr[i + 1]):
        by_p, by_q = flow(admittance_at(lanes, i, p), near, load_two(lanes.voltage, s.a_column[p]))
        sum_p, sum_q = sum_p + by_p, sum_q + by_q
        _store(row, s.a_column[p], (by_q * has_p, 0.0 - by_p * has_q), (by_p * has_p, by_q * has_q))
    left, right = _block(row, i)
    left = left[0] - sum_q * has_p + (1.0 - has_p), left[1] + sum_p * has_q
    if len(lanes.data) > CURRENT_P:
        square = near[0] * near[0] + near[1] * near[1]
        more_p, more_q = zip_terms(lanes, i, sqrt(square), 2.0 * square)
        sum_p, sum_q = sum_p + more_p, sum_q + more_q
    if len(lanes.droop):
        more_p, more_q = load_two(lanes.droop, i)
        sum_p, sum_q = sum_p + more_p, sum_q + more_q
    _store(row, i, left, (right[0] + sum_p * has_p, right[1] + sum_q * has_q + (1.0 - has_q)))
    unit = lanes.grid.first_unit[i]
    while unit >= 0:
        column = np.uint32(lanes.grid.pulled[unit])
        left, right = _block(row, column)
        _store(row, column, left, (right[0], right[1] + load_lanes(lanes.pull, unit) * has_q))
        unit = lanes.grid.next_unit[unit]


@inlined
def _eliminate(row: Floats, j: Index, left: Any, upper: Any) -> None:
    first, second = _block(row, j)
    _store(row, j, _minus(first, left, upper[0]), _minus(second, left, upper[1]))


@kernel
def mark_worst_rows(lanes: Lanes, share: float) -> None:
    """Mark as stale the rows that have this share of their lane's largest mismatch.

    What a chord step leaves of a row's mismatch is the error of that row of the Jacobian.
    """
    largest = fill_lanes(1e-300)
    for i in range(len(lanes.marks)):
        p, q = _of_equations(lanes, lanes.step, i)
        largest = larger(larger(abs(p), abs(q)), largest)
    per_largest = 1.0 / largest
    for i in range(len(lanes.marks)):
        p, q = _of_equations(lanes, lanes.step, i)
        shares, is_bad = larger(abs(p), abs(q)) * per_largest, False
        for lane in range(LANES):
            is_bad |= element(shares, lane) >= share
        lanes.marks[i] |= STALE * is_bad


@kernel
def refactorise(lanes: Lanes) -> None:
    """The stale rows, and those above them. A bad pivot shows as a lane that does not converge."""
    s, row, marks = lanes.grid.factors.structure, lanes.row, lanes.marks
    is_exact = lanes.is_exact[0]
    for i in range(len(marks)):
        if not marks[i] & STALE:
            continue
        _assemble(lanes, i)
        for p in range(s.l_ptr[i], s.l_ptr[i + 1]):
            k = s.l_column[p]
            left = _block(row, k)
            _keep(lanes.lower, p, is_exact, left[0], left[1])
            if marks[k] & OWN_FACTORS:
                for q in range(s.u_ptr[k], s.u_ptr[k + _ONE]):
                    _eliminate(row, s.u_column[q], left, _own(lanes.upper, q, is_exact))
            else:
                for q in range(s.u_ptr[k], s.u_ptr[k + _ONE]):
                    _eliminate(row, s.u_column[q], left, shared_block(lanes.grid.factors.upper, q))
        (a, c), (b, d) = _block(row, i)
        scale = 1.0 / (a * d - b * c)
        pivot = (d * scale, 0.0 - c * scale), (0.0 - b * scale, a * scale)
        _keep(lanes.pivots, i, is_exact, pivot[0], pivot[1])
        for q in range(s.u_ptr[i], s.u_ptr[i + 1]):
            first, second = _block(row, s.u_column[q])
            _keep(lanes.upper, q, is_exact, times_block(pivot, first), times_block(pivot, second))
        marks[i] = marks[i] & ~STALE | OWN_FACTORS
        if s.u_ptr[i] < s.u_ptr[i + 1]:
            marks[s.u_column[s.u_ptr[i]]] |= STALE


@kernel
def substitute(lanes: Lanes, x: Floats) -> None:
    """Solve in place. Where there is no equation, the right-hand side counts as 0."""
    shared, s, marks = lanes.grid.factors, lanes.grid.factors.structure, lanes.marks
    is_exact = lanes.is_exact[0]
    for i in range(len(marks)):
        rest = _of_equations(lanes, x, i)
        if marks[i] & OWN_FACTORS:
            for p in range(s.l_ptr[i], s.l_ptr[i + 1]):
                rest = _minus(rest, _own(lanes.lower, p, is_exact), load_two(x, s.l_column[p]))
            rest = times_block(_own(lanes.pivots, i, is_exact), rest)
        else:
            for p in range(s.l_ptr[i], s.l_ptr[i + 1]):
                rest = _minus(rest, shared_block(shared.lower, p), load_two(x, s.l_column[p]))
            rest = times_block(shared_block(shared.pivots, i), rest)
        store_two(x, i, rest[0], rest[1])
    for i in range(len(marks) - 1, -1, -1):
        rest = load_two(x, i)
        if marks[i] & OWN_FACTORS:
            for p in range(s.u_ptr[i], s.u_ptr[i + 1]):
                rest = _minus(rest, _own(lanes.upper, p, is_exact), load_two(x, s.u_column[p]))
        else:
            for p in range(s.u_ptr[i], s.u_ptr[i + 1]):
                rest = _minus(rest, shared_block(shared.upper, p), load_two(x, s.u_column[p]))
        store_two(x, i, rest[0], rest[1])
