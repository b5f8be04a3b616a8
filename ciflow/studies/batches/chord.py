"""Laying a network out for the lanes, and keeping the factors that they share."""

from collections.abc import Sequence
from itertools import accumulate, chain

import numpy as np

from ciflow.border.limit_rules import Rules, detached, watch_over
from ciflow.compiled.arrays import Array, Complexes, Floats, Indices, Ints, sum_at
from ciflow.compiled.jit import kernel
from ciflow.compiled.ref import ref
from ciflow.compiled.simd import LANES, load_quad, quad, store
from ciflow.controls.distributed_slack import DistributedSlack, share_slack, slack_weights
from ciflow.controls.q_limits import limits_among
from ciflow.formulations.mismatch import allowed_mismatches
from ciflow.formulations.polar import POLAR
from ciflow.formulations.state import Point, State
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.network import Network
from ciflow.grid.topology import find_bridges
from ciflow.solving.options import Options
from ciflow.sparse.blocks import aligned
from ciflow.sparse.workspace import Workspace
from ciflow.studies.batches.groups import Work, solve_groups
from ciflow.studies.batches.lanes import Grid, Lanes
from ciflow.studies.batches.rounds import Signals
from ciflow.studies.batches.scenarios import Rows, Source
from ciflow.studies.batches.sharing import Sharing
from ciflow.studies.inputs import V_SET, Entries
from ciflow.studies.outages import Outage

# Newton's last step lands far inside the tolerance, a chord step just inside. In a weak grid that
# leaves voltages a thousand tolerances off, so the last step must be no longer than this many.
_LAST_STEP = 30


def rows_of(values: Floats, outages: Sequence[Outage], voltage: Complexes) -> Rows:
    spans: list[Ints] = []
    for part in range(2):
        lists = [set(outage[part]) for outage in outages]
        ends = list(accumulate(map(len, lists), initial=0)) if lists else [0] * (len(voltage) + 1)
        spans += np.array(ends, np.int64), np.fromiter(chain.from_iterable(lists), np.int64)
    return Rows._make((values, *spans, voltage, np.zeros(len(voltage), bool)))


