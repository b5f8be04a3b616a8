"""The power-flow equations of eight rows at once, one in each SIMD lane. With V = e + jf,

    ΔS_i = S_i,scheduled - S_i,current (|V_i| - 1) - S_i,impedance (|V_i|² - 1) - V_i conj(Y V)_i.

The lanes share Y, the kinds of the buses and the factors of one Jacobian, and have their own only
at the buses where they differ. The Jacobian is the polar one, for a step (Δθ, Δ|V|/|V|). It gives
the current-injection Jacobian's steps, and stays valid when a whole region's angles turn together.

Arrays have each bus at its *position* in the order of elimination, and the lanes last. A bus's
two numbers (e and f, or P and Q) are the vectors 2i and 2i + 1.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Bytes, Complexes, Floats, Index, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import fill_lanes, larger, load_lanes, sqrt, store
from ciflow.grid.elements import PQ, PV
from ciflow.sparse.block_lu import Factors
from ciflow.studies.rows.description import V_SET, P, Q
from ciflow.studies.rows.input_map import CURRENT_P, IMPEDANCE_P

_ONE, _TWO = np.uint32(1), np.uint32(2)
# The bits of a bus's flags: what the lanes have of their own there, and whether to factorise it.
OWN_Y, OWN_KIND, OWN_FACTORS, TO_FACTORISE = 1, 2, 4, 8


class SharedSystem(NamedTuple):
    """What all lanes have in common."""

    position: Annotated[Ints, "node"]
    gen_position: Annotated[Ints, "gen_bus"]  # The positions of the generators' buses.
    admittance: Annotated[Complexes, "entry"]
    has_equation: Annotated[Floats, "node 2"]  # 1 or 0, for P and for Q.
    per_tolerance: Annotated[Floats, "node"]  # 1 / the allowed mismatch
    factors: Factors
    # Remote regulation gives a unit's bus an entry of J for the |V| it holds (remote_voltage.py).
    first_unit: Annotated[Ints, "node"]  # -1 for none.
    next_unit: Annotated[Ints, "unit"]  # At the same bus.
    regulated: Annotated[Ints, "unit"]  # The position of that magnitude.
    remote_entry: Annotated[Floats, "unit"]


class Lanes(NamedTuple):
    shared: SharedSystem
    schedule: Annotated[Floats, "quantity node lane"]  # P, Q, V_SET and the ZIP loads.
    voltage: Annotated[Floats, "node 2 lane"]
    step: Annotated[Floats, "node 2 lane"]  # The mismatch, until it is solved for in place.
    flags: Annotated[Bytes, "node"]
    is_double: Annotated[Bools, "1"]  # Whether the own factors are in double precision.
    remote_entry: Annotated[Floats, "unit lane"]
    inverter_slope: Annotated[Floats, "node? 2 lane"]  # -|V| dS/d|V| of the inverters.
    # These count only at the buses that are flagged as the lanes' own.
    admittance: Annotated[Floats, "entry 2 lane"]
    has_equation: Annotated[Floats, "node 2 lane"]
    lower: Annotated[Floats, "fill 4 lane"]
    pivots: Annotated[Floats, "node 4 lane"]
    upper: Annotated[Floats, "fill 4 lane"]
    jacobian_row: Annotated[Floats, "node 4 lane"]  # The row of J that is being eliminated.


@inlined
def load_two(array: Floats, bus: Index) -> tuple[Any, Any]:
    return load_lanes(array, _TWO * bus), load_lanes(array, _TWO * bus + _ONE)


@inlined
def store_two(array: Floats, bus: Index, first: Any, second: Any) -> None:
    store(array, _TWO * bus, first)
    store(array, _TWO * bus + _ONE, second)


@inlined
def complex_at(array: Floats, i: Index, lane: int) -> complex:
    return complex(array[i, 0, lane], array[i, 1, lane])


@inlined
def magnitude_at(lanes: Lanes, i: Index, lane: int) -> float:
    return float(np.sqrt(lanes.voltage[i, 0, lane] ** 2 + lanes.voltage[i, 1, lane] ** 2))


@inlined
def admittance_at(lanes: Lanes, i: Index, p: Index) -> tuple[Any, Any]:
    """Entry p of Y, which is in the row of bus i."""
    if lanes.flags[i] & OWN_Y:
        return load_two(lanes.admittance, p)
    y = lanes.shared.admittance[p]
    return fill_lanes(y.real), fill_lanes(y.imag)


@inlined
def equations_at(lanes: Lanes, i: Index) -> tuple[Any, Any]:
    if lanes.flags[i] & OWN_KIND:
        return load_two(lanes.has_equation, i)
    return fill_lanes(lanes.shared.has_equation[i, 0]), fill_lanes(lanes.shared.has_equation[i, 1])


@inlined
def flow(y: Any, near: Any, far: Any) -> tuple[Any, Any]:
    """The P and Q of near conj(y far)."""
    real, imaginary = y[0] * far[0] - y[1] * far[1], y[0] * far[1] + y[1] * far[0]
    return near[0] * real + near[1] * imaginary, near[1] * real - near[0] * imaginary


@inlined
def power_at(lanes: Lanes, i: Index) -> tuple[Any, Any]:
    s, voltage = lanes.shared.factors.structure, lanes.voltage
    real = imaginary = fill_lanes(0.0)
    for p in range(s.a_ptr[i], s.a_ptr[i + 1]):
        (g, b), (e, f) = admittance_at(lanes, i, p), load_two(voltage, s.a_column[p])
        real, imaginary = real + g * e - b * f, imaginary + g * f + b * e
    e, f = load_two(voltage, i)
    return e * real + f * imaginary, f * real - e * imaginary


@inlined
def zip_terms(lanes: Lanes, i: Index, of_current: Any, of_impedance: Any) -> tuple[Any, Any]:
    """The bus's constant-current and constant-impedance loads, times these factors."""
    schedule, size = lanes.schedule, len(lanes.flags)
    p = load_lanes(schedule, CURRENT_P * size + i) * of_current
    q = load_lanes(schedule, (CURRENT_P + 1) * size + i) * of_current
    p += load_lanes(schedule, IMPEDANCE_P * size + i) * of_impedance
    return p, q + load_lanes(schedule, (IMPEDANCE_P + 1) * size + i) * of_impedance


