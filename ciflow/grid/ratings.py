"""How near branches are to their ratings."""

from typing import Any

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES, element, larger, load_lanes, sqrt
from ciflow.grid.elements import Branches, FurtherLimits


def fill_loadings(branches: Branches, ports: Complexes, voltage: Complexes, out: Floats) -> None:
    """Percent of the worst limit, [row of `voltage`, branch]; NaN without a rating."""
    require_shape("the two-ports", ports, (len(branches.ratio), 4))
    require_shape("the loadings", out, (len(voltage), len(ports)))
    _fill_loadings(
        from_bus=branches.from_bus,
        to_bus=branches.to_bus,
        ports=ports,
        rating=branches.rating,
        by_current=branches.rated_by_current,
        voltage=voltage,
        out=out,
    )
    if further := branches.further_limits:
        _raise_to(further, _further_flows(branches, further, ports, voltage), out)


def fill_dc_loadings(branches: Branches, flows: Complexes, out: Floats) -> None:
    """From the `flows` [end, branch] of a DC flow, where all three quantities are the same."""
    rating = np.where(np.isfinite(branches.rating), branches.rating, np.nan)
    out[:] = 100 * np.fmax.reduce(np.abs(flows) / rating)
    if further := branches.further_limits:
        _raise_to(further, np.abs(flows[further.end, further.branch])[None], out)


def _further_flows(
    branches: Branches, further: FurtherLimits, ports: Complexes, voltage: Complexes
) -> Floats:
    """|I|, |S| or |P| as [row, limit]. A bus without a voltage drives no current."""
    k, end = further.branch, further.end
    v_from, v_to = (voltage[:, bus[k]] for bus in (branches.from_bus, branches.to_bus))
    v_from[np.isnan(v_from)] = v_to[np.isnan(v_to)] = 0
    current = ports[k, 2 * end] * v_from + ports[k, 2 * end + 1] * v_to
    flow = np.where(further.of_current, 1, np.where(end, v_to, v_from)) * current.conj()
    return np.sqrt(flow.real**2 + ~further.of_active_power * flow.imag**2)


def _raise_to(further: FurtherLimits, flows: Floats, loadings: Floats) -> None:
    k, first = np.unique(further.branch, return_index=True)
    worst = np.maximum.reduceat(flows * (100 / further.rating), first, axis=1)
    loadings[:, k] = np.fmax(loadings[:, k], worst)


@inlined
def _square_of_sum(y_near: complex, near: Any, y_far: complex, far: Any) -> Any:
    real = near[0] * y_near.real - near[1] * y_near.imag + far[0] * y_far.real - far[1] * y_far.imag
    imag = near[0] * y_near.imag + near[1] * y_near.real + far[0] * y_far.imag + far[1] * y_far.real
    return real * real + imag * imag


@kernel
def _fill_loadings(
    from_bus: Ints,
    to_bus: Ints,
    ports: Complexes,
    rating: Floats,
    by_current: Bools,
    voltage: Complexes,
    out: Floats,
) -> None:
    """Several rows side by side. A bus without a voltage drives no current."""
    lanes = np.empty((voltage.shape[1], 2, LANES))
    for first in range(0, len(voltage), LANES):
        count = min(LANES, len(voltage) - first)
        for bus in range(len(lanes)):
            for lane in range(LANES):
                v = voltage[np.uint64(first + min(lane, count - 1)), bus]
                v = v if v.real == v.real else 0j
                lanes[bus, 0, lane], lanes[bus, 1, lane] = v.real, v.imag
        for k in range(len(ports)):
            if rating[0, k] == np.inf and rating[1, k] == np.inf:
                for lane in range(count):
                    out[np.uint64(first + lane), k] = np.nan
                continue
            near = load_lanes(lanes, 2 * from_bus[k]), load_lanes(lanes, 2 * from_bus[k] + 1)
            far = load_lanes(lanes, 2 * to_bus[k]), load_lanes(lanes, 2 * to_bus[k] + 1)
            at_from = _square_of_sum(ports[k, 0], near, ports[k, 1], far)
            at_to = _square_of_sum(ports[k, 2], near, ports[k, 3], far)
            if not by_current[k]:
                at_from *= near[0] * near[0] + near[1] * near[1]
                at_to *= far[0] * far[0] + far[1] * far[1]
            per_from, per_to = 100 / rating[0, k], 100 / rating[1, k]
            percent = sqrt(larger(at_from * (per_from * per_from), at_to * (per_to * per_to)))
            for lane in range(count):
                out[np.uint64(first + lane), k] = element(percent, lane)


@kernel
def magnitudes(voltage: Complexes) -> Floats:
    """Of [row, bus]. numpy's own guards against overflow, which makes it several times slower."""
    result = np.empty(voltage.shape)
    for row in range(len(voltage)):
        for bus in range(voltage.shape[1]):
            result[row, bus] = np.sqrt(voltage[row, bus].real ** 2 + voltage[row, bus].imag ** 2)
    return result


def with_default_limits(limits: Floats) -> Floats:
    """Rows of lower and upper voltages, filled in for buses that have none of their own."""
    return np.array((np.nan_to_num(limits[0], nan=0.9), np.nan_to_num(limits[1], nan=1.1)))
