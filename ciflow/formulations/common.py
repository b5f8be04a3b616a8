"""What a formulation is, and the pieces that several are built from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ciflow.arrays import Array, Complexes, Indices, Ints
from ciflow.elements import PQ, PV
from ciflow.jit import inlined
from ciflow.simd import load_quad, quad, store
from ciflow.sparse.blocks import times_complex
from ciflow.state import Point


class Formulation(NamedTuple):
    """Two equations and two unknowns for each bus.

    `assemble(point, tangents, blocks, rhs)` fills the Jacobian's blocks, the right-hand side and
    the tangents: the change of a bus's voltage for a unit change of each of its unknowns.
    `update` applies a share of a step to the voltages. `equations` turns a change of power at
    some buses into the change of their equations.
    """

    assemble: Callable[..., None]
    update: Callable[[Array, Complexes, Complexes, float], None]
    equations: Callable[[Point, Ints, Complexes], Complexes]


def power_equations(point: Point, buses: Ints, power: Complexes) -> Complexes:
    kind = point.kind[buses]
    result: Complexes = power.real * (kind <= PV) + 1j * (power.imag * (kind == PQ))
    return result


@inlined
def hold_row(indptr: Indices, blocks: Complexes, bus: int) -> None:
    """Make a bus's row that of the identity, so that its voltage stays."""
    for p in range(indptr[bus], indptr[bus + 1]):
        store(blocks, p, quad(0.0, 0.0, 0.0, 0.0))
    store(blocks, indptr[bus], quad(1.0, 0.0, 0.0, 1.0))


@inlined
def power_row(
    indptr: Indices,
    indices: Indices,
    admittance: Complexes,
    tangents: Complexes,
    blocks: Complexes,
    bus: int,
    v: complex,
    has_q: bool,
) -> None:
    """Fill a bus's row with V conj(Y dV): the power's response through the current."""
    conjugate: Any = quad(1.0, -1.0 * has_q, 1.0, -1.0 * has_q)
    for p in range(indptr[bus], indptr[bus + 1]):
        response = times_complex(v.conjugate() * admittance[p], load_quad(tangents, indices[p]))
        store(blocks, p, response * conjugate)


@inlined
def turn(angle: float) -> complex:
    """exp(j angle). Most steps are small, and there the series is exact and much faster."""
    if abs(angle) > 0.25:
        return complex(np.cos(angle), np.sin(angle))
    s = angle * angle
    cos = 1 - s * (1 / 2 - s * (1 / 24 - s * (1 / 720 - s * (1 / 40320 - s * (1 / 3628800)))))
    sin = 1 - s * (1 / 6 - s * (1 / 120 - s * (1 / 5040 - s * (1 / 362880 - s * (1 / 39916800)))))
    return complex(cos, angle * sin)
