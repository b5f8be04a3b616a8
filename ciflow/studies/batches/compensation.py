"""A branch outage in each lane, by the compensation theorem.

The branch stays in Y and in the factors. Its flows are injected back at its two buses, which
cancels it in the equations. In the Jacobian it is a change D of rank four at most, at the rows
and columns E of those buses: with Z = J⁻¹ E, the step x becomes x - Z (I + D Eᵀ Z)⁻¹ D Eᵀ x.
"""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.simd import LANES, fill_lanes, load_lanes, store
from ciflow.grid.topology import find_roots
from ciflow.studies.batches.inputs import P, Q
from ciflow.studies.batches.lanes import Grid, Lanes, substitute


class Outages(NamedTuple):
    """The branches with their buses in the order of elimination, and room for the compensation."""

    ends: Ints  # [end, branch]
    ports: Complexes
    closed: Bools
    slacks: Ints
    root: Ints
    columns: Floats  # Z: [4, bus, 2, lane]
    gain: Floats  # (I + D Eᵀ Z)⁻¹ D: [lane, 4, 4]
    amounts: Floats  # [4, lane]


@kernel
def mark_live(outages: Outages, branch: int, live: Floats, lane: int) -> None:
    was_closed, root = outages.closed[branch], outages.root
    outages.closed[branch] = False
    find_roots(outages.ends[0], outages.ends[1], outages.closed, root)
    outages.closed[branch] = was_closed
    cut_off = -1
    for end in range(2):
        island, is_supplied = root[outages.ends[end, branch]], False
        for slack in outages.slacks:
            is_supplied |= root[slack] == island
        cut_off = cut_off if is_supplied else island
    for i in range(len(root)):
        live[i, lane] = root[i] != cut_off


@inlined
def _flows(
    ports: Complexes, branch: int, end: int, near: complex, far: complex
) -> tuple[complex, complex]:
    """The power into one end, as the parts that its own and the other end's voltage drive."""
    own = near * (ports[branch, 3 * end] * near).conjugate()
    return own, near * (ports[branch, 1 + end] * far).conjugate()


@kernel
def _fill_change(
    outages: Outages,
    branch: int,
    anchor: Complexes,
    weight: Floats,
    live: Floats,
    lane: int,
    change: Floats,
) -> None:
    """D for one lane. A dead end keeps its own block, which holds the dead part still."""
    for end in range(2):
        near, far = outages.ends[end, branch], outages.ends[1 - end, branch]
        own, mutual = _flows(outages.ports, branch, end, anchor[near], anchor[far])
        own, kept = own * live[near, lane], mutual * live[near, lane]
        for k, slope in enumerate((1j * kept, 2 * own + kept, -1j * mutual, mutual)):
            column, bus = (2 * end + k) % 4, near if k < 2 else far
            is_unknown = weight[bus, k % 2] > 0
            change[2 * end, column] = -slope.real * (is_unknown and weight[near, 0] > 0)
            change[2 * end + 1, column] = -slope.imag * (is_unknown and weight[near, 1] > 0)


@kernel
def _solve_four(system: Floats) -> None:
    """Gauss-Jordan with row pivoting on [A | B], which leaves A⁻¹ B on the right."""
    for k in range(4):
        best = k
        for row in range(k + 1, 4):
            best = row if abs(system[row, k]) > abs(system[best, k]) else best
        scale = 1.0 / system[best, k]
        for column in range(8):
            system[best, column], system[k, column] = (
                system[k, column],
                system[best, column] * scale,
            )
        for row in range(4):
            factor = system[row, k] * (row != k)
            for column in range(8):
                system[row, column] -= factor * system[k, column]


@kernel
def prepare(grid: Grid, lanes: Lanes, outages: Outages, branches: Ints, anchor: Complexes) -> None:
    for k in range(4):
        column = outages.columns[k]
        for i in range(2 * len(column)):
            store(column, i, fill_lanes(0.0))
        for lane in range(LANES):
            column[outages.ends[k // 2, branches[lane]], k % 2, lane] = 1.0
        substitute(grid, column)
    system = np.empty((4, 8))
    for lane in range(LANES):
        branch, change = branches[lane], outages.gain[lane]
        mark_live(outages, branch, lanes.live, lane)
        _fill_change(outages, branch, anchor, grid.weight, lanes.live, lane, change)
        for row in range(4):
            for k in range(4):
                system[row, k], system[row, 4 + k] = row == k, change[row, k]
                for j in range(4):
                    z = outages.columns[k, outages.ends[j // 2, branch], j % 2, lane]
                    system[row, k] += change[row, j] * z
        _solve_four(system)
        for row in range(4):
            for k in range(4):
                change[row, k] = system[row, 4 + k]


@kernel
def inject_flows(lanes: Lanes, outages: Outages, branches: Ints, base: Floats) -> None:
    v = lanes.voltage
    for lane in range(LANES):
        for end in range(2):
            near, far = outages.ends[end, branches[lane]], outages.ends[1 - end, branches[lane]]
            ends = (
                complex(v[near, 0, lane], v[near, 1, lane]),
                complex(v[far, 0, lane], v[far, 1, lane]),
            )
            own, mutual = _flows(outages.ports, branches[lane], end, ends[0], ends[1])
            lanes.data[P, near, lane] = base[P, near] + (own + mutual).real
            lanes.data[Q, near, lane] = base[Q, near] + (own + mutual).imag


@kernel
def compensate(step: Floats, outages: Outages, branches: Ints) -> None:
    amounts, columns = outages.amounts, outages.columns
    for lane in range(LANES):
        for row in range(4):
            amounts[row, lane] = 0.0
            for j in range(4):
                x = step[outages.ends[j // 2, branches[lane]], j % 2, lane]
                amounts[row, lane] += outages.gain[lane, row, j] * x
    count = 2 * len(step)
    for i in range(count):
        x = load_lanes(step, i)
        for k in range(4):
            x -= load_lanes(columns, k * count + i) * load_lanes(amounts, k)
        store(step, i, x)
