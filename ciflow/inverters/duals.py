"""Numbers that carry their derivative: the value is the real part, and its slope the imaginary.

Sums and differences need nothing of their own.
"""

import numpy as np

from ciflow.compiled.jit import inlined

Dual = complex


@inlined
def by(a: Dual, factor: float) -> Dual:
    return complex(a.real * factor, a.imag * factor)


@inlined
def times(a: Dual, b: Dual) -> Dual:
    return complex(a.real * b.real, a.real * b.imag + a.imag * b.real)


@inlined
def over(a: Dual, b: Dual) -> Dual:
    """0 where the divisor is."""
    if b.real == 0:
        return 0j
    return complex(a.real / b.real, (a.imag - a.real * b.imag / b.real) / b.real)


@inlined
def root(a: Dual) -> Dual:
    """0 for what is not above 0."""
    if a.real <= 0:
        return 0j
    value = np.sqrt(a.real)
    return complex(value, a.imag / (2 * value))


@inlined
def smaller(a: Dual, b: Dual) -> Dual:
    return b if b.real < a.real else a


@inlined
def size(a: Dual) -> Dual:
    return -a if a.real < 0 else a


@inlined
def signed(a: Dual, like: Dual) -> Dual:
    return -a if like.real < 0 else a


@inlined
def clipped(a: Dual, low: float, high: float) -> Dual:
    return complex(high, 0.0) if a.real > high else complex(low, 0.0) if a.real < low else a
