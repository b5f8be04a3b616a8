"""A distributed slack in the lanes, for a grid with one slack bus.

The imbalance λ is one more unknown, and the slack's active power one more equation. With the
response z = J⁻¹ shares, the step x becomes x + z Δλ: a Schur complement of size one.
"""

from typing import Any

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import fill_lanes, load_lanes, store
from ciflow.studies.batches.lanes import Grid, Lanes, load_two, store_two, substitute


@kernel
def find_response(grid: Grid, lanes: Lanes) -> None:
    """Start from λ = 0."""
    store(lanes.imbalance, 0, fill_lanes(0.0))
    for i in range(len(grid.shares)):
        share = fill_lanes(grid.shares[i])
        share = share * load_lanes(lanes.live, i) if len(lanes.live) else share
        store_two(lanes.response, i, share, fill_lanes(0.0))
    substitute(grid, lanes.response)


@inlined
def _left_at_slack(grid: Grid, anchor: Complexes, x: Floats) -> Any:
    """The slack's mismatch after the step x. Its own row is the identity's, so x holds it."""
    slack = np.uint32(grid.slack)
    left = load_two(x, slack)[0]
    for p in range(grid.a_ptr[grid.slack], grid.a_ptr[grid.slack + 1]):
        if grid.a_column[p] != slack:
            flow = anchor[slack] * (grid.admittance[p] * anchor[grid.a_column[p]]).conjugate()
            angle, growth = load_two(x, grid.a_column[p])
            left = left - flow.imag * angle - flow.real * growth
    return left


@kernel
def share_imbalance(grid: Grid, lanes: Lanes, anchor: Complexes) -> None:
    step, response = lanes.step, lanes.response
    change = 0.0 - _left_at_slack(grid, anchor, step) / _left_at_slack(grid, anchor, response)
    store(lanes.imbalance, 0, load_lanes(lanes.imbalance, 0) + change)
    for i in range(2 * len(step)):
        store(step, i, load_lanes(step, i) + load_lanes(response, i) * change)
    store_two(step, np.uint32(grid.slack), fill_lanes(0.0), fill_lanes(0.0))
