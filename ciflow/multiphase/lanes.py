"""Steps of a series side by side in the SIMD lanes, on the factors of a step near them."""

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Index
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES, element, fill_lanes, larger
from ciflow.formulations.mismatch import allowed_mismatch
from ciflow.multiphase.equations import Circuit, holder_at, load_at
from ciflow.multiphase.model.holders import TURNS
from ciflow.sparse.block_lu import Factors
from ciflow.studies.batches.lane_lu import minus_block, shared_block, times_block
from ciflow.studies.batches.lanes import load_two, store_two

_MOST_STEPS = 40


@inlined
def _get(x: Floats, i: Index, lane: int) -> complex:
    return complex(x[i, 0, lane], x[i, 1, lane])


@inlined
def _add(x: Floats, i: Index, lane: int, value: complex) -> None:
    x[i, 0, lane] += value.real
    x[i, 1, lane] += value.imag


@inlined
def _take_terms(c: Circuit, voltage: Floats, rest: Floats) -> None:
    for i in range(len(rest)):
        store_two(rest, i, fill_lanes(c.source[i].real), fill_lanes(c.source[i].imag))
    for t in range(len(c.row)):
        (a, b), (e, f), y = load_two(voltage, c.plus[t]), load_two(voltage, c.minus[t]), c.y[t]
        real, imag = load_two(rest, c.row[t])
        a, b = a - e, b - f
        store_two(rest, c.row[t], real - a * y.real + b * y.imag, imag - b * y.real - a * y.imag)


@inlined
def _take_loads(c: Circuit, given: Floats, voltage: Floats, rest: Floats) -> None:
    for k in range(len(c.curve)):
        plus, minus = c.load_nodes[0, k], c.load_nodes[1, k]
        for lane in range(len(given)):
            u = _get(voltage, plus, lane) - _get(voltage, minus, lane)
            taken = load_at(c, given[lane], k, u)[0] * u
            _add(rest, plus, lane, -taken)
            _add(rest, minus, lane, taken)
    for h in range(len(c.kind)):
        nodes = c.holder_nodes[h]
        for lane in range(len(given)):
            v1, j = 0j, _get(voltage, nodes[3], lane)
            for m in range(3):
                v1 += _get(voltage, nodes[m], lane) * TURNS[m].conjugate() / 3
            current, missing = holder_at(c, given[lane], h, c.kind[h], v1, j)
            _add(rest, nodes[3], lane, missing)
            for m in range(3):
                _add(rest, nodes[m], lane, current * TURNS[m])


@inlined
def _note_solved(c: Circuit, rest: Floats, limit: float, solved: Bools) -> bool:
    worst = total = fill_lanes(0.0)
    for i in range(len(rest) - 1):
        real, imag = load_two(rest, i)
        worst = larger(larger(abs(real), abs(imag)) - allowed_mismatch(limit, c.norms[i]), worst)
        total += real + imag  # A maximum would pass over NaN.
    are_all = True
    for lane in range(len(solved)):
        solved[lane] = element(worst, lane) <= 0 and np.isfinite(element(total, lane))
        are_all &= solved[lane]
    return are_all


@inlined
def _step(f: Factors, rest: Floats, x: Floats, voltage: Floats) -> None:
    s = f.structure
    for i in range(len(s.order)):
        pair = load_two(rest, s.order[i])
        for p in range(s.l_ptr[i], s.l_ptr[i + 1]):
            pair = minus_block(pair, shared_block(f.lower, p), load_two(x, s.l_column[p]))
        real, imag = times_block(shared_block(f.pivots, i), pair)
        store_two(x, i, real, imag)
    for i in range(len(s.order) - 1, -1, -1):
        pair = load_two(x, i)
        for p in range(s.u_ptr[i], s.u_ptr[i + 1]):
            pair = minus_block(pair, shared_block(f.upper, p), load_two(x, s.u_column[p]))
        store_two(x, i, pair[0], pair[1])
        real, imag = load_two(voltage, s.order[i])
        store_two(voltage, s.order[i], real + pair[0], imag + pair[1])


@kernel
def solve_lanes(
    c: Circuit,
    f: Factors,
    given: Floats,
    start: Complexes,
    limit: float,
    room: Floats,
    result: Complexes,
    solved: Bools,
) -> None:
    """A row of `result` for each row of `given`. `room` is [3, node, 2, LANES]."""
    voltage, rest, x = room[0], room[1], room[2]
    for first in range(0, len(given), LANES):
        group = slice(first, min(first + LANES, len(given)))
        for i in range(len(start)):
            store_two(voltage, i, fill_lanes(start[i].real), fill_lanes(start[i].imag))
        for count in range(_MOST_STEPS + 1):
            _take_terms(c, voltage, rest)
            _take_loads(c, given[group], voltage, rest)
            if _note_solved(c, rest, limit, solved[group]) or count == _MOST_STEPS:
                break
            _step(f, rest, x, voltage)
        for i in range(len(start)):
            for lane in range(group.stop - first):
                result[first + lane, i] = _get(voltage, i, lane)
