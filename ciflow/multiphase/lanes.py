"""Steps of a series side by side in the SIMD lanes, on the factors of a step near them.

The grid itself is linear, so a step leaves a mismatch only at the nodes of loads and holders. The
other nodes are checked once those have none.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Index, Indices, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.ref import ref
from ciflow.compiled.simd import LANES, element, fill_lanes, larger
from ciflow.formulations.mismatch import allowed_mismatch
from ciflow.multiphase.curves import put_outputs
from ciflow.multiphase.equations import Circuit, holder_at, load_at
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.holders import TURNS
from ciflow.sparse.block_lu import Factors
from ciflow.sparse.blocks import aligned
from ciflow.studies.batches.lane_lu import shared_block, times_block
from ciflow.studies.batches.lanes import load_two, store_two

_MOST_STEPS = 30


class Nodes(NamedTuple):
    """Some nodes, the terms at them, and for each node whether it is one of them."""

    nodes: Annotated[Indices, "_"]
    terms: Annotated[Indices, "_"]
    has: Annotated[Bools, "node+1"]


class Lanes(NamedTuple):
    """A node has a real and an imaginary part. `rest` is the mismatch."""

    loaded: Nodes
    whole: Nodes
    factors: Factors
    voltage: Annotated[Floats, "node+1 2 lane"]
    rest: Annotated[Floats, "node+1 2 lane"]
    step: Annotated[Floats, "node+1 2 lane"]


def new_lanes(feeder: Feeder, factors: Factors) -> Lanes:
    masks, rows = np.zeros((2, feeder.size + 1), bool), feeder.terms.row[: feeder.terms.live]
    masks[0, feeder.load_nodes], masks[0, feeder.holders.nodes], masks[1] = True, True, True
    masks[:, feeder.size] = False
    loaded, whole = (
        Nodes(
            nodes=np.flatnonzero(has).astype(np.uint32),
            terms=np.flatnonzero(has[rows]).astype(np.uint32),
            has=has,
        )
        for has in masks
    )
    room = aligned((3, feeder.size + 1, 2, LANES))
    room[1, feeder.size] = 0
    return ref(
        Lanes(
            loaded=loaded, whole=whole, factors=factors, voltage=room[0], rest=room[1], step=room[2]
        )
    )


@inlined
def _get(x: Floats, i: Index, lane: int) -> complex:
    return complex(x[i, 0, lane], x[i, 1, lane])


@inlined
def _add(x: Floats, i: Index, lane: int, value: complex) -> None:
    x[i, 0, lane] += value.real
    x[i, 1, lane] += value.imag


@inlined
def _take_terms(c: Circuit, part: Nodes, voltage: Floats, rest: Floats) -> None:
    for i in part.nodes:
        store_two(rest, i, fill_lanes(c.source[i].real), fill_lanes(c.source[i].imag))
    for t in part.terms:
        (a, b), (e, f), y = load_two(voltage, c.plus[t]), load_two(voltage, c.minus[t]), c.y[t]
        real, imag = load_two(rest, c.row[t])
        a, b = a - e, b - f
        store_two(
            rest, c.row[t], real - (a * y.real - b * y.imag), imag - (b * y.real + a * y.imag)
        )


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
def _evaluate(
    c: Circuit, lanes: Lanes, part: Nodes, given: Floats, taken: Floats, limit: float, solved: Bools
) -> bool:
    """Notes the lanes that are solved at these nodes, and returns whether all are."""
    rest, worst, total = lanes.rest, fill_lanes(0.0), fill_lanes(0.0)
    for lane in range(len(given) if len(c.inverters.pick) else 0):
        put_outputs(c.inverters, given[lane], lanes.voltage[:, :, lane], taken[lane])
    _take_terms(c, part, lanes.voltage, rest)
    _take_loads(c, taken, lanes.voltage, rest)
    for i in part.nodes:
        real, imag = load_two(rest, i)
        worst = larger(larger(abs(real), abs(imag)) - allowed_mismatch(limit, c.norms[i]), worst)
        total += real + imag  # A maximum would pass over NaN.
    are_all = True
    for lane in range(len(solved)):
        solved[lane] = element(worst, lane) <= 0 and np.isfinite(element(total, lane))
        are_all &= solved[lane]
    return are_all


@inlined
def _less(pair: Any, blocks: Complexes, p: Index, x: Any) -> tuple[Any, Any]:
    """The product first: a row's sum then waits for one addition each time, not two."""
    real, imag = times_block(shared_block(blocks, p), x)
    return pair[0] - real, pair[1] - imag


@inlined
def _step(f: Factors, has: Bools, rest: Floats, x: Floats, voltage: Floats) -> None:
    """The mismatch counts as 0 but at the nodes that `has` marks."""
    s, zero = f.structure, fill_lanes(0.0)
    for i in range(len(s.order)):
        pair = load_two(rest, s.order[i]) if has[s.order[i]] else (zero, zero)
        for p in range(s.l_ptr[i], s.l_ptr[i + 1]):
            pair = _less(pair, f.lower, p, load_two(x, s.l_column[p]))
        real, imag = times_block(shared_block(f.pivots, i), pair)
        store_two(x, i, real, imag)
    for i in range(len(s.order) - 1, -1, -1):
        pair = load_two(x, i)
        for p in range(s.u_ptr[i], s.u_ptr[i + 1]):
            pair = _less(pair, f.upper, p, load_two(x, s.u_column[p]))
        store_two(x, i, pair[0], pair[1])
        real, imag = load_two(voltage, s.order[i])
        store_two(voltage, s.order[i], real + pair[0], imag + pair[1])


@kernel
def solve_lanes(
    c: Circuit,
    lanes: Lanes,
    given: Floats,
    start: Complexes,
    limit: float,
    rows: Ints,
    result: Complexes,
    solved: Bools,
) -> None:
    """For each row of `given`, one of the `rows` of `result`. Stops after a group that fails."""
    voltage = lanes.voltage
    for i in range(len(start)):
        store_two(voltage, i, fill_lanes(start[i].real), fill_lanes(start[i].imag))
    for first in range(0, len(given), LANES):
        group, count, is_last = slice(first, min(first + LANES, len(given))), 0, False
        taken = given[group].copy() if len(c.inverters.pick) else given[group]
        while True:
            part = lanes.whole if is_last else lanes.loaded
            are_all = _evaluate(c, lanes, part, given[group], taken, limit, solved[group])
            if is_last and (are_all or count == _MOST_STEPS):
                break
            is_last = are_all or count == _MOST_STEPS
            if not is_last:
                _step(lanes.factors, part.has, lanes.rest, lanes.step, voltage)
                count += 1
        for i in range(len(start)):
            for lane in range(group.stop - first):
                result[np.uint64(rows[first + lane]), i] = _get(voltage, i, lane)
        if not are_all:
            return
