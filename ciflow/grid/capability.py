"""The limits and curves that stand between an element's stated power and what it gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Floats, Ints


def within(values: Floats, low: Floats, high: Floats) -> Floats:
    """Where the limits are swapped, this is what pandapower's clipping gives."""
    return np.where(values > high, high, np.where(values < low, low, values))


class Curve(NamedTuple):
    """An element's Q limits in Mvar by its stated P in MW, each widened by `margin`."""

    element: int
    low: Callable[[float], float]
    high: Callable[[float], float]
    margin: float


class Capability(NamedTuple):
    """In MW, before any scaling. A new P is kept within `p_min` and `p_max`."""

    stated_p: Floats
    p_min: Floats
    p_max: Floats
    curves: tuple[Curve, ...]

    def allowed_p(self, elements: Ints, p_mw: Floats) -> Floats:
        return within(p_mw, self.p_min[elements], self.p_max[elements])

    def restated(self, elements: Ints, p_mw: Floats) -> "Capability":
        stated = self.stated_p.copy()
        stated[elements] = p_mw
        return self._replace(stated_p=stated)

    def q_limits(self, q_min: Floats, q_max: Floats, base_mva: float) -> tuple[Floats, Floats]:
        """The given limits, in per unit, with those of the curves where they have a value."""
        low, high = q_min.copy(), q_max.copy()
        for element, lower, upper, margin in self.curves:
            p_mw = float(self.stated_p[element])
            low[element] = (lower(p_mw) - margin) / base_mva
            high[element] = (upper(p_mw) + margin) / base_mva
        return np.where(np.isnan(low), q_min, low), np.where(np.isnan(high), q_max, high)


class QCurves(NamedTuple):
    """Q limits by a unit's P in the solution, all in per unit.

    The points `ptr[k]:ptr[k + 1]`, with rising `p`, are those of `unit[k]`. A curve is linear
    between its points and flat beyond its ends.
    """

    unit: Ints
    ptr: Ints
    p: Floats
    q_min: Floats
    q_max: Floats
