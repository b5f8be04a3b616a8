"""Many rows of one network, a chunk at a time.

The SIMD lanes solve nearly all rows. Single solves take those that they leave, and those with
controls or devices that the lanes do not know.
"""

import copy
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, sum_at
from ciflow.compiled.checks import require_shape
from ciflow.controls.distributed_slack import DistributedSlack
from ciflow.controls.inverter_loop import CurveControl
from ciflow.controls.q_limits import QLimits, limits_among, under_q_limits
from ciflow.controls.remote_voltage import Regulation, RemoteVoltage
from ciflow.errors import CaseError
from ciflow.grid.admittance import terminal_powers
from ciflow.grid.network import Network
from ciflow.grid.new_slacks import candidates, with_new_slacks
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.cautions import warn_of_units_past_limits
from ciflow.solving.dispatch import Dispatch
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Orderings, Workspace
from ciflow.statuses import NO_SLACK, NO_SOLUTION
from ciflow.studies.batches.chord import Chord, as_the_lanes_have
from ciflow.studies.batches.chunk import Chunk, Controlled
from ciflow.studies.batches.reference import LaneSettings, Reference, References
from ciflow.studies.batches.scenarios import Job
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import SCALING, V_SET, Inputs, Outages, P, RowSet
from ciflow.studies.rows.input_map import InputMap, map_inputs, moves_on_curves
from ciflow.studies.rows.outages import solve_with_what_is_left

# Fewer rows of a grid are solved sooner one by one than the lanes are laid out.
_FEWEST_IN_LANES = 4
# Among rows whose loading differs by less than this share, the outages count for more.
_ALIKE = 0.02
_IN_LANES = QLimits, DistributedSlack, RemoteVoltage, CurveControl


