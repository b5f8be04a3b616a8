"""How the units of one bus divide its reactive power."""

import numpy as np

from ciflow.compiled.arrays import Floats, Ints, sum_at
from ciflow.grid.elements import Generators


def reactive_shares(gens: Generators, units: Ints, total: Floats) -> Floats:
    """Divide each bus's `total` so that its units stand at the same point of their ranges.

    As in MATPOWER, an infinite limit counts as the sum of the bus's output and finite limits,
    and units without a range take equal parts of what is beyond it.
    """
    buses, size = gens.bus[units], len(total)
    count, output = np.bincount(buses, minlength=size)[buses], total[buses]
    shared = np.flatnonzero(count > 1)
    if len(shared):
        buses, units, count = buses[shared], units[shared], count[shared]
        limits = np.array((gens.q_min[units], gens.q_max[units]))
        finite = np.isfinite(limits)
        sizes = np.abs(limits, where=finite, out=np.zeros_like(limits)).sum(axis=0)
        proxy = sum_at(buses, sizes, size)[buses] + np.abs(total[buses])
        low, high = np.where(finite, limits, np.copysign(proxy, limits))
        span = sum_at(buses, high - low, size)[buses]
        part = np.divide(high - low, span, out=1.0 / count, where=np.abs(span) > 1e-14)
        # From the middle of the ranges: huge symmetric limits then cancel exactly.
        middle = (low + high) / 2
        output[shared] = middle + part * (total - sum_at(buses, middle, size))[buses]
    return output
