"""Power mismatches in polar coordinates. The unknowns are (Δθ, Δ|V| / |V|).

A PV bus keeps its second unknown, with the equation Δ|V| = 0, so that all blocks are 2x2.
"""

from typing import Any

from ciflow.arrays import Array, Complexes, Indices
from ciflow.elements import PQ, PV
from ciflow.equations import load_slope
from ciflow.formulations.common import Formulation, hold_row, power_equations, power_row, turn
from ciflow.jit import kernel
from ciflow.simd import load_quad, store
from ciflow.sparse.blocks import block_of
from ciflow.state import Point


@kernel
def _fill(
    indptr: Indices,
    indices: Indices,
    admittance: Complexes,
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
        tangents[i, 0] = 1j * voltage[i] * (kind[i] <= PV)
        tangents[i, 1] = voltage[i] * (kind[i] == PQ)
    for i in range(len(voltage)):
        if kind[i] > PV:
            hold_row(indptr, blocks, i)
            rhs[i] = 0
            continue
        power_row(indptr, indices, admittance, tangents, blocks, i, voltage[i], kind[i] == PQ)
        if kind[i] == PQ:
            extra = block_of(1j * power[i], power[i] + load_slope(zip_load, i, voltage[i]))
            rhs[i] = mismatch[i]
        else:
            extra = block_of(-power[i].imag + 0j, 1j)
            rhs[i] = mismatch[i].real
        store(blocks, indptr[i], load_quad(blocks, indptr[i]) + extra)


def _assemble(point: Point, *outputs: Any) -> None:
    buses = point.kind, point.zip_load, point.voltage, point.power, point.mismatch
    _fill(*point.pattern, point.admittance, *buses, *outputs)


@kernel
def _update(kind: Array, voltage: Complexes, step: Complexes, share: float) -> None:
    for i in range(len(voltage)):
        voltage[i] *= (1.0 + share * step[i].imag) * turn(share * step[i].real)


POLAR = Formulation(_assemble, _update, power_equations)
