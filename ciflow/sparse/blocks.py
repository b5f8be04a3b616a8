"""2x2 real blocks in vector registers.

A block is stored by columns, as (a00, a10, a01, a11). Read as two complex numbers, it is the
response of a bus's two equations to each of a bus's two unknowns. A pair is one such column.
"""

from ctypes import addressof, c_char
from math import prod
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats
from ciflow.compiled.jit import inlined
from ciflow.compiled.simd import element, picker, quad

_left_twice = picker(0, 1, 0, 1)
_right_twice = picker(2, 3, 2, 3)
_top_spread = picker(0, 0, 2, 2)
_bottom_spread = picker(1, 1, 3, 3)
_left = picker(0, 1)
_right = picker(2, 3)
_first_twice = picker(0, 0)
_second_twice = picker(1, 1)
_diagonal_swapped = picker(3, 1, 2, 0)
_swapped = picker(1, 0)
_rows_swapped = picker(1, 0, 3, 2)


def aligned(shape: tuple[int, ...]) -> Floats:
    """Room for doubles that starts on a cache line, so that no vector straddles two."""
    raw = np.empty(prod(shape) + 8)
    return np.ndarray(shape, float, raw, -addressof(c_char.from_buffer(raw.data)) % 64)


def new_blocks(count: int) -> Complexes:
    return aligned((count, 4)).view(np.complex128)


@inlined
def block_of(first: complex, second: complex) -> Any:
    return quad(first.real, first.imag, second.real, second.imag)


@inlined
def product(a: Any, b: Any) -> Any:
    return _left_twice(a) * _top_spread(b) + _right_twice(a) * _bottom_spread(b)


@inlined
def minus_product(c: Any, a: Any, b: Any) -> Any:
    """c - a b, as two fused multiply-adds."""
    return c - _left_twice(a) * _top_spread(b) - _right_twice(a) * _bottom_spread(b)


@inlined
def applied(a: Any, pair: Any) -> Any:
    return _left(a) * _first_twice(pair) + _right(a) * _second_twice(pair)


@inlined
def inverse(a: Any) -> Any:
    scale = 1.0 / (element(a, 0) * element(a, 3) - element(a, 1) * element(a, 2))
    return _diagonal_swapped(a) * quad(1.0, -1.0, -1.0, 1.0) * scale


@inlined
def times_complex(z: complex, a: Any) -> Any:
    """Multiply both columns by a complex number."""
    return a * z.real + _rows_swapped(a) * quad(-1.0, 1.0, -1.0, 1.0) * z.imag


@inlined
def pair_times_complex(z: complex, pair: Any) -> Any:
    return pair * z.real + _swapped(pair) * _left(quad(-1.0, 1.0, 0.0, 0.0)) * z.imag
