"""Many scenarios of one network, a chunk of rows at a time.

The SIMD lanes solve nearly all rows. Single solves take those that they leave, and those with
controls or devices.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, sum_at
from ciflow.controls.distributed_slack import DistributedSlack
from ciflow.controls.q_limits import QLimits, limits_among, under_q_limits
from ciflow.errors import CaseError
from ciflow.formulations.state import State
from ciflow.grid.network import Network
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Workspace
from ciflow.studies.batches.chord import Chord, rows_of
from ciflow.studies.batches.chunk import NO_SLACK, NO_SOLUTION, Chunk
from ciflow.studies.inputs import NO_INPUTS, V_SET, Inputs
from ciflow.studies.outages import Outage, solve_with_what_is_left, without


class Batch:
    """All that a worker needs besides its rows. Chunks share nothing, so any number can run."""

    def __init__(self, network: Network, options: Options) -> None:
        self.network, self.options, self.width = network, options, len(network.island)
        search = StartSearch(network, "ci_nr")
        self._structure = search.workspace.lu.structure
        others = [control for control in options.controls if not isinstance(control, QLimits)]
        self._has_limits = limits_among(options.controls) is not None
        self._unlimited = replace(options, controls=others)
        if self._has_limits:
            search = StartSearch(under_q_limits(network), "ci_nr", search.workspace)
        # Making an attempt refuses what is wrong in every row; solving it may fail in this one.
        base = search.attempt(self._unlimited, search.start("estimate"))
        self.start = base.state.voltage
        self.carries_settings = any(not np.isnan(loop.carried()).all() for loop in base.loops)
        with suppress(CaseError):
            base = search.solve(self._unlimited)
        self._has_base = base.converged and not base.low_voltage
        self.start = base.state.voltage if self._has_base else self.start
        is_plain = all(isinstance(control, DistributedSlack) for control in others)
        self._fits_lanes = is_plain and not network.devices

    def new_workspace(self) -> Workspace:
        return Workspace(self.network.wiring.pattern, self._structure)

    def series(self, inputs: Inputs, values: Floats, voltage: Complexes | None = None) -> Chunk:
        """Solve for each row of values, into `voltage` if it is given."""
        network, workspace = self.network, self.new_workspace()
        chunk = Chunk.of(len(values), len(self.start), voltage)
        rows = rows_of(values, (), chunk.voltage)
        if self._fits_lanes and not (self._has_limits and inputs.moves_on_curves(network)):
            empty, entries = inputs.linearised(network, self._has_limits)
            # Load counts double, so that generation which follows it does not cancel it.
            weight = np.where(entries.weight < 0, -2, 1) * entries.weight
            weight = sum_at(entries.column, weight * (entries.quantity < V_SET), values.shape[1])
            queue = np.argsort(np.einsum("ij,j->i", values, weight), kind="stable")
            search = StartSearch(inputs.network_at(network, values[queue[0]]), "ci_nr", workspace)
            rough = replace(self._unlimited, tolerance=1e-3)
            first = search.attempt(rough, search.start(self.start)).run()
            start = first.state.voltage if first.is_operating_point() else self.start
            Chord(empty, entries, workspace, self.options).solve(rows, queue, start)
        self._finish(chunk, rows.solved, workspace, lambda k: inputs.network_at(network, values[k]))
        return chunk

    def contingencies(self, outages: Sequence[Outage], voltage: Complexes | None = None) -> Chunk:
        network, workspace = self.network, self.new_workspace()
        chunk = Chunk.of(len(outages), len(self.start), voltage)
        rows = rows_of(np.empty((0, 0)), outages, chunk.voltage)
        if self._has_base and self._fits_lanes:
            # Outages that lose about the same power take about as many steps.
            flows = np.abs(State(network, self.start).flows(rows.branches)[0])
            lost = np.zeros(len(outages))
            for ptr, power in (
                (rows.branch_ptr, flows),
                (rows.gen_ptr, np.abs(network.gens.power[rows.gens])),
            ):
                lost += np.diff(np.append(0, np.cumsum(power))[ptr])
            base = NO_INPUTS.linearised(network, self._has_limits)
            queue = np.argsort(lost, kind="stable")
            Chord(*base, workspace, self.options).solve(rows, queue, self.start)
        self._finish(chunk, rows.solved, workspace, lambda row: without(network, outages[row]))
        return chunk

    def _finish(
        self, chunk: Chunk, solved: Bools, workspace: Workspace, grid_of: Callable[[int], Network]
    ) -> None:
        options = replace(self.options, start=self.start, retry=True)
        for row in np.flatnonzero(~solved).tolist():
            network = grid_of(row)
            if not (network.island >= 0).any():
                chunk.fail(row, NO_SLACK)
                continue
            try:
                search = StartSearch(network, "ci_nr", workspace)
                chunk.take(row, solve_with_what_is_left(search, options))
            except CaseError:  # Such as a device that this row leaves without effect.
                chunk.fail(row, NO_SOLUTION)