class Batch:
    """All that a worker needs besides its rows. Chunks share nothing, so any number can run."""

    in_order = False
    least_voltages = 150_000  # In a chunk, to repay its set-up.

    def __init__(self, search: StartSearch, options: Options, new_slack: bool = False) -> None:
        self.grid, self.options, self.algorithm = search.network, options, search.algorithm.name
        self.q_limited = limits_among(options.controls) is not None
        self.orderings = Orderings(search.workspace)
        self._references = references = References(self.grid, options)
        self._prepared: _Prepared | None = None
        self._stand_ins = candidates(self.grid) if new_slack else np.empty(0, np.int64)
        search = references.search(self.grid, self.algorithm, search.workspace)
        # Making an attempt refuses what is wrong in every row; solving it may fail in this one.
        base = search.attempt(references.options, search.start("estimate"))
        self.start: Complexes | None = base.state.voltage
        self.carries_settings = bool(base.carried())
        self._own: Reference | None = None
        with suppress(CaseError):
            base = search.solve(references.options)
        if base.converged and not base.low_voltage:
            warn_of_units_past_limits(base)
            self.start = base.state.voltage
            self._own = references.of(base) if self._lanes_know_all() else None

    def _lanes_know_all(self) -> bool:
        """Whether they can do all that the controls and the grid's devices do."""
        return all(
            isinstance(each, _IN_LANES) for each in (*self.options.controls, *self.grid.devices)
        )

    @property
    def width(self) -> int:
        return len(self.grid.island)

    def on(self, grid: Network) -> "Batch":
        """For a variant of the network. Wiring that has been seen is not ordered again."""
        other = copy.copy(self)
        other.grid, other._own, other._prepared = grid, None, None
        is_alike = grid.wiring is self.grid.wiring and (grid.supplied <= self.grid.supplied).all()
        other.start = self.start if is_alike else None
        return other

    def new_workspace(self) -> Workspace:
        return self.orderings.new_workspace(self.grid.wiring.pattern)

    def new_chunk(self, count: int) -> Chunk:
        return Chunk.of((count, self.width), Dispatch.blank(self.grid, count))

    def solve(self, rows: RowSet[Inputs], chunk: Chunk) -> None:
        require_shape("the room for the voltages", chunk.voltage, (len(rows), self.width))
        workspace, solved = self.new_workspace(), np.zeros(len(rows), bool)
        if self._fits_lanes(rows):
            self._solve_in_lanes(rows, workspace, chunk, solved)
        self._finish(rows, workspace, chunk, solved)

    def solve_alone(
        self, network: Network, options: Options, workspace: Workspace, chunk: Chunk, row: int
    ) -> StartAttempt | None:
        """One row by full Newton steps. None if it fails."""
        if len(self._stand_ins):
            network = with_new_slacks(network, self._stand_ins)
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

    def _fits_lanes(self, rows: RowSet[Inputs]) -> bool:
        if not self._lanes_know_all() or len(rows) < _FEWEST_IN_LANES or self.grid.new_slacks:
            return False
        return not (self.q_limited and moves_on_curves(self.grid, rows.inputs))

    def _finish(
        self, rows: RowSet[Inputs], workspace: Workspace, chunk: Chunk, solved: Bools
    ) -> None:
        options, applier = self.options_from(self.start), self._prepared_for(rows.inputs).applier
        for row in np.flatnonzero(~solved).tolist():
            network = applier.network_at(rows.values[row], rows.outage(row))
            self.solve_alone(network, options, workspace, chunk, row)

    def _solve_in_lanes(
        self, rows: RowSet[Inputs], workspace: Workspace, chunk: Chunk, solved: Bools
    ) -> None:
        prepared = self._prepared_for(rows.inputs)
        level = prepared.level(rows.values)
        if (reference := self._reference_for(rows, level, workspace)) is None:
            return
        network, mapping = prepared.for_lanes(reference.regulation)
        if network.wiring is not self.grid.wiring:
            workspace = self.orderings.new_workspace(network.wiring.pattern)
        job = prepared.job(rows, reference, chunk, solved)
        queue, follows = _queue(network, job.outages, level, reference.voltage)
        Chord(network, mapping, job, workspace, self.options, reference, follows).solve(queue)
        if len(self._stand_ins):
            at_stand_ins = chunk.voltage.real[:, network.gens.bus[self._stand_ins]]
            solved &= ~np.isnan(at_stand_ins).any(axis=1)
        self._note_settings(rows, job, chunk, reference)

    def _reference_for(
        self, rows: RowSet[Inputs], level: Floats, workspace: Workspace
    ) -> Reference | None:
        if self._own and abs(level.min()) <= _ALIKE:
            return self._own
        first = self._prepared_for(rows.inputs).applier.network_at(rows.values[level.argmin()])
        return self._references.rough(first, workspace, self.start) or self._own

    def _note_settings(
        self, rows: RowSet[Inputs], job: Job, chunk: Chunk, reference: Reference
    ) -> None:
        for row in np.flatnonzero(job.solved).tolist() if reference.settings else ():
            settings = LaneSettings(
                reference=reference,
                base_mva=self.grid.base_mva,
                voltage=chunk.voltage[row],
                power=job.dispatch.power[row],
                at_limit=job.dispatch.at_limit[row],
                gens_out=rows.outage(row).gens,
                stated=job.stated[row],
            )
            chunk.controlled[row] = Controlled(
                settings,
                live_converters=self.grid.live_converters,
                inverters=reference.curves.units if reference.curves else None,
            )

    def _prepared_for(self, inputs: Inputs) -> "_Prepared":
        """A study's chunks all have the same inputs."""
        prepared = self._prepared
        if prepared is None or prepared.applier.inputs is not inputs:
            prepared = self._prepared = _Prepared(self.grid, inputs, self.q_limited)
        return prepared


