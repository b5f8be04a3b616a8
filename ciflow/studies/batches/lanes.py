"""Chord iterations on several scenarios at once, one in each SIMD lane.

All lanes share the factors of one Jacobian, so an iteration reads Y and the factors once for all
of them and factorises nothing. The Jacobian is the polar one. It gives the same steps as the
current-injection Jacobian, and stays valid when a whole region's angles turn together.

Arrays are in the order of elimination, with the lanes last. A bus's two numbers (e and f, or P
and Q) are the vectors 2i and 2i + 1.
"""

from typing import Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Indices
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import fill_lanes, larger, load_lanes, sqrt, store
from ciflow.studies.batches.inputs import CURRENT_P, IMPEDANCE_P, V_SET, P

_ONE, _TWO = np.uint32(1), np.uint32(2)


class Grid(NamedTuple):
    """What all lanes share.

    `weight` is 1 / the allowed (ΔP, ΔQ), and 0 where there is no equation. With a distributed
    slack the buses have `shares`, and the `slack`'s P has an equation, marked by a negative weight.
    """

    a_ptr: Indices
    a_column: Indices
    admittance: Complexes
    weight: Floats
    l_ptr: Indices
    l_column: Indices
    lower: Complexes
    pivots: Complexes
    u_ptr: Indices
    u_column: Indices
    upper: Complexes
    last_step: float  # The longest step that may be the last.
    shares: Floats
    slack: int


class Lanes(NamedTuple):
    """`data` is [quantity, bus, lane], as in inputs.py; `live` is 0 where a lane's bus is dead."""

    data: Floats
    voltage: Floats
    step: Floats
    live: Floats
    imbalance: Floats
    response: Floats


@inlined
def load_two(array: Floats, bus: Any) -> tuple[Any, Any]:
    return load_lanes(array, _TWO * bus), load_lanes(array, _TWO * bus + _ONE)


@inlined
def store_two(array: Floats, bus: Any, first: Any, second: Any) -> None:
    store(array, _TWO * bus, first)
    store(array, _TWO * bus + _ONE, second)


@inlined
def _minus_block(rest: tuple[Any, Any], blocks: Complexes, p: Any, x: tuple[Any, Any]) -> Any:
    left, right = blocks[p, 0], blocks[p, 1]
    return (
        rest[0] - left.real * x[0] - right.real * x[1],
        rest[1] - left.imag * x[0] - right.imag * x[1],
    )


@kernel
def find_mismatch(grid: Grid, lanes: Lanes, errors: Floats) -> None:
    """Put the mismatches in `step`, and in `errors` each lane's worst over the allowed, or NaN."""
    a_ptr, a_column, admittance, weight = grid.a_ptr, grid.a_column, grid.admittance, grid.weight
    data, voltage, step, live, imbalance, _ = lanes
    size = len(weight)
    worst = poison = fill_lanes(0.0)
    for i in range(size):
        real = imaginary = fill_lanes(0.0)
        for p in range(a_ptr[i], a_ptr[i + 1]):
            y, (e, f) = admittance[p], load_two(voltage, a_column[p])
            real = real + y.real * e - y.imag * f
            imaginary = imaginary + y.real * f + y.imag * e
        e, f = load_two(voltage, i)
        gap_p = load_lanes(data, P * size + i) - e * real - f * imaginary
        gap_q = load_lanes(data, (P + 1) * size + i) - f * real + e * imaginary
        if len(data) > CURRENT_P:
            square = e * e + f * f
            for k, factor in ((CURRENT_P, sqrt(square) - 1.0), (IMPEDANCE_P, square - 1.0)):
                gap_p -= load_lanes(data, k * size + i) * factor
                gap_q -= load_lanes(data, (k + 1) * size + i) * factor
        if len(grid.shares):
            gap_p += grid.shares[i] * load_lanes(imbalance, 0)
        if len(live):
            gap_p, gap_q = gap_p * load_lanes(live, i), gap_q * load_lanes(live, i)
        store_two(step, i, gap_p * (1.0 * (weight[i, 0] != 0)), gap_q * (1.0 * (weight[i, 1] > 0)))
        worst = larger(larger(abs(gap_p * weight[i, 0]), abs(gap_q) * weight[i, 1]), worst)
        poison += gap_p * 0.0
    store(errors, 0, worst + poison)


@kernel
def substitute(grid: Grid, x: Floats) -> None:
    """Solve in place with the shared factors."""
    l_ptr, l_column, lower, pivots, u_ptr, u_column, upper = grid[4:11]
    zero = fill_lanes(0.0)
    for i in range(len(pivots)):
        rest = load_two(x, i)
        for p in range(l_ptr[i], l_ptr[i + 1]):
            rest = _minus_block(rest, lower, p, load_two(x, l_column[p]))
        first, second = _minus_block((zero, zero), pivots, i, rest)
        store_two(x, i, zero - first, zero - second)
    for i in range(len(pivots) - 1, -1, -1):
        rest = load_two(x, i)
        for p in range(u_ptr[i], u_ptr[i + 1]):
            rest = _minus_block(rest, upper, p, load_two(x, u_column[p]))
        store_two(x, i, rest[0], rest[1])


@kernel
def apply_step(lanes: Lanes, lengths: Floats) -> None:
    """Turn by a Padé form of exp(jΔθ), which has modulus 1 exactly, and scale by 1 + Δ|V|/|V|."""
    voltage, step, longest = lanes.voltage, lanes.step, fill_lanes(0.0)
    for i in range(len(voltage)):
        (angle, growth), (e, f) = load_two(step, i), load_two(voltage, i)
        real, imaginary = 1.0 - angle * angle * (1 / 12), angle * 0.5
        scale = (1.0 + growth) / (real * real + imaginary * imaginary)
        cos, sin = (real * real - imaginary * imaginary) * scale, real * angle * scale
        store_two(voltage, i, e * cos - f * sin, e * sin + f * cos)
        longest = larger(larger(abs(angle), abs(growth)), longest)
    store(lengths, 0, longest)


@kernel
def start_at(lanes: Lanes, anchor: Complexes, weight: Floats) -> None:
    """Start every lane from the same voltages, with its own set-points."""
    data, voltage = lanes.data, lanes.voltage
    for i in range(len(anchor)):
        v, scale = anchor[i], fill_lanes(1.0)
        if weight[i, 1] == 0:
            scale = load_lanes(data, V_SET * len(anchor) + i) * (1 / np.sqrt(v.real**2 + v.imag**2))
        store_two(voltage, i, scale * v.real, scale * v.imag)
