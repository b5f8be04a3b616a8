"""What a formulation is, and the pieces that several are built from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Indices, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import load_quad, quad, store
from ciflow.formulations.state import Point
from ciflow.grid.elements import PQ, PV
from ciflow.sparse.blocks import times_complex

_SMALL_TURN = 0.25


class Formulation(NamedTuple):
    """Two equations and two unknowns for each bus.

    `assemble(point, tangents, blocks, rhs)` fills the Jacobian's blocks, the right-hand side and
    the tangents: the change of a bus's voltage for a unit change of each of its unknowns.
    `update` applies a share of a step to the voltages. `equations` turns a change of power at
    some buses into the change of their equations. Kernels choose the first two by `number`.
    """

    number: int
    assemble: Callable[..., None]
    update: Callable[[Array, Complexes, Complexes, float], None]
    equations: Callable[[Point, Ints | slice, Complexes], Complexes]


def power_equations(point: Point, buses: Ints | slice, power: Complexes) -> Complexes:
    kind, result = point.kind[buses], power.astype(np.complex128)
    result.real *= kind <= PV
    result.imag *= kind == PQ
    return result


@inlined
def hold_row(indptr: Indices, blocks: Complexes, bus: int) -> None:
    """Make a bus's row that of the identity, so that its voltage stays."""
    for p in range(indptr[bus], indptr[bus + 1]):
        store(blocks, p, quad(0.0, 0.0, 0.0, 0.0))
    store(blocks, indptr[bus], quad(1.0, 0.0, 0.0, 1.0))


@inlined
def fill_power_rows(
    indices: Indices,
    rows: Indices,
    admittance: Complexes,
    kind: Array,
    voltage: Complexes,
    tangents: Complexes,
    blocks: Complexes,
) -> None:
    """V conj(Y dV), the power's response through the current; of its Q only at PQ buses."""
    for p in range(len(indices)):
        weight = voltage[rows[p]].conjugate() * admittance[p]
        of_q = -1.0 * (kind[rows[p]] == PQ)
        response = times_complex(weight, load_quad(tangents, indices[p]))
        store(blocks, p, response * quad(1.0, of_q, 1.0, of_q))


@kernel
def update_polar(voltage: Complexes, change: Complexes) -> None:
    """Scale each magnitude by 1 + change.real, and add change.imag to each angle."""
    for i in range(len(voltage)):
        # Most turns are small. There the series is exact, and runs on whole vectors.
        angle = change[i].imag if abs(change[i].imag) <= _SMALL_TURN else 0.0
        s = angle * angle
        cos = 1 - s * (1 / 2 - s * (1 / 24 - s * (1 / 720 - s * (1 / 40320 - s * (1 / 3628800)))))
        sin = 1 - s * (1 / 6 - s * (1 / 120 - s * (1 / 5040 - s * (1 / 362880 - s / 39916800))))
        scale = 1.0 + change[i].real
        voltage[i] *= complex(scale * cos, scale * angle * sin)
    for i in range(len(voltage)):
        if not abs(change[i].imag) <= _SMALL_TURN:
            voltage[i] *= complex(np.cos(change[i].imag), np.sin(change[i].imag))
