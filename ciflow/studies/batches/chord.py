"""The compiled loop over scenarios: groups of lanes, iterated until they meet the tolerance."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.compiled.simd import LANES, fill_lanes, store
from ciflow.formulations.mismatch import allowed_mismatches
from ciflow.formulations.polar import POLAR
from ciflow.formulations.state import Point
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.network import Network
from ciflow.methods.iteration import Record
from ciflow.methods.newton import NewtonStep
from ciflow.sparse.blocks import aligned
from ciflow.sparse.workspace import Workspace
from ciflow.studies.batches.compensation import Outages, compensate, inject_flows, prepare
from ciflow.studies.batches.inputs import V_SET, Entries
from ciflow.studies.batches.lanes import (
    Grid,
    Lanes,
    apply_step,
    find_mismatch,
    start_at,
    substitute,
)
from ciflow.studies.batches.sharing import find_response, share_imbalance

# Past this many iterations, full Newton on the lanes that are left is cheaper.
_MOST_ITERATIONS = 30
# Newton's last step lands far inside the tolerance, a chord step just inside. In a weak grid that
# leaves voltages a thousand tolerances off, so the last step must be no longer than this many.
_LAST_STEP = 30


class Rows(NamedTuple):
    """The scenarios: each row's `values`, or its outage in `branch`; and where results go."""

    values: Floats
    branch: Ints
    voltage: Complexes
    solved: Bools


class Chord:
    """Solves the rows for which chord steps converge, and leaves the others unsolved.

    `shares` are the buses' parts in a distributed slack, or empty.
    """

    def __init__(
        self, network: Network, workspace: Workspace, tolerance: float, shares: Floats
    ) -> None:
        self._network, self._workspace = network, workspace
        equations, lu, s = network.equations, workspace.lu, workspace.lu.structure
        self._order = s.order.astype(np.int64)
        self._position = np.argsort(self._order)
        of_p = np.where(equations.kind == SLACK, -1 * (len(shares) > 0), equations.kind <= PV)
        has_equation = np.column_stack((of_p, equations.kind == PQ))
        weight = has_equation / allowed_mismatches(tolerance, equations.row_norm)[:, None]
        matrix = s.a_ptr, s.a_column, equations.admittance[s.a_block], weight[s.order]
        factors = s.l_ptr, s.l_column, lu.lower, lu.pivots, s.u_ptr, s.u_column, lu.upper
        sharing = shares[s.order[: len(shares)]], int(self._position[equations.kind == SLACK][0])
        self._grid = Grid._make((*matrix, *factors, max(_LAST_STEP * tolerance, 1e-11), *sharing))
        parts = [equations.scheduled.real, equations.scheduled.imag, equations.v_set]
        parts += list(equations.zip_load.view(np.float64).T) if len(equations.zip_load) else []
        self._base: Floats = np.array(parts).take(self._order, axis=1)
        none = np.empty(0, np.int64)
        self._entries = Entries(none, none, none, np.empty(0))
        self._outages = self._room_for_outages(0)
        self._output = np.where(network.island >= 0, self._position, -1)

    def vary(self, entries: Entries) -> None:
        """Let rows of values add to the network, in which they must all be 0."""
        self._entries = entries._replace(bus=self._position[entries.bus])
        self._base[V_SET, self._entries.bus[entries.quantity == V_SET]] = 0.0

    def allow_outages(self) -> None:
        self._outages = self._room_for_outages(len(self._order))

    def solve(self, rows: Rows, queue: Ints, start: Complexes) -> None:
        """Solve the rows of `queue` in its order, which should keep like rows together."""
        size, dead_room = len(self._order), len(self._outages.root)
        shapes = (*self._base.shape, LANES), (size, 2, LANES), (size, 2, LANES), (dead_room, LANES)
        sharing = (LANES,), (len(self._grid.shares), 2, LANES)
        lanes, anchor = Lanes._make(map(aligned, (*shapes, *sharing))), start[self._order]
        while len(queue) and self._factorise(anchor[self._position]):
            grid = self._grid, self._base, self._entries, self._outages, self._output
            queue = queue[_solve_groups(*grid, lanes, rows, queue, anchor) :]

    def _factorise(self, voltage: Complexes) -> bool:
        point = Point(self._network.equations, voltage)
        point.evaluate()
        NewtonStep(POLAR, point, self._workspace, Record()).factorise()
        return self._workspace.lu.pivoting is None

    def _room_for_outages(self, size: int) -> Outages:
        network = self._network
        chosen = slice(None if size else 0)
        ends = self._position[
            np.array([network.branches.from_bus[chosen], network.branches.to_bus[chosen]])
        ]
        slacks = self._position[network.equations.kind == SLACK]
        room: list[Array] = [aligned(s) for s in ((4, size, 2, LANES), (LANES, 4, 4), (4, LANES))]
        closed = network.live_branches.copy()
        return Outages(ends, network.two_ports, closed, slacks, np.empty(size, np.int64), *room)


