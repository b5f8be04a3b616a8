"""How the units of a group divide a total in proportion to their shares, each within its limits."""

from ciflow.compiled.arrays import Floats, Ints
from ciflow.compiled.jit import inlined, kernel


@inlined
def spread(
    first: int,
    stop: int,
    share: Floats,
    limits: Floats,
    total: float,
    output: Floats,
    slope: Floats,
) -> None:
    """For the units from `first` to `stop`. `limits` is [unit, 2], and can give the `total`.

    `slope` is each output's derivative by the total. At its ends, that is the one from inside.
    """
    for unit in range(first, stop):
        output[unit], slope[unit] = limits[unit, 0], 1.0 * (limits[unit, 1] > limits[unit, 0])
    for _ in range(first, stop):
        rest, weight, above, below = total, 0.0, 0.0, 0.0
        for unit in range(first, stop):
            weight += share[unit] if slope[unit] else 0.0
            rest -= 0.0 if slope[unit] else output[unit]
        for unit in range(first, stop):
            if slope[unit]:
                slope[unit] = share[unit] / weight
                output[unit] = rest * slope[unit]
                above += max(output[unit] - limits[unit, 1], 0.0)
                below += max(limits[unit, 0] - output[unit], 0.0)
        # The side that is further out stays out when the rest is divided anew.
        side, sign, inside = (1, 1.0, 0) if above > below else (0, -1.0, 0)
        for unit in range(first, stop):
            inside += slope[unit] != 0 and not sign * (output[unit] - limits[unit, side]) > 0
        for unit in range(first, stop):
            if slope[unit] and sign * (output[unit] - limits[unit, side]) > 0:
                output[unit], slope[unit] = limits[unit, side], 0.0 if inside else slope[unit]
        if not (inside and above + below > 0):
            break


@kernel
def spread_all(
    ptr: Ints, share: Floats, limits: Floats, totals: Floats, output: Floats, slope: Floats
) -> None:
    units = ptr[-1]
    if len(ptr) != len(totals) + 1 or min(len(share), len(limits), len(output), len(slope)) < units:
        raise TypeError("the groups and their units differ in size")
    for group in range(len(totals)):
        spread(ptr[group], ptr[group + 1], share, limits, totals[group], output, slope)