@inlined
def _mismatch_at(lanes: Lanes, i: Index) -> tuple[Any, Any]:
    """ΔP and ΔQ: scheduled less calculated power."""
    (p, q), schedule, size = power_at(lanes, i), lanes.schedule, len(lanes.flags)
    if len(lanes.schedule) > CURRENT_P:
        e, f = load_two(lanes.voltage, i)
        more_p, more_q = zip_terms(lanes, i, sqrt(e * e + f * f) - 1.0, e * e + f * f - 1.0)
        p, q = p + more_p, q + more_q
    return load_lanes(schedule, P * size + i) - p, load_lanes(schedule, Q * size + i) - q


@kernel
def find_mismatch(lanes: Lanes, errors: Floats) -> None:
    """Put all mismatches in `step`, and in `errors` each lane's worst over the allowed, or NaN."""
    worst = nan_if_diverged = fill_lanes(0.0)
    for i in range(len(lanes.flags)):
        (p, q), (has_p, has_q) = _mismatch_at(lanes, i), equations_at(lanes, i)
        store_two(lanes.step, i, p, q)
        p, q = p * has_p, q * has_q
        worst = larger(larger(abs(p), abs(q)) * lanes.shared.per_tolerance[np.uint64(i)], worst)
        nan_if_diverged += p * 0.0
    store(errors, 0, worst + nan_if_diverged)


@kernel
def apply_step(lanes: Lanes, step_sizes: Floats) -> None:
    """V ← V (1 + Δ|V|/|V|) z / conj(z), where z = 1 - Δθ²/12 + jΔθ/2: Padé's form of exp(jΔθ)."""
    voltage, step, longest = lanes.voltage, lanes.step, fill_lanes(0.0)
    for i in range(len(voltage)):
        (angle, magnitude), (e, f) = load_two(step, i), load_two(voltage, i)
        real, imaginary = 1.0 - angle * angle * (1 / 12), angle * 0.5
        scale = (1.0 + magnitude) / (real * real + imaginary * imaginary)
        cos, sin = (real * real - imaginary * imaginary) * scale, real * angle * scale
        store_two(voltage, i, e * cos - f * sin, e * sin + f * cos)
        longest = larger(larger(abs(angle), abs(magnitude)), longest)
    store(step_sizes, 0, longest)


@kernel
def start_at(lanes: Lanes, start: Complexes) -> None:
    """Start every lane from the same voltages, with its own set-points."""
    for i in range(len(start)):
        v, scale = start[i], fill_lanes(1.0)
        if lanes.flags[i] & OWN_KIND or lanes.shared.has_equation[i, 1] == 0:
            v_set = load_lanes(lanes.schedule, V_SET * len(start) + i)
            to_set = v_set / np.sqrt(v.real**2 + v.imag**2)
            scale = to_set + equations_at(lanes, i)[1] * (1.0 - to_set)
        store_two(lanes.voltage, i, scale * v.real, scale * v.imag)


@inlined
def set_kind(lanes: Lanes, lane: int, i: Index, kind: int) -> None:
    has_p, has_q, shared = 1.0 * (kind <= PV), 1.0 * (kind == PQ), lanes.shared.has_equation
    if not lanes.flags[i] & OWN_KIND:
        if has_p == shared[i, 0] and has_q == shared[i, 1]:
            return
        store_two(lanes.has_equation, i, fill_lanes(shared[i, 0]), fill_lanes(shared[i, 1]))
    if has_p != lanes.has_equation[i, 0, lane] or has_q != lanes.has_equation[i, 1, lane]:
        lanes.has_equation[i, 0, lane], lanes.has_equation[i, 1, lane] = has_p, has_q
        lanes.flags[i] |= OWN_KIND | TO_FACTORISE


@inlined
def add_admittance(lanes: Lanes, lane: int, i: Index, entry: Index, change: complex) -> None:
    s = lanes.shared.factors.structure
    for p in range(s.a_ptr[i], s.a_ptr[i + 1]):
        g, b = admittance_at(lanes, i, p)
        store_two(lanes.admittance, p, g, b)
    lanes.flags[i] |= OWN_Y | TO_FACTORISE
    lanes.admittance[entry, 0, lane] += change.real
    lanes.admittance[entry, 1, lane] += change.imag
