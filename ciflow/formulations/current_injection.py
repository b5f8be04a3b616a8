"""Current mismatches in rectangular coordinates (da Costa, Martins and Pereira, 1999).

The unknowns are (Δe, Δf) at a PQ bus and (Δθ, ΔQ) at a PV bus. Between PQ buses the Jacobian's
blocks are those of Y. docs/formulations.md has the derivation.
"""

from typing import Any

import numpy as np

from ciflow.arrays import Array, Complexes, Floats, Indices, Ints
from ciflow.elements import PQ, PV
from ciflow.equations import load_slope, squared
from ciflow.formulations.common import Formulation, hold_row, power_equations, update_polar
from ciflow.jit import kernel
from ciflow.simd import load_quad, store
from ciflow.sparse.blocks import block_of, times_complex
from ciflow.state import Point


@kernel
def _assemble(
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
    for i in range(len(voltage)):
        # At a PV bus ΔV = jV Δθ, which holds at every angle; ΔQ moves no voltage.
        tangents[i, 0] = 1.0 if kind[i] == PQ else 1j * voltage[i] * (kind[i] == PV)
        tangents[i, 1] = 1j * (kind[i] == PQ)
    for p in range(len(indices)):
        store(blocks, p, times_complex(admittance[p], load_quad(tangents, indices[p])))
    for i in range(len(voltage)):
        if kind[i] > PV:
            hold_row(indptr, blocks, i)
            rhs[i] = 0
            continue
        v = voltage[i]
        per_power = v * (1.0 / squared(v))  # 1 / conj(V)
        gap = complex(mismatch[i].real, mismatch[i].imag * (kind[i] == PQ))
        rhs[i] = gap.conjugate() * per_power
        current = (power[i] + gap * use_scheduled).conjugate() * per_power
        if kind[i] == PQ:
            own, load = current * per_power, load_slope(zip_load, i, v).conjugate() * per_power
            extra = block_of(own + load * per_power.real, -1j * own + load * per_power.imag)
        else:
            # ΔQ counts in units of the row's norm, so that all unknowns are of like size.
            extra = block_of(-1j * current, 1j * per_power * row_norm[i])
        store(blocks, indptr[i], load_quad(blocks, indptr[i]) + extra)


@kernel
def _update(kind: Array, voltage: Complexes, step: Complexes, share: float) -> None:
    """The paper's equations 37 to 40: apply the step to magnitude and angle."""
    change = np.empty_like(voltage)
    for i in range(len(voltage)):
        relative = step[i] * voltage[i].conjugate() * (share / squared(voltage[i]))
        change[i] = relative if kind[i] == PQ else complex(0.0, share * step[i].real)
    update_polar(voltage, change)


def _equations(point: Point, buses: Ints | slice, power: Complexes) -> Complexes:
    current: Complexes = np.conj(power_equations(point, buses, power) / point.voltage[buses])
    return current


def _formulation(use_scheduled: bool) -> Formulation:
    def assemble(point: Point, *outputs: Any) -> None:
        matrix = point.pattern.indptr, point.pattern.indices, point.admittance, point.row_norm
        buses = point.kind, point.zip_load, point.voltage, point.power, point.mismatch
        _assemble(use_scheduled, *matrix, *buses, *outputs)

    return Formulation(assemble, _update, _equations)


# With the calculated power in the diagonal terms, the iterates are those of polar Newton.
CALCULATED = _formulation(use_scheduled=False)
# With the scheduled power, as the paper's appendix has it, this is Newton's method on the
# current equations: often an iteration shorter near the solution, less robust far from it.
SCHEDULED = _formulation(use_scheduled=True)
