"""The balance of currents at a feeder's nodes, and its Jacobian in rectangular coordinates."""

from typing import Annotated, NamedTuple

from ciflow.compiled.arrays import Complexes, Floats, Index, Indices, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import bits, from_bits, load_pair, load_quad, store
from ciflow.formulations.mismatch import allowed_mismatch, scaled, squared
from ciflow.grid.elements import SLACK
from ciflow.multiphase.model.holders import RESTING, TURNS, condition, response
from ciflow.multiphase.model.inverters import Inverters
from ciflow.multiphase.model.loads import load_admittance
from ciflow.sparse.blocks import block_of, pair_times_complex


class Circuit(NamedTuple):
    """What the kernels read. Arrays by node have the ground at their end.

    A row of `given` numbers goes with it, as `given_of` lays it out.
    `load_entries` are those of (plus, plus), (minus, minus), and the two between them.
    """

    row: Annotated[Indices, "_"]
    plus: Annotated[Indices, "term"]
    minus: Annotated[Indices, "term"]
    y: Annotated[Complexes, "term"]
    source: Annotated[Complexes, "node+1"]
    values: Annotated[Complexes, "entry+1"]
    norms: Annotated[Floats, "node"]
    load_nodes: Annotated[Indices, "2 load"]
    load_entries: Annotated[Indices, "_"]
    per_rated_square: Annotated[Floats, "load"]
    curve: Annotated[Indices, "load"]
    curves: Annotated[Floats, "_ _"]
    holder_nodes: Annotated[Ints, "holder 4"]
    holder_entries: Annotated[Indices, "_"]
    kind: Annotated[Ints, "holder"]
    inverters: Inverters


@inlined
def load_at(c: Circuit, given: Floats, k: Index, across: complex) -> tuple[complex, complex]:
    """Load k's admittance y, and |V| dy/d|V|."""
    per = float(c.per_rated_square[k])
    p, q = given[2 * k] * per, given[2 * k + 1] * per
    return load_admittance(c.curves, c.curve[k], p, q, squared(across) * per)


@inlined
def _stiffness(c: Circuit, h: Index, kind: int) -> float:
    """A slack also gives this times what is missing of its voltage, which is 0 at a solution.

    Without it, a grid with no shunts would be singular until the slack's own row is reached.
    """
    return float(c.norms[c.holder_nodes[h, 0]] / 4 + 1) if kind == SLACK else 0.0


@inlined
def holder_at(
    c: Circuit, given: Floats, h: Index, kind: int, v1: complex, j: complex
) -> tuple[complex, complex]:
    """The current that holder h gives in phase a, and its own mismatch."""
    missing = condition(kind, given, 2 * len(c.curve) + 4 * h, v1, j)
    return j + scaled(missing, _stiffness(c, h, kind)), missing


@inlined
def _holder_state(
    c: Circuit, h: Index, voltage: Complexes, linear: bool
) -> tuple[int, complex, complex]:
    v1 = 0j
    for m in range(3):
        v1 += voltage[c.holder_nodes[h, m]] * TURNS[m].conjugate()
    kind = RESTING if linear and c.kind[h] != SLACK else int(c.kind[h])
    return kind, scaled(v1, 1 / 3), voltage[c.holder_nodes[h, 3]]


@kernel
def evaluate(
    c: Circuit, given: Floats, voltage: Complexes, mismatch: Complexes, limit: float, linear: bool
) -> tuple[float, bool]:
    """Fill in the current that is left over at each node; return the largest, and if all is met.

    With `linear`, loads are their rated impedances, and only the slacks hold a voltage.
    """
    for i in range(len(mismatch)):
        mismatch[i] = c.source[i]
    for t in range(len(c.row)):
        across = load_pair(voltage, c.plus[t]) - load_pair(voltage, c.minus[t])
        rest = load_pair(mismatch, c.row[t]) - pair_times_complex(c.y[t], across)
        store(mismatch, c.row[t], rest)
    for k in range(len(c.curve)):
        plus, minus = c.load_nodes[0, k], c.load_nodes[1, k]
        u = voltage[plus] - voltage[minus]
        taken = (_rated(c, given, k) if linear else load_at(c, given, k, u)[0]) * u
        mismatch[plus] -= taken
        mismatch[minus] += taken
    for h in range(len(c.kind)):
        kind, v1, j = _holder_state(c, h, voltage, linear)
        current, mismatch[c.holder_nodes[h, 3]] = holder_at(c, given, h, kind, v1, j)
        for m in range(3):
            mismatch[c.holder_nodes[h, m]] += current * TURNS[m]
    worst, unmet = 0, 0
    for i in range(len(mismatch) - 1):
        size = max(bits(abs(mismatch[i].real)), bits(abs(mismatch[i].imag)))
        worst = max(worst, size)
        unmet += size > bits(allowed_mismatch(limit, c.norms[i]))
    return from_bits(worst), unmet == 0


@inlined
def _rated(c: Circuit, given: Floats, k: Index) -> complex:
    return scaled(complex(given[2 * k], -given[2 * k + 1]), float(c.per_rated_square[k]))


@inlined
def add_block(blocks: Complexes, entry: Index, first: complex, second: complex) -> None:
    if entry < len(blocks):
        store(blocks, entry, load_quad(blocks, entry) + block_of(first, second))


@inlined
def _reset(c: Circuit, blocks: Complexes, entry: Index) -> None:
    if entry < len(blocks):
        y = complex(c.values[entry])
        store(blocks, entry, block_of(y, complex(-y.imag, y.real)))


@kernel
def fill_jacobian(
    c: Circuit, given: Floats, voltage: Complexes, blocks: Complexes, linear: bool, whole: bool
) -> None:
    """Unless `whole`, the blocks that no load or holder touches are still those of the matrix."""
    for entry in range(len(blocks) if whole else 0):
        _reset(c, blocks, entry)
    for entry in c.load_entries:
        _reset(c, blocks, entry)
    for entry in c.holder_entries:
        _reset(c, blocks, entry)
    count = len(c.curve)
    for k in range(count):
        u = voltage[c.load_nodes[0, k]] - voltage[c.load_nodes[1, k]]
        y, slope = (_rated(c, given, k), 0j) if linear else load_at(c, given, k, u)
        along = scaled(slope * u, 1 / (squared(u) + 1e-200))
        by_real, by_imag = y + scaled(along, u.real), 1j * y + scaled(along, u.imag)
        for corner in range(4):
            sign = 1.0 if corner < 2 else -1.0
            add_block(blocks, c.load_entries[corner * count + k], sign * by_real, sign * by_imag)
    for h in range(len(c.kind)):
        _add_holder(c, h, voltage, blocks, linear)


@inlined
def _add_holder(c: Circuit, h: Index, voltage: Complexes, blocks: Complexes, linear: bool) -> None:
    kind, v1, j = _holder_state(c, h, voltage, linear)
    for n in range(4):
        dv1, dj = (TURNS[n].conjugate() / 3, 0j) if n < 3 else (0j, 1 + 0j)
        for m in range(3):
            y = (dv1 * _stiffness(c, h, kind) - dj) * TURNS[m]
            add_block(blocks, c.holder_entries[16 * h + 4 * m + n], y, 1j * y)
        columns = response(kind, v1, j, dv1, dj), response(kind, v1, j, 1j * dv1, 1j * dj)
        add_block(blocks, c.holder_entries[16 * h + 12 + n], columns[0], columns[1])
