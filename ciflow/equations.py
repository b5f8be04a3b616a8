"""The power balance at the buses: its data, and its mismatch at given voltages."""

from typing import NamedTuple

import numpy as np

from ciflow.arrays import Array, Complexes, Floats, Indices
from ciflow.elements import PQ, PV
from ciflow.jit import inlined, kernel
from ciflow.sparse.pattern import Pattern

# Beside a tiny impedance, rounding alone leaves a mismatch of a few eps times the row's norm.
_ROUNDING = 4 * float(np.finfo(float).eps)
# Past this, the flow through that impedance is noise, and the point is no solution.
_LARGEST_FLOOR = 1e-4


class Equations(NamedTuple):
    """V conj(Y V) = scheduled - zip_load[:, 0] (|V| - 1) - zip_load[:, 1] (|V|² - 1).

    A PV bus holds |V| = v_set in place of its Q. Slack and isolated buses have no equations.
    """

    pattern: Pattern
    admittance: Complexes
    row_norm: Floats
    kind: Array
    v_set: Floats
    scheduled: Complexes
    zip_load: Complexes


@inlined
def allowed_mismatch(tolerance: float, row_norm: float) -> float:
    return max(tolerance, min(_ROUNDING * row_norm, _LARGEST_FLOOR))


def allowed_mismatches(tolerance: float, row_norm: Floats) -> Floats:
    return np.maximum(tolerance, np.minimum(_ROUNDING * row_norm, _LARGEST_FLOOR))


@inlined
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def load_slope(zip_load: Complexes, bus: int, v: complex) -> complex:
    """|V| times the derivative of a bus's load by |V|."""
    if not len(zip_load):
        return 0j
    slope: complex = zip_load[bus, 0] * np.sqrt(squared(v)) + zip_load[bus, 1] * (2 * squared(v))
    return slope


@kernel
def evaluate(
    indptr: Indices,
    indices: Indices,
    admittance: Complexes,
    row_norm: Floats,
    kind: Array,
    v_set: Floats,
    scheduled: Complexes,
    zip_load: Complexes,
    voltage: Complexes,
    power: Complexes,
    mismatch: Complexes,
    tolerance: float,
) -> tuple[float, bool]:
    """Fill `power` and `mismatch`; return the largest |ΔP| or |ΔQ|, and whether all is met.

    `mismatch` is scheduled less calculated power at every bus, also where no equation asks for
    it: there it is minus what the generators add.
    """
    worst, excess, poison = 0.0, 0.0, 0.0
    for i in range(len(voltage)):
        current = 0j
        for p in range(indptr[i], indptr[i + 1]):
            current += admittance[p] * voltage[indices[p]]
        v = voltage[i]
        power[i] = v * current.conjugate()
        gap = scheduled[i] - power[i]
        if len(zip_load):
            gap -= zip_load[i, 0] * (np.sqrt(squared(v)) - 1) + zip_load[i, 1] * (squared(v) - 1)
        mismatch[i] = gap
        size = max(abs(gap.real) * (kind[i] <= PV), abs(gap.imag) * (kind[i] == PQ))
        off_set_point = abs(v_set[i] ** 2 - squared(v)) * (kind[i] == PV)
        worst = max(worst, size)
        excess = max(excess, max(size, off_set_point) - allowed_mismatch(tolerance, row_norm[i]))
        poison += 0.0 * (gap.real + gap.imag)  # max() would drop a NaN.
    return worst + poison, excess + poison == 0.0
