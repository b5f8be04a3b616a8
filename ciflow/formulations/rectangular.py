"""Power mismatches in rectangular coordinates, with |V|² in place of Q at a PV bus.

The unknowns are (Δe, Δf) at every bus. docs/formulations.md has the derivation.
"""

from ciflow.compiled.arrays import Array, Complexes, Floats, Indices
from ciflow.compiled.jit import kernel, shared
from ciflow.compiled.simd import load_quad, store
from ciflow.formulations.common import Formulation, fill_power_rows, hold_row, power_equations
from ciflow.formulations.mismatch import load_slope, scaled, squared
from ciflow.formulations.state import Point
from ciflow.grid.elements import PV
from ciflow.sparse.blocks import block_of


@kernel
def _fill(
    indptr: Indices,
    indices: Indices,
    rows: Indices,
    admittance: Complexes,
    kind: Array,
    v_set: Floats,
    zip_load: Complexes,
    voltage: Complexes,
    power: Complexes,
    mismatch: Complexes,
    tangents: Complexes,
    blocks: Complexes,
    rhs: Complexes,
) -> None:
    for i in range(len(voltage)):
        tangents[i, 0] = 1.0 * (kind[i] <= PV)
        tangents[i, 1] = 1j * (kind[i] <= PV)
    fill_power_rows(indices, rows, admittance, kind, voltage, tangents, blocks)
    for i in range(len(voltage)):
        if kind[i] > PV:
            hold_row(indptr, blocks, i)
            rhs[i] = 0
            continue
        v = voltage[i]
        per_square = 1.0 / squared(v)
        own = power[i] * v.conjugate() * per_square  # conj(I)
        load = load_slope(zip_load, i, v) * per_square
        by_e, by_f = own + load * v.real, 1j * own + load * v.imag
        rhs[i] = mismatch[i]
        if kind[i] == PV:
            by_e, by_f = complex(by_e.real, 2 * v.real), complex(by_f.real, 2 * v.imag)
            rhs[i] = complex(mismatch[i].real, v_set[i] ** 2 - squared(v))
        store(blocks, indptr[i], load_quad(blocks, indptr[i]) + block_of(by_e, by_f))


@shared
def assemble(p: Point, tangents: Complexes, blocks: Complexes, rhs: Complexes) -> None:
    _fill(
        indptr=p.pattern.indptr,
        indices=p.pattern.indices,
        rows=p.pattern.rows,
        admittance=p.admittance,
        kind=p.kind,
        v_set=p.v_set,
        zip_load=p.zip_load,
        voltage=p.voltage,
        power=p.power,
        mismatch=p.mismatch,
        tangents=tangents,
        blocks=blocks,
        rhs=rhs,
    )


@kernel
def update(kind: Array, voltage: Complexes, step: Complexes, share: float) -> None:
    for i in range(len(voltage)):
        voltage[i] += scaled(step[i], share)


RECTANGULAR = Formulation(number=3, assemble=assemble, update=update, equations=power_equations)