class Chord:
    """Solves the rows that converge in the lanes, and leaves the others unsolved.

    The rows' values add their `entries` to the network. Of the controls, the lanes know Q limits
    and a distributed slack.
    """

    def __init__(
        self, network: Network, entries: Entries, workspace: Workspace, options: Options
    ) -> None:
        self._network, self._workspace, self._entries = network, workspace, entries
        self._order = workspace.lu.structure.order.astype(np.int64)
        self._position = np.empty_like(self._order)
        self._position[self._order] = np.arange(len(self._order))
        self._kind, self._tolerance = network.equations.kind.copy(), options.tolerance
        self._weights: tuple[Floats, Floats] = np.empty(0), np.empty(0)
        for control in options.controls:
            if isinstance(control, DistributedSlack):
                self._weights = of_gens, of_demands = slack_weights(network, control.weights)
                weight = sum_at(network.gens.bus, of_gens, len(of_demands)) + of_demands
                share_slack(network.island, weight, self._kind)
        limits = limits_among(options.controls)
        state = State(network, np.ones(len(self._order), np.complex128))
        self._watch = watch_over(state, limits.rules() if limits else Rules())

    def solve(self, rows: Rows, queue: Ints, start: Complexes) -> None:
        """Solve the rows of `queue` in its order, which should keep like rows together."""
        source, anchor = self._source(len(rows.branches) > 0), start[self._order]
        last_step, finding = max(_LAST_STEP * self._tolerance, 1e-11), np.empty(LANES, np.int64)
        count = len(self._watch.buses)
        shapes = (count, 2), (count, 2), (count,), (3,)
        signals = Signals._make(aligned((*shape, LANES)) for shape in shapes)
        parts = self._lanes(len(source.base)), source, self._sharing(), signals, rows
        work = ref(Work(*parts, anchor, float(last_step), finding, np.empty(LANES)))
        watches = tuple(detached(self._watch) for _ in range(LANES))
        while len(queue) and self._factorise(anchor[self._position]):
            queue = queue[solve_groups(work, watches, queue) :]

    def _factorise(self, voltage: Complexes) -> bool:
        """Every bus keeps its columns, so that a change of its kind changes its row alone."""
        point, lu = Point(self._network.equations, voltage), self._workspace.lu
        point.kind.fill(PQ)
        point.evaluate()
        POLAR.assemble(point, self._workspace.tangents, lu.blocks, np.empty_like(voltage))
        _hold_rows(point.pattern.indptr, self._kind, lu.blocks)
        lu.factorise(point.mismatch)
        return lu.pivoting is None

    def _lanes(self, quantities: int) -> Lanes:
        equations, factors = self._network.equations, self._workspace.lu.factors
        size, fill, kind = len(self._order), len(factors.lower), self._kind[self._order]
        admittance = equations.admittance[factors.structure.a_block]
        free = np.column_stack((kind <= PV, kind == PQ)).astype(float)
        allowed = allowed_mismatches(self._tolerance, equations.row_norm[self._order])
        grid = Grid(
            self._position,
            self._position[self._watch.buses],
            admittance,
            free,
            1 / allowed,
            factors,
        )
        point = (quantities, size), (size, 2), (size, 2)
        own = (len(admittance), 2), (size, 2), (fill, 4), (size, 4), (fill, 4), (size, 4)
        # One allocation: a large one gets huge pages, which the processor finds faster.
        edges = list(accumulate(rows * columns for rows, columns in (*point, *own)))
        parts = np.split(aligned((edges[-1], LANES)), edges[:-1])
        room = [
            part.reshape(*shape, LANES) for part, shape in zip(parts, (*point, *own), strict=True)
        ]
        return Lanes._make(
            (grid, *room[:3], np.zeros(size, np.uint8), np.zeros(1, bool), *room[3:])
        )

    def _source(self, has_outages: bool) -> Source:
        network, equations, entries = self._network, self._network.equations, self._entries
        parts = [equations.scheduled.real, equations.scheduled.imag, equations.v_set]
        parts += list(equations.zip_load.view(np.float64).T) if len(equations.zip_load) else []
        base = np.array(parts).take(self._order, axis=1)
        entries = entries._replace(bus=self._position[entries.bus])
        base[V_SET, entries.bus[entries.quantity == V_SET]] = 0.0
        buses, branches, gens = network.buses, network.branches, network.gens
        ends, live = (branches.from_bus, branches.to_bus), network.live_branches
        is_bridge, places = live, network.wiring.entries
        if has_outages:
            is_bridge, blocks = find_bridges(len(base[0]), *ends, live), self._places()
            places = blocks[places]
        wires = *ends, live, is_bridge, network.two_ports, places
        units = (
            self._watch.buses,
            gens.bus,
            gens.in_service,
            gens.power,
            gens.v_set,
            gens.slack_share,
            not network.matpower_rules,
        )
        head = base, entries, self._kind, buses.kind.copy(), buses.load
        by_lane = np.empty((LANES, len(network.island)), np.int64), np.zeros(LANES, bool)
        return Source._make((*head, *wires, *units, *by_lane))

    def _places(self) -> Indices:
        blocks = self._workspace.lu.structure.a_block
        places = np.empty_like(blocks)
        places[blocks] = np.arange(len(blocks))
        return places

    def _sharing(self) -> Sharing:
        size = len(self._weights[1])
        # No outage makes more islands than there are slacks.
        islands = np.zeros((2, 1 + np.count_nonzero(self._network.equations.kind == SLACK), LANES))
        by_bus = aligned((size, LANES)), np.zeros((size, LANES), np.uint32)
        return Sharing._make((*self._weights, *by_bus, *islands, aligned((size, 2, LANES))))


@kernel
def _hold_rows(indptr: Indices, kind: Array, blocks: Complexes) -> None:
    """Where a bus has no equation, its unknown stays as it is."""
    for i in range(len(kind)):
        if kind[i] != PQ:
            has_p = 1.0 * (kind[i] == PV)
            for p in range(indptr[i], indptr[i + 1]):
                store(blocks, p, load_quad(blocks, p) * quad(has_p, 0.0, has_p, 0.0))
            store(blocks, indptr[i], load_quad(blocks, indptr[i]) + quad(1 - has_p, 0.0, 0.0, 1.0))
