"""Power mismatches in polar coordinates. The unknowns are (Δθ, Δ|V| / |V|).

A PV bus keeps its second unknown, with the equation Δ|V| = 0, so that all blocks are 2x2.
"""

from functools import partial

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Indices
from ciflow.compiled.jit import kernel, shared
from ciflow.compiled.simd import load_quad, quad, store
from ciflow.formulations.common import (
    Formulation,
    fill_power_rows,
    hold_row,
    power_equations,
    update_polar,
)
from ciflow.formulations.mismatch import load_slope
from ciflow.formulations.state import Point
from ciflow.grid.elements import PQ, PV


@kernel
def _fill(
    indptr: Indices,
    indices: Indices,
    rows: Indices,
    admittance: Complexes,
    kind: Array,
    zip_load: Complexes,
    voltage: Complexes,
    power: Complexes,
    mismatch: Complexes,
    is_whole: bool,
    tangents: Complexes,
    blocks: Complexes,
    rhs: Complexes,
) -> None:
    # Bus kinds follow no pattern, so these loops weight by kind where a branch would mispredict.
    for i in range(len(voltage)):
        v = voltage[i]
        pq = 1.0 * (is_whole | (kind[i] == PQ))
        free = 1.0 * (is_whole | (kind[i] <= PV))
        store(tangents, i, quad(-v.imag * free, v.real * free, v.real * pq, v.imag * pq))
    fill_power_rows(indices, rows, admittance, kind, voltage, tangents, blocks)
    for i in range(len(voltage)):
        s, pq = power[i], 1.0 * (kind[i] == PQ)
        by_magnitude = s + load_slope(zip_load, i, voltage[i])
        of_p = by_magnitude.real * (is_whole | (kind[i] == PQ))
        extra = quad(-s.imag, s.real * pq, of_p, by_magnitude.imag * pq + (1 - pq))
        store(blocks, indptr[i], load_quad(blocks, indptr[i]) + extra)
        rhs[i] = complex(mismatch[i].real, mismatch[i].imag * pq)
        if kind[i] > PV:
            hold_row(indptr, blocks, i)
            rhs[i] = 0


@shared
def assemble(
    p: Point, tangents: Complexes, blocks: Complexes, rhs: Complexes, is_whole: bool = False
) -> None:
    """If `is_whole`, a held voltage keeps its column, so that its set-point can be moved."""
    _fill(
        indptr=p.pattern.indptr,
        indices=p.pattern.indices,
        rows=p.pattern.rows,
        admittance=p.admittance,
        kind=p.kind,
        zip_load=p.zip_load,
        voltage=p.voltage,
        power=p.power,
        mismatch=p.mismatch,
        is_whole=is_whole,
        tangents=tangents,
        blocks=blocks,
        rhs=rhs,
    )


@kernel
def update(kind: Array, voltage: Complexes, step: Complexes, share: float) -> None:
    change = np.empty_like(voltage)
    for i in range(len(voltage)):
        change[i] = complex(share * step[i].imag, share * step[i].real)
    update_polar(voltage, change)


POLAR = Formulation(number=2, assemble=assemble, update=update, equations=power_equations)
WHOLE_POLAR = POLAR._replace(assemble=partial(assemble, is_whole=True))
