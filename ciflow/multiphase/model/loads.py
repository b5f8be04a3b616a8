"""Loads and generators between two conductors, and how their power depends on the voltage."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Index, Ints
from ciflow.compiled.jit import inlined

# The parts of a power that are a constant impedance, a constant current and a constant power.
Shares = tuple[float, float, float]
IMPEDANCE: Shares = 1.0, 0.0, 0.0
CONSTANT: Shares = 0.0, 0.0, 1.0
# A curve's numbers: three edges, the cut-off, two exponents, then each region's shares.
_CUT_OFF, _EXPONENT, _SHARES = 3, 4, 6
_REGULAR = 2
_COLLAPSED = 0.3
# A load drops out as 1 / (1 + exp(-_STEEPNESS (u - cut-off))).
_STEEPNESS = 1000.0


class Loads(NamedTuple):
    """Each takes `power` at its `rated` voltage, from the conductor `plus` to `minus`.

    `power` is `factor` times the source's own figure, in MW and Mvar. `curve` is a row of `curves`.
    """

    plus: Ints
    minus: Ints
    power: Complexes
    factor: Floats
    rated: Floats
    curve: Ints
    curves: Floats

    def of_element(self, first: Ints, element: int) -> Ints:
        """`first` is each element's first conductor. The loads are in the order of elements."""
        return np.arange(*np.searchsorted(self.plus, (first[element], first[element + 1])))


def curve(
    of_p: Sequence[Shares],
    of_q: Sequence[Shares],
    edges: tuple[float, float, float] = (0.0, 0.0, np.inf),
    exponents: tuple[float, float] = (0.0, 0.0),
    cut_off: float = 0.0,
) -> Floats:
    """At u times its rated voltage, a load takes z u² + i u + p times its power.

    P and Q have shares (z, i, p) for each of the four regions that the `edges` make. In the
    third, p is also multiplied by u to the power of the `exponents`.
    """
    shares = [share for pair in zip(of_p, of_q, strict=True) for part in pair for share in part]
    return np.array([*edges, cut_off, *exponents, *shares])


def zip_curve(of_p: Shares, of_q: Shares) -> Floats:
    return curve([of_p] * 4, [of_q] * 4)


def can_collapse(curves: Floats) -> Bools:
    """Whether a curve keeps some of its power down to where the voltage collapses."""
    collapsible: Bools = np.maximum(curves[:, 0], curves[:, 1]) < _COLLAPSED
    return collapsible


def is_regular(loads: Loads, across: Complexes) -> Bools:
    u, edges = np.abs(across) / loads.rated, loads.curves[loads.curve, :3].T
    regular: Bools = (u > np.maximum(edges[0], edges[1])) & (u <= edges[2])
    return regular


def jumps(curves: Floats) -> Bools:
    """Whether a curve does so at an edge of its regular region."""
    shares, gaps = curves[:, _SHARES:].reshape(-1, 4, 2, 3).T, []
    for region, u in ((1, curves[:, 1]), (3, curves[:, 2])):
        u = np.where((u > 0) & (u < np.inf), u, np.nan)
        z, i, p = shares[:, :, _REGULAR] - shares[:, :, region]
        p = p + shares[2, :, _REGULAR] * (u ** curves[:, _EXPONENT:_SHARES].T - 1)
        gaps.append(np.abs(z * u * u + i * u + p) > 1e-12)
    return np.asarray(np.any(gaps, axis=(0, 1)))


def with_latched(curves: Floats) -> Floats:
    """The curves, and then each again with its regular region in place of the two beside it."""
    both = np.concatenate((curves, curves))
    both[len(curves) :, 1:3] = 0.0, np.inf
    return both


@inlined
def load_admittance(
    curves: Floats, c: Index, p: float, q: float, square: float
) -> tuple[complex, complex]:
    """The admittance y of a load of p + jq at u² = `square`, and u dy/du, where `rated` is 1."""
    u = np.sqrt(square + 1e-200)
    region = (u > curves[c, 0]) * (1 + (u > curves[c, 1]) * (1 + (u > curves[c, 2])))
    at, per_u = _SHARES + 6 * region, 1.0 / u
    i_p, i_q = curves[c, at + 1] * per_u, curves[c, at + 4] * per_u
    p_p, p_q = curves[c, at + 2] * per_u * per_u, curves[c, at + 5] * per_u * per_u
    n_p = n_q = 0.0
    if region == _REGULAR and (curves[c, _EXPONENT] != 0 or curves[c, _EXPONENT + 1] != 0):
        n_p, n_q, log = curves[c, _EXPONENT], curves[c, _EXPONENT + 1], np.log(u)
        p_p, p_q = p_p * np.exp(n_p * log), p_q * np.exp(n_q * log)
    y = complex(p * (curves[c, at] + i_p + p_p), -q * (curves[c, at + 3] + i_q + p_q))
    slope = complex(p * ((n_p - 2) * p_p - i_p), -q * ((n_q - 2) * p_q - i_q))
    if curves[c, _CUT_OFF] > 0 and region > 0:
        share = 1.0 / (1.0 + np.exp(-_STEEPNESS * (u - curves[c, _CUT_OFF])))
        return y * share, (slope + y * (u * _STEEPNESS * (1 - share))) * share
    return y, slope
