"""Many scenarios of one network, a chunk of rows at a time.

Chord steps in SIMD lanes solve most rows. Full Newton, as in a single solve, takes the rest: rows
that converge slowly, outages of generators or of several elements, Q limits and devices.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints, sum_at
from ciflow.controls.q_limits import QLimits
from ciflow.errors import CaseError
from ciflow.formulations.state import State
from ciflow.grid.elements import PV, SLACK
from ciflow.grid.network import Network
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Workspace
from ciflow.studies.batches.chord import Chord, Rows
from ciflow.studies.batches.inputs import V_SET, Inputs

STATUSES = "solved", "split", "no solution", "low voltage", "no slack"
SOLVED, SPLIT, NO_SOLUTION, LOW_VOLTAGE, NO_SLACK = range(5)


class Outage(NamedTuple):
    branches: tuple[int, ...] = ()
    gens: tuple[int, ...] = ()


class Chunk(NamedTuple):
    """`devices` holds, by row, the branches that controls changed, with their two-ports."""

    voltage: Complexes
    status: Array
    devices: dict[int, tuple[Ints, Complexes]]


class Batch:
    """All that a worker needs besides its rows. Chunks share nothing, so any number can run."""

    def __init__(self, network: Network, options: Options) -> None:
        self.network, self._options = network, options
        search = StartSearch(network, "ci_nr")
        self._structure = search.workspace.lu.structure
        others = [control for control in options.controls if not isinstance(control, QLimits)]
        self._has_limits = len(others) < len(options.controls)
        self._unlimited = replace(options, controls=others)
        # Making an attempt refuses what is wrong in every row; solving it may fail in this one.
        base = search.attempt(self._unlimited, search.start("estimate"))
        with suppress(CaseError):
            base = search.solve(self._unlimited)
        self._has_base = base.converged and not base.low_voltage
        self._start = base.state.voltage if self._has_base else search.start("estimate")[1]
        one_slack = np.count_nonzero(network.equations.kind == SLACK) == 1
        self._fits_lanes = not network.devices and (one_slack or base.border is None)
        self._shares = np.empty(0)
        if self._fits_lanes and base.border:
            _, buses, effect = base.border.loops[0].derivatives().effect
            self._shares = sum_at(buses, -effect.real, len(self._start))

    def _new_chunk(self, count: int, voltage: Complexes | None) -> tuple[Chunk, Workspace]:
        if voltage is None:
            voltage = np.empty((count, len(self._start)), np.complex128)
        chunk = Chunk(voltage, np.full(count, SOLVED, np.uint8), {})
        return chunk, Workspace(self.network.wiring.pattern, self._structure)

    def series(self, inputs: Inputs, values: Floats, voltage: Complexes | None = None) -> Chunk:
        """Solve for each row of values, into `voltage` if it is given."""
        network, (chunk, workspace) = self.network, self._new_chunk(len(values), voltage)
        allowed = inputs.allowed(network, values)
        rows = Rows(allowed, np.empty(0, np.int64), chunk.voltage, np.zeros(len(values), bool))
        if self._fits_lanes:
            entries = inputs.entries(network)
            # Load counts double, so that generation which follows it does not cancel it.
            weight = (
                np.where(entries.weight < 0, -2, 1) * entries.weight * (entries.quantity < V_SET)
            )
            level = np.einsum("ij,j->i", allowed, sum_at(entries.column, weight, values.shape[1]))
            queue = np.argsort(level, kind="stable")
            search = StartSearch(inputs.network_at(network, values[queue[0]]), "ci_nr", workspace)
            first = search.attempt(
                replace(self._unlimited, tolerance=1e-3), search.start(self._start)
            ).run()
            empty = np.zeros(values.shape[1])
            empty[values.shape[1] - len(inputs.gen_v) :] = 1.0
            chord = Chord(
                network.changed(**inputs.changes(network, empty)),
                workspace,
                self._options.tolerance,
                self._shares,
            )
            chord.vary(entries)
            chord.solve(rows, queue, first.state.voltage if first.converged else self._start)
        self._finish(chunk, rows, workspace, lambda row: inputs.network_at(network, values[row]))
        return chunk

    def contingencies(self, outages: Sequence[Outage], voltage: Complexes | None = None) -> Chunk:
        network, (chunk, workspace) = self.network, self._new_chunk(len(outages), voltage)
        branch = np.array(
            [o.branches[0] if len(o.branches) == 1 and not o.gens else -1 for o in outages]
        )
        rows = Rows(np.empty((0, 0)), branch, chunk.voltage, np.zeros(len(outages), bool))
        queue = np.flatnonzero(branch >= 0)
        ends = network.branches.from_bus[branch[queue]], network.branches.to_bus[branch[queue]]
        queue = queue[ends[0] != ends[1]]
        if len(queue) and self._has_base and self._fits_lanes:
            flows = np.abs(State(network, self._start).flows(branch[queue])[0])
            chord = Chord(network, workspace, self._options.tolerance, self._shares)
            chord.allow_outages()
            chord.solve(rows, queue[np.argsort(flows, kind="stable")], self._start)
        self._finish(chunk, rows, workspace, lambda row: without(network, outages[row]))
        return chunk

    def _finish(
        self, chunk: Chunk, rows: Rows, workspace: Workspace, network_of: Callable[[int], Network]
    ) -> None:
        """Full Newton on the unsolved rows; with Q limits on all, from the lanes' solutions."""
        for row in np.flatnonzero(~rows.solved | self._has_limits).tolist():
            network = network_of(row)
            if not (network.island >= 0).any():
                chunk.voltage[row], chunk.status[row] = np.nan, NO_SLACK
                continue
            start = chunk.voltage[row] if rows.solved[row] else self._start
            options = replace(self._options, start=start, retry=True)
            try:
                attempt = StartSearch(network, "ci_nr", workspace).solve(options)
            except CaseError:  # Such as a device that this row leaves without effect.
                chunk.voltage[row], chunk.status[row] = np.nan, NO_SOLUTION
                continue
            if not attempt.converged or attempt.low_voltage:
                chunk.voltage[row] = np.nan
                chunk.status[row] = LOW_VOLTAGE if attempt.converged else NO_SOLUTION
                continue
            chunk.voltage[row] = np.where(network.island >= 0, attempt.state.voltage, np.nan)
            if (ports := attempt.state.two_ports) is not network.two_ports:
                changed = np.flatnonzero((ports != network.two_ports).any(axis=1))
                chunk.devices[row] = changed, ports[changed]


def without(network: Network, outage: Outage) -> Network:
    """The network with these elements out of service."""
    changes = {}
    for table, rows in outage._asdict().items():
        if rows:
            in_service = getattr(network, table).in_service.copy()
            in_service[list(rows)] = False
            changes[table] = {"in_service": in_service}
    if outage.gens and not network.matpower_rules:
        gens, kind = network.gens, network.buses.kind
        still_slack = np.zeros(len(kind), bool)
        still_slack[gens.bus[changes["gens"]["in_service"] & (gens.slack_share > 0)]] = True
        changes["buses"] = {"kind": np.where((kind == SLACK) & ~still_slack, PV, kind)}
    return network.changed(**changes)
