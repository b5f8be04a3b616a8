"""Current mismatches in rectangular coordinates (da Costa, Martins and Pereira, 1999).

The unknowns are (Δe, Δf) at a PQ bus and (Δθ, ΔQ) at a PV bus. Between PQ buses the Jacobian's
blocks are those of Y. docs/formulations.md has the derivation.
"""

from functools import partial

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Indices, Ints
from ciflow.compiled.jit import kernel, shared
from ciflow.compiled.simd import load_quad, quad, store
from ciflow.formulations.common import Formulation, hold_row, power_equations, update_polar
from ciflow.formulations.mismatch import load_slope, scaled, squared
from ciflow.formulations.state import Point
from ciflow.grid.elements import PQ, PV
from ciflow.sparse.blocks import block_of, times_complex


@kernel
def _fill(
    use_scheduled: bool,
    indptr: Indices,
    indices: Indices,
    admittance: Complexes,
    row_norm: Floats,
    kind: Array,
    zip_load: Complexes,
    voltage: Complexes,
    power: Complexes,
    mismatch: Complexes,
    tangents: Complexes,
    blocks: Complexes,
    rhs: Complexes,
) -> None:
    # Bus kinds follow no pattern, so these loops weight by kind where a branch would mispredict.
    for i in range(len(voltage)):
        pq, pv = 1.0 * (kind[i] == PQ), 1.0 * (kind[i] == PV)
        # At a PV bus ΔV = jV Δθ, which holds at every angle; ΔQ moves no voltage.
        store(tangents, i, quad(pq - pv * voltage[i].imag, pv * voltage[i].real, 0.0, pq))
    for p in range(len(indices)):
        store(blocks, p, times_complex(admittance[p], load_quad(tangents, indices[p])))
    for i in range(len(voltage)):
        v, pv = voltage[i], 1.0 * (kind[i] == PV)
        per_power = scaled(v, 1.0 / squared(v))  # 1 / conj(V)
        gap = complex(mismatch[i].real, mismatch[i].imag * (1.0 - pv))
        rhs[i] = gap.conjugate() * per_power
        own = (power[i] + scaled(gap, 1.0 * use_scheduled)).conjugate() * per_power * per_power
        extra = times_complex(own, load_quad(tangents, i) * quad(1.0, -1.0, 1.0, -1.0))
        # ΔQ counts in units of the row's norm, so that all unknowns are of like size.
        extra += quad(0.0, 0.0, -per_power.imag, per_power.real) * (pv * row_norm[i])
        if len(zip_load) and kind[i] == PQ:
            load = load_slope(zip_load, i, v).conjugate() * per_power
            extra += block_of(load * per_power.real, load * per_power.imag)
        store(blocks, indptr[i], load_quad(blocks, indptr[i]) + extra)
        if kind[i] > PV:
            hold_row(indptr, blocks, i)
            rhs[i] = 0


@kernel
def update(kind: Array, voltage: Complexes, step: Complexes, share: float) -> None:
    """The paper's equations 37 to 40: apply the step to magnitude and angle."""
    change = np.empty_like(voltage)
    for i in range(len(voltage)):
        pq, v = 1.0 * (kind[i] == PQ), voltage[i]
        relative = scaled(step[i] * v.conjugate(), pq * share / squared(v))
        change[i] = complex(relative.real, relative.imag + (1.0 - pq) * share * step[i].real)
    update_polar(voltage, change)


def _equations(point: Point, buses: Ints | slice, power: Complexes) -> Complexes:
    current: Complexes = np.conj(power_equations(point, buses, power) / point.voltage[buses])
    return current


@shared
def assemble(
    p: Point, tangents: Complexes, blocks: Complexes, rhs: Complexes, use_scheduled: bool
) -> None:
    _fill(
        use_scheduled=use_scheduled,
        indptr=p.pattern.indptr,
        indices=p.pattern.indices,
        admittance=p.admittance,
        row_norm=p.row_norm,
        kind=p.kind,
        zip_load=p.zip_load,
        voltage=p.voltage,
        power=p.power,
        mismatch=p.mismatch,
        tangents=tangents,
        blocks=blocks,
        rhs=rhs,
    )


# With the calculated power in the diagonal terms, the iterates are those of polar Newton.
CALCULATED = Formulation(
    number=0, assemble=partial(assemble, use_scheduled=False), update=update, equations=_equations
)
# With the scheduled power, as the paper's appendix has it, this is Newton's method on the
# current equations: often an iteration shorter near the solution, less robust far from it.
SCHEDULED = Formulation(
    number=1, assemble=partial(assemble, use_scheduled=True), update=update, equations=_equations
)
