"""The mismatch of the buses' power balance at given voltages."""

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Indices
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import bits, from_bits, load_pair, store
from ciflow.grid.elements import PQ, PV
from ciflow.sparse.blocks import pair_times_complex

# Beside a tiny impedance, rounding alone leaves a mismatch of a few eps times the row's norm.
_ROUNDING = 4 * float(np.finfo(float).eps)
# Past this, the flow through that impedance is noise, and the point is no solution.
_LARGEST_FLOOR = 1e-4


@inlined
def allowed_mismatch(tolerance: float, row_norm: float) -> float:
    floor = _ROUNDING * row_norm if _ROUNDING * row_norm < _LARGEST_FLOOR else _LARGEST_FLOOR
    return floor if floor > tolerance else tolerance


def allowed_mismatches(tolerance: float, row_norm: Floats) -> Floats:
    return np.maximum(tolerance, np.minimum(_ROUNDING * row_norm, _LARGEST_FLOOR))


@inlined
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def scaled(z: complex, factor: float) -> complex:
    """numba would make the factor complex first, and multiply by its zero too."""
    return complex(z.real * factor, z.imag * factor)


@inlined
def load_slope(zip_load: Complexes, bus: int, v: complex) -> complex:
    """|V| times the derivative of a bus's load by |V|."""
    if not len(zip_load):
        return 0j
    slope: complex = zip_load[bus, 0] * np.sqrt(squared(v)) + zip_load[bus, 1] * (2 * squared(v))
    return slope


@inlined
def extra_load(zip_load: Complexes, bus: int, v: complex) -> complex:
    """What a bus's load takes beyond its power at 1 pu."""
    extra: complex = zip_load[bus, 0] * (np.sqrt(squared(v)) - 1) + zip_load[bus, 1] * (
        squared(v) - 1
    )
    return extra


@inlined
def _inject(
    indices: Indices, rows: Indices, admittance: Complexes, voltage: Complexes, current: Complexes
) -> None:
    """I = Y V, as a running sum that starts anew at each diagonal entry."""
    total = load_pair(voltage, 0)
    for p in range(len(indices)):
        term = pair_times_complex(admittance[p], load_pair(voltage, indices[p]))
        total = total * (1.0 * (indices[p] != rows[p])) + term
        store(current, rows[p], total)


@kernel
def evaluate(
    indices: Indices,
    rows: Indices,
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
    _inject(indices, rows, admittance, voltage, power)
    for i in range(len(voltage)):
        power[i] = voltage[i] * power[i].conjugate()
        mismatch[i] = scheduled[i] - power[i]
    for i in range(len(zip_load)):
        mismatch[i] -= extra_load(zip_load, i, voltage[i])
    worst, unmet = 0, 0
    for i in range(len(voltage)):
        # Positive doubles order as their bits do, with NaN on top; integers have a vector maximum.
        of_p = bits(abs(mismatch[i].real * (kind[i] <= PV)))
        size = max(of_p, bits(abs(mismatch[i].imag * (kind[i] == PQ))))
        off_set_point = bits(abs((v_set[i] ** 2 - squared(voltage[i])) * (kind[i] == PV)))
        worst = max(worst, size)
        unmet += max(size, off_set_point) > bits(allowed_mismatch(tolerance, row_norm[i]))
    return from_bits(worst), unmet == 0