class _Prepared:
    """What follows from a grid and its inputs, whatever the values."""

    def __init__(self, grid: Network, inputs: Inputs, q_limited: bool) -> None:
        self.applier, self._q_limited = Applier(grid, inputs), q_limited
        self._for_lanes: tuple[bytes, Network, InputMap] | None = None

    def for_lanes(self, regulation: Regulation) -> tuple[Network, InputMap]:
        if not len(regulation.gens):
            return self.as_solved, self.mapping
        known, key = self._for_lanes, regulation.gens.tobytes()
        if known is None or known[0] != key:
            network = as_the_lanes_have(self.as_solved, regulation)
            mapping = map_inputs(network, self.applier.inputs, self._q_limited)
            known = self._for_lanes = key, network, mapping
        return known[1], known[2]

    @cached_property
    def as_solved(self) -> Network:
        return under_q_limits(self.applier.network) if self._q_limited else self.applier.network

    @cached_property
    def mapping(self) -> InputMap:
        return map_inputs(self.as_solved, self.applier.inputs, self._q_limited)

    @cached_property
    def _weight(self) -> Floats:
        """Load counts double, so that generation which follows it does not cancel it."""
        inputs, mapping = self.applier.inputs, self.mapping
        other = np.nan_to_num(mapping.stated[:, [SCALING, SCALING, V_SET, P]])
        weight = other * mapping.scale * [1, 1, 0, 1]
        weight[: mapping.demands] *= np.where(
            mapping.stated[: mapping.demands, SCALING, None] < 0, -1, 2
        )
        return sum_at(
            mapping.column[mapping.column >= 0], weight[mapping.column >= 0], inputs.width
        )

    @cached_property
    def _own_level(self) -> float:
        mapping, given = self.mapping, self.mapping.column >= 0
        own = np.nan_to_num(mapping.stated[given] / mapping.scale[given])
        return float(np.sum(self._weight[mapping.column[given]] * own))

    def level(self, values: Floats) -> Floats:
        """How far each row's loading is from the grid's own, as a share of the highest.

        The sign is such that the rows begin near the grid's own.
        """
        level: Floats = np.einsum("ij,j->i", values, self._weight)
        highest = max(float(np.abs(level).max()), abs(self._own_level), 1e-300)
        level = (level - self._own_level) / highest
        return level if abs(level.min()) < abs(level.max()) else -level

    def job(self, rows: RowSet[Inputs], reference: Reference, chunk: Chunk, solved: Bools) -> Job:
        assert chunk.dispatch is not None
        network, stated = self.as_solved, np.empty((len(rows), 0), np.complex128)
        if len(demands := reference.inverters.demand):
            applier = Applier(network, rows.inputs, self._q_limited)
            stated = 0.0 - applier.demand_power(rows.values).take(demands, axis=1)
        return Job(
            values=rows.values,
            stated=stated,
            outages=rows.packed_outages(len(network.two_ports), len(network.gens.bus)),
            voltage=chunk.voltage,
            dispatch=chunk.dispatch,
            solved=solved,
        )


def _queue(
    network: Network, outages: Outages, level: Floats, voltage: Complexes
) -> tuple[Ints, bool]:
    """An order that keeps like rows together, and whether they then change little by little."""
    if not len(outages.branches) + len(outages.gens):
        return np.argsort(level, kind="stable"), True
    level = np.floor((level - level.min()) / _ALIKE)
    # Outages that lose about the same power take about as many steps.
    lost = _lost_power(network, outages, voltage)
    return np.lexsort((np.where(level % 2, -lost, lost), level)), bool(level.any())


def _lost_power(network: Network, outages: Outages, voltage: Complexes) -> Floats:
    branches = outages.branches
    flows = terminal_powers(network.branches, branches, network.two_ports[branches], voltage[None])
    by_branches = np.append(0, np.cumsum(np.abs(flows[0, 0])))[outages.branch_ptr]
    by_gens = np.append(0, np.cumsum(np.abs(network.gens.power[outages.gens])))[outages.gen_ptr]
    return np.diff(by_branches + by_gens)