@kernel
def _solve_groups(
    grid: Grid,
    base: Floats,
    entries: Entries,
    outages: Outages,
    output: Ints,
    lanes: Lanes,
    rows: Rows,
    queue: Ints,
    anchor: Complexes,
) -> int:
    """Return how many rows were tried: fewer than all once the factors have grown stale.

    In a series, `anchor` follows the solutions: each group starts from the mean of the last.
    """
    group, branches = np.empty(LANES, np.int64), np.zeros(LANES, np.int64)
    errors, has_outages, when_fresh = np.empty(LANES), len(rows.branch) > 0, 0
    for first in range(0, len(queue), LANES):
        for lane in range(LANES):
            group[lane] = queue[min(first + lane, len(queue) - 1)]
            branches[lane] = rows.branch[group[lane]] if has_outages else 0
        _schedule(lanes.data, base, entries, rows.values, group)
        start_at(lanes, anchor, grid.weight)
        if has_outages:
            prepare(grid, lanes, outages, branches, anchor)
        if len(grid.shares):
            find_response(grid, lanes)
            if has_outages:
                compensate(lanes.response, outages, branches)
        count = _iterate(grid, lanes, outages, branches, base, anchor, errors)
        _deliver(lanes, output, rows, group, errors)
        if not has_outages:
            _follow(lanes.voltage, errors, anchor)
            when_fresh = count if first == 0 else min(when_fresh, count)
            if count > when_fresh + 1 or count > _MOST_ITERATIONS // 2:
                return first + LANES
    return len(queue)


@kernel
def _schedule(data: Floats, base: Floats, entries: Entries, values: Floats, group: Ints) -> None:
    for quantity in range(len(base)):
        for i in range(base.shape[1]):
            store(data, quantity * base.shape[1] + i, fill_lanes(base[quantity, i]))
    for k in range(len(entries.bus)):
        row, bus = np.uint64(entries.quantity[k]), np.uint64(entries.bus[k])
        column, weight = np.uint64(entries.column[k]), entries.weight[k]
        for lane in range(LANES):
            data[row, bus, lane] += weight * values[np.uint64(group[lane]), column]


@kernel
def _iterate(
    grid: Grid,
    lanes: Lanes,
    outages: Outages,
    branches: Ints,
    base: Floats,
    anchor: Complexes,
    errors: Floats,
) -> int:
    """Iterate while any lane is on course to converge in time; `errors` tells which have."""
    before, has_outages = np.empty((2, LANES)), len(lanes.live) > 0
    lengths = np.ones(LANES)
    for count in range(_MOST_ITERATIONS + 1):
        if has_outages:
            inject_flows(lanes, outages, branches, base)
        find_mismatch(grid, lanes, errors)
        goes_on = False
        for lane in range(LANES):
            if lengths[lane] > errors[lane] * grid.last_step:
                errors[lane] = lengths[lane] / grid.last_step
            # Rates swing from one iteration to the next, so judge by two.
            rate = errors[lane] / before[count % 2, lane] if count > 3 else 0.0
            at_the_end = errors[lane] * rate ** ((_MOST_ITERATIONS - count) / 2)
            goes_on |= errors[lane] > 1 and at_the_end < 1e3
            before[count % 2, lane] = errors[lane]
        if not goes_on or count == _MOST_ITERATIONS:
            break
        substitute(grid, lanes.step)
        if has_outages:
            compensate(lanes.step, outages, branches)
        if len(grid.shares):
            share_imbalance(grid, lanes, anchor)
        apply_step(lanes, lengths)
    return count


@kernel
def _deliver(lanes: Lanes, output: Ints, rows: Rows, group: Ints, errors: Floats) -> None:
    voltage, live, result = lanes.voltage, lanes.live, rows.voltage
    for bus in range(len(output)):
        i = np.uint64(max(output[bus], 0))
        for lane in range(LANES):
            is_live = output[bus] >= 0 and (len(live) == 0 or live[i, lane] > 0)
            value = complex(voltage[i, 0, lane], voltage[i, 1, lane])
            result[np.uint64(group[lane]), bus] = value if is_live else complex(np.nan, np.nan)
    for lane in range(LANES):
        rows.solved[group[lane]] = errors[lane] <= 1


@kernel
def _follow(voltage: Floats, errors: Floats, anchor: Complexes) -> None:
    """Move the anchor to the solved lanes' mean direction and mean magnitude."""
    count = 0
    for lane in range(LANES):
        count += errors[lane] <= 1
    for i in range(len(anchor) if count else 0):
        e = f = square = 0.0
        for lane in range(LANES):
            if errors[lane] <= 1:
                e, f = e + voltage[i, 0, lane], f + voltage[i, 1, lane]
                square += voltage[i, 0, lane] ** 2 + voltage[i, 1, lane] ** 2
        anchor[i] = complex(e, f) * np.sqrt(square / (count * (e * e + f * f)))
