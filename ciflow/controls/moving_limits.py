"""Q limits that move with the solution: by a unit's P along a curve, or with |V|²."""

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats
from ciflow.grid.capability import QCurves
from ciflow.grid.elements import Generators


def has_moving_limits(gens: Generators) -> bool:
    is_stated = gens.q_curves is not None or gens.limits_susceptance is not None
    return is_stated and bool(moving_units(gens).any())


def moving_units(gens: Generators) -> Bools:
    moves = np.zeros(len(gens.bus), bool)
    if gens.q_curves is not None:
        moves[gens.q_curves.unit] = True
    return moves if gens.limits_susceptance is None else moves | gens.limits_susceptance


def q_limits_at(gens: Generators, p: Floats, voltage: Complexes) -> Floats:
    """[lower or upper, row, unit], at the units' `p` [row, unit] and the `voltage` [row, bus]."""
    limits = np.empty((2, *p.shape))
    limits[0], limits[1] = gens.q_min, gens.q_max
    if (curves := gens.q_curves) is not None and len(curves.unit):
        limits[:, :, curves.unit] = _on_curves(curves, p[:, curves.unit])
    if gens.limits_susceptance is not None:
        units = np.flatnonzero(gens.limits_susceptance)
        squared = np.abs(voltage[:, gens.bus[units]]) ** 2
        limits[:, :, units] *= np.where(squared > 0, squared, 1.0)  # A dead bus has 0 or NaN.
    return limits


def _on_curves(curves: QCurves, p: Floats) -> Floats:
    first, last = curves.ptr[:-1], curves.ptr[1:] - 1
    is_passed = p.repeat(np.diff(curves.ptr), axis=1) >= curves.p
    beyond = first + np.add.reduceat(is_passed, first, axis=1, dtype=np.int64)
    left, right = np.maximum(beyond - 1, first), np.minimum(beyond, last)
    width = curves.p[right] - curves.p[left]
    part = np.divide(p - curves.p[left], width, out=np.zeros(p.shape), where=width > 0)
    return np.array([q[left] + part * (q[right] - q[left]) for q in (curves.q_min, curves.q_max)])
