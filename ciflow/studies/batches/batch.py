"""Many rows of one network, a chunk at a time.

The SIMD lanes solve nearly all rows. Single solves take those that they leave, and those with
controls or devices.
"""

import copy
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.compiled.simd import LANES
from ciflow.controls.distributed_slack import DistributedSlack
from ciflow.controls.q_limits import QLimits, limits_among, under_q_limits
from ciflow.errors import CaseError
from ciflow.grid.admittance import terminal_powers
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.dispatch import Dispatch
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Orderings, Workspace
from ciflow.statuses import NO_SLACK, NO_SOLUTION
from ciflow.studies.batches.chord import Chord
from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.batches.scenarios import Job
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import V_SET, Inputs, Outages, RowSet
from ciflow.studies.rows.outages import solve_with_what_is_left
from ciflow.studies.rows.plan import demands_of, moves_on_curves

# Fewer rows of a grid are solved sooner one by one than the lanes are laid out.
_FEWEST_IN_LANES = 4
# So many rows of like loading, with any outages, share a start and its factors.
_BAND = 128


class Batch:
    """All that a worker needs besides its rows. Chunks share nothing, so any number can run."""

    in_order = False
    least_voltages = 150_000  # In a chunk, to repay its set-up.

    def __init__(self, search: StartSearch, options: Options) -> None:
        self.grid, self.options, self.algorithm = search.network, options, search.algorithm.name
        self._orderings = Orderings(search.workspace)
        others = [control for control in options.controls if not isinstance(control, QLimits)]
        self.q_limited = limits_among(options.controls) is not None
        self._unlimited = replace(options, controls=others)
        self._is_plain = all(isinstance(control, DistributedSlack) for control in others)
        search = StartSearch(self._as_solved(), self.algorithm, search.workspace)
        # Making an attempt refuses what is wrong in every row; solving it may fail in this one.
        base = search.attempt(self._unlimited, search.start("estimate"))
        self.start: Complexes | None = base.state.voltage
        self.carries_settings = bool(base.carried())
        with suppress(CaseError):
            base = search.solve(self._unlimited)
        self._is_solved = base.converged and not base.low_voltage
        self.start = base.state.voltage if self._is_solved else self.start

    @property
    def width(self) -> int:
        return len(self.grid.island)

    def on(self, grid: Network) -> "Batch":
        """For a variant of the network. Wiring that has been seen is not ordered again."""
        other = copy.copy(self)
        other.grid, other._is_solved = grid, False
        is_alike = grid.wiring is self.grid.wiring and (grid.supplied <= self.grid.supplied).all()
        other.start = self.start if is_alike else None
        return other

    def new_workspace(self) -> Workspace:
        return self._orderings.new_workspace(self.grid.wiring.pattern)

    def new_chunk(self, count: int, voltage: Complexes | None) -> Chunk:
        return Chunk.of((count, self.width), voltage, Dispatch.blank(self.grid, count))

    def solve(self, rows: RowSet[Inputs], voltage: Complexes | None = None) -> Chunk:
        """The solutions go into `voltage`, if that is given."""
        chunk, solved = self.new_chunk(len(rows), voltage), np.zeros(len(rows), bool)
        workspace, applier = self.new_workspace(), Applier(self.grid, rows.inputs)
        if self._fits_lanes(rows):
            self._solve_in_lanes(rows, applier, workspace, chunk, solved)
        self._finish(rows, applier, workspace, chunk, solved)
        return chunk

    def solve_alone(
        self, network: Network, options: Options, workspace: Workspace, chunk: Chunk, row: int
    ) -> StartAttempt | None:
        """One row by full Newton steps. None if it fails."""
        if not network.supplied.any():
            chunk.fail(row, NO_SLACK)
            return None
        try:
            search = StartSearch(network, self.algorithm, workspace)
            attempt = solve_with_what_is_left(search, options)
        except CaseError:  # Such as a device that this row leaves without effect.
            chunk.fail(row, NO_SOLUTION)
            return None
        return attempt if chunk.take(row, attempt) else None

    def options_from(self, start: Complexes | None) -> Options:
        return replace(self.options, start="estimate" if start is None else start, retry=True)

    def _as_solved(self) -> Network:
        return under_q_limits(self.grid) if self.q_limited else self.grid

    def _fits_lanes(self, rows: RowSet[Inputs]) -> bool:
        if not self._is_plain or self.grid.devices or len(rows) < _FEWEST_IN_LANES:
            return False
        return not (self.q_limited and moves_on_curves(self.grid, rows.inputs))

    def _finish(
        self,
        rows: RowSet[Inputs],
        applier: Applier,
        workspace: Workspace,
        chunk: Chunk,
        solved: Bools,
    ) -> None:
        options = self.options_from(self.start)
        for row in np.flatnonzero(~solved).tolist():
            network = applier.network_at(rows.values[row], rows.outage(row))
            self.solve_alone(network, options, workspace, chunk, row)

    def _solve_in_lanes(
        self,
        rows: RowSet[Inputs],
        applier: Applier,
        workspace: Workspace,
        chunk: Chunk,
        solved: Bools,
    ) -> None:
        assert chunk.dispatch is not None
        network, start = self._as_solved(), self.start
        outages = rows.packed_outages(len(network.two_ports), len(network.gens.bus))
        job = Job(
            values=rows.values,
            outages=outages,
            voltage=chunk.voltage,
            dispatch=chunk.dispatch,
            solved=solved,
        )
        chord = Chord(network, rows.inputs, job, workspace, self.options)
        has_outages = len(outages.branches) + len(outages.gens) > 0
        for queue in _bands(network, rows, _BAND if has_outages else len(rows)):
            if rows.inputs.width or not self._is_solved:
                typical = rows.values[queue[len(queue) // 2 if has_outages else 0]]
                start = self._rough_solution(applier.network_at(typical), workspace, start)
            if start is not None:
                if has_outages:  # Those that lose about the same power take about as many steps.
                    lost = _lost_power(network, outages, start)[queue]
                    queue = queue[np.argsort(lost, kind="stable")]
                chord.solve(queue, start)

    def _rough_solution(
        self, network: Network, workspace: Workspace, start: Complexes | None
    ) -> Complexes | None:
        """Or else the grid's own, if that is known."""
        search, rough = (
            StartSearch(network, "ci_nr", workspace),
            replace(self._unlimited, tolerance=1e-3),
        )
        with suppress(CaseError):
            attempt = search.attempt(rough, search.start("estimate" if start is None else start))
            if attempt.run().is_operating_point():
                return attempt.state.voltage
        return self.start if self._is_solved else None


def _bands(network: Network, rows: RowSet[Inputs], height: int) -> list[Ints]:
    """The rows by their loading, in groups of about this height."""
    inputs, demands = rows.inputs, demands_of(network)
    if not inputs.width:
        return [np.arange(len(rows))]
    weight, own = np.ones(inputs.width), inputs.element[~inputs.is_gen]
    # Load counts double, so that generation which follows it does not cancel it.
    weight[~inputs.is_gen] = np.where(demands.factor[own] > 0, 2, -1) * demands.factor[own]
    weight[inputs.quantity == V_SET] = 0
    queue = np.argsort(np.einsum("ij,j->i", rows.values, weight), kind="stable")
    height = -(-len(queue) // (LANES * max(1, len(queue) // height))) * LANES
    return [queue[first : first + height] for first in range(0, len(queue), height)]


def _lost_power(network: Network, outages: Outages, voltage: Complexes) -> Floats:
    branches = outages.branches
    flows = terminal_powers(network.branches, branches, network.two_ports[branches], voltage[None])
    by_branches = np.append(0, np.cumsum(np.abs(flows[0, 0])))[outages.branch_ptr]
    by_gens = np.append(0, np.cumsum(np.abs(network.gens.power[outages.gens])))[outages.gen_ptr]
    return np.diff(by_branches + by_gens)
