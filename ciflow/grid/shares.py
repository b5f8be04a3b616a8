"""How the units of one bus divide its reactive power."""

import numpy as np

from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.compiled.jit import inlined, kernel


@kernel
def reactive_shares(
    bus: Ints, q_min: Floats, q_max: Floats, chosen: Bools, total: Floats, output: Floats
) -> None:
    """Divide each bus's `total` so that its `chosen` units stand at the same point of their ranges.

    As in MATPOWER, an infinite limit counts as the sum of the bus's output and finite limits,
    and units without a range take equal parts of what is beyond it.
    """
    count, proxy, span, middle = np.zeros((4, len(total)))
    for k in range(len(bus)):
        if chosen[k]:
            count[bus[k]] += 1
            proxy[bus[k]] += abs(_finite(q_min[k], 0.0)) + abs(_finite(q_max[k], 0.0))
    for last in (False, True):
        for k in range(len(bus)):
            i = bus[k]
            if chosen[k]:
                most = proxy[i] + abs(total[i])
                low, high = _finite(q_min[k], most), _finite(q_max[k], most)
                if not last:
                    span[i], middle[i] = span[i] + (high - low), middle[i] + (low + high) / 2
                elif count[i] == 1:
                    output[k] = total[i]
                else:
                    # From the middle of the ranges: huge symmetric limits then cancel exactly.
                    part = (high - low) / span[i] if abs(span[i]) > 1e-14 else 1 / count[i]
                    output[k] = (low + high) / 2 + part * (total[i] - middle[i])


@inlined
def _finite(limit: float, size: float) -> float:
    return limit if np.isfinite(limit) else float(np.copysign(size, limit))
