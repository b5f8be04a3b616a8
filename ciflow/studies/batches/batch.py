"""Many rows of one network, a chunk at a time.

The SIMD lanes solve nearly all rows. Single solves take those that they leave, and those with
controls or devices that the lanes do not model.
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ciflow.border.q_limit_rules import FAR_ABOVE_PU
from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, sum_at
from ciflow.compiled.checks import require_shape
from ciflow.controls.distributed_slack import DistributedSlack
from ciflow.controls.inverter_loop import CurveControl
from ciflow.controls.moving_limits import has_moving_limits
from ciflow.controls.q_limits import QLimits, limits_among, under_q_limits
from ciflow.controls.remote_voltage import RemoteVoltage
from ciflow.errors import CaseError
from ciflow.grid.admittance import terminal_powers
from ciflow.grid.elements import ISOLATED, SLACK
from ciflow.grid.network import Network
from ciflow.grid.new_slacks import candidates, with_new_slacks
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.cautions import warn_of_units_past_limits, warn_of_unshared_slack
from ciflow.solving.dispatch import Dispatch
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.solving.starts import no_load_start
from ciflow.sparse.workspace import Orderings, Workspace
from ciflow.statuses import NO_SLACK, NO_SOLUTION
from ciflow.studies.batches import unmodelled
from ciflow.studies.batches.base_case import BaseCase, BaseCaseSolver, LaneSettings
from ciflow.studies.batches.chord import ChordSolver, with_remote_units_as_pq
from ciflow.studies.batches.chord_state import ChunkArrays
from ciflow.studies.batches.chunk import Chunk, Controlled
from ciflow.studies.batches.hard_rows import decide_rows
from ciflow.studies.batches.row_states import RowStates, row_states
from ciflow.studies.limits import NetworkLimits
from ciflow.studies.repeat import Repeater
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import SCALING, V_SET, Inputs, Outages, P, RowSet
from ciflow.studies.rows.input_map import InputMap, map_inputs, moves_on_curves
from ciflow.studies.rows.outages import solve_with_what_is_left

# Fewer rows of a grid are solved sooner one by one than the lanes are laid out.
_FEWEST_IN_LANES = 4
# Among rows whose load levels differ by less than this, the outage decides the order.
_SAME_LEVEL = 0.02
_NONE = np.empty(0, np.int64)
_IN_LANES = QLimits, DistributedSlack, RemoteVoltage, CurveControl


class Batch:
    """All that a worker needs besides its rows. Chunks share nothing, so any number can run."""

    in_order = False
    least_voltages = 150_000  # In a chunk, to repay its set-up.

    def __init__(
        self, search: StartSearch, options: Options, new_slack: bool | str = False
    ) -> None:
        self.grid, self.options, self.algorithm = search.network, options, search.algorithm.name
        self.q_limited = limits_among(options.controls) is not None
        self.orderings = Orderings(search.workspace)
        self._base_case_solver = solver = BaseCaseSolver(self.grid, options)
        self._mapped: _MappedInputs | None = None
        self._new_slack = new_slack
        self._backup_slacks = candidates(self.grid) if new_slack else _NONE
        grid = under_q_limits(self.grid) if self.q_limited else self.grid
        search = StartSearch(grid, self.algorithm, search.workspace)
        # This raises what is wrong in all rows. The base case may fail where rows still solve.
        attempt = search.attempt(solver.options, search.start("estimate"))
        self.start: Complexes | None = attempt.state.voltage
        self.carries_settings = bool(attempt.carried())
        self._base_case: BaseCase | None = None
        self._neighbour: Complexes | None = None
        with suppress(CaseError):
            attempt = search.solve(solver.options)
        if attempt.converged and not attempt.low_voltage:
            if not self.q_limited:  # A base case may be without the limits that its rows have.
                warn_of_units_past_limits(attempt)
            warn_of_unshared_slack(attempt)
            self.start = self._neighbour = attempt.state.voltage
            self._base_case = solver.of(attempt) if self._lanes_model_all() else None

    def _lanes_model_all(self) -> bool:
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
        other.grid, other._base_case, other._mapped = grid, None, None
        is_alike = grid.wiring is self.grid.wiring and (grid.supplied <= self.grid.supplied).all()
        if not is_alike:
            other.start = other._neighbour = None
        return other

    def new_workspace(self) -> Workspace:
        return self.orderings.new_workspace(self.grid.wiring.pattern)

    def new_chunk(self, count: int) -> Chunk:
        return Chunk.of((count, self.width), Dispatch.blank(self.grid, count))

    def solve(self, rows: RowSet[Inputs], chunk: Chunk) -> None:
        require_shape("the array for the voltages", chunk.voltage, (len(rows), self.width))
        if rows.neighbours is not None and not self._is_plain():
            rows = replace(rows, neighbours=None)
        workspace, solved = self.new_workspace(), np.zeros(len(rows), bool)
        if self._fits_lanes(rows):
            self._solve_in_lanes(rows, workspace, chunk, solved)
        if not solved.all() and self._is_plain() and (self._base_case or self._fits_lanes(rows)):
            self._decide_hard_rows(rows, workspace, chunk, solved)
        self._finish(rows, workspace, chunk, solved)

    def states(
        self, grid: Network, rows: RowSet[Inputs], chunk: Chunk
    ) -> Iterator[tuple[slice, RowStates]]:
        return row_states(grid, rows, chunk, self.q_limited)

    def limits(self, ratings: str) -> NetworkLimits:
        return NetworkLimits(self.grid, ratings)

    def solve_alone(
        self, network: Network, options: Options, workspace: Workspace, chunk: Chunk, row: int
    ) -> StartAttempt | None:
        """One row by full Newton steps. None if it fails."""
        if len(self._backup_slacks):
            network = with_new_slacks(network, self._backup_slacks, self._new_slack)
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
        first = "estimate" if start is None else start
        return replace(self.options, start=first, retry=True, neighbour=self._neighbour)

    def _is_plain(self) -> bool:
        return not (self.options.controls or self.grid.devices or self.grid.new_slacks)

    def _decide_hard_rows(
        self, rows: RowSet[Inputs], workspace: Workspace, chunk: Chunk, solved: Bools
    ) -> None:
        grid, mapped = self.grid, self._map(rows.inputs)
        search = StartSearch(grid, "polar_nr", workspace)
        neighbour = no_load_start(grid, workspace) if self._neighbour is None else self._neighbour
        decide_rows(
            repeater=Repeater(search, self.options, mapped.mapping),
            neighbour=neighbour,
            backup_buses=grid.gens.bus[self._backup_slacks],
            arrays=mapped.arrays(rows, _NONE, chunk, solved),
            chunk=chunk,
        )

    def _fits_lanes(self, rows: RowSet[Inputs]) -> bool:
        if not self._lanes_model_all() or len(rows) < _FEWEST_IN_LANES or self.grid.new_slacks:
            return False
        return not (self.q_limited and moves_on_curves(self.grid, rows.inputs))

    def _finish(
        self, rows: RowSet[Inputs], workspace: Workspace, chunk: Chunk, solved: Bools
    ) -> None:
        options, applier = self.options_from(self.start), self._map(rows.inputs).applier
        for row in np.flatnonzero(~solved).tolist():
            network = applier.network_at(rows.values[row], rows.outage(row))
            self.solve_alone(network, options, workspace, chunk, row)

    def _solve_in_lanes(
        self, rows: RowSet[Inputs], workspace: Workspace, chunk: Chunk, solved: Bools
    ) -> None:
        mapped = self._map(rows.inputs)
        load_level = mapped.load_level(rows.values)
        if (base_case := self._base_case_for(rows, load_level, workspace)) is None:
            return
        network, mapping = mapped.for_lanes(base_case)
        if network.wiring is not self.grid.wiring:
            workspace = self.orderings.new_workspace(network.wiring.pattern)
        arrays = mapped.arrays(rows, base_case.inverters.demand, chunk, solved)
        queue, warm_starts = _row_order(network, arrays.outages, load_level, base_case.voltage)
        warm_starts &= rows.neighbours is None
        chord = ChordSolver(
            network, mapping, arrays, workspace, self.options, base_case, warm_starts
        )
        chord.solve(queue)
        plants = base_case.regulation
        solved &= ~(np.abs(chunk.voltage[:, plants.bus]) - plants.vm_pu > FAR_ABOVE_PU).any(axis=1)
        if len(self._backup_slacks):  # One that is cut off must become a slack, in a single solve.
            at_backups = chunk.voltage.real[:, network.gens.bus[self._backup_slacks]]
            cut = np.flatnonzero(np.isnan(at_backups).any(axis=1))
            if self._new_slack == "auto" and network.origin.chooses_slacks:
                slacks = np.flatnonzero(network.equations.kind == SLACK)
                cut = cut[np.isnan(chunk.voltage.real[cut][:, slacks]).any(axis=1)]
            elif self._new_slack == "auto":
                dead = np.isnan(chunk.voltage.real[cut]).sum(axis=1)
                cut = cut[2 * dead > np.count_nonzero(network.buses.kind != ISOLATED)]
            solved[cut] = False
        self._reject_unmodelled(mapped, base_case, arrays)
        self._store_settings(rows, arrays, chunk, base_case)

    @np.errstate(all="ignore")  # The unsolved rows hold anything.
    def _reject_unmodelled(
        self, mapped: "_MappedInputs", base_case: BaseCase, arrays: ChunkArrays
    ) -> None:
        network, gens, solved = mapped.limited_grid, self.grid.gens, arrays.solved
        for control in self.options.controls:
            if isinstance(control, DistributedSlack) and gens.slack_range is not None:
                weight = gens.slack_weight if control.weights is None else control.weights
                solved &= unmodelled.keeps_slack_ranges(
                    network=network,
                    weight=np.nan_to_num(weight),
                    scheduled=unmodelled.scheduled_p(mapped.mapping, arrays.values),
                    is_fixed=~np.isnan(mapped.fixed_p(base_case)),
                    dispatch=arrays.dispatch,
                    live=unmodelled.live_units(network, arrays),
                )
            elif isinstance(control, QLimits) and has_moving_limits(gens):
                solved &= unmodelled.keeps_moving_limits(
                    network=network,
                    control=control,
                    plants=base_case.regulation,
                    voltage=arrays.voltage,
                    dispatch=arrays.dispatch,
                    live=unmodelled.live_units(network, arrays),
                )

    def _base_case_for(
        self, rows: RowSet[Inputs], load_level: Floats, workspace: Workspace
    ) -> BaseCase | None:
        if self._base_case and (
            abs(load_level.min()) <= _SAME_LEVEL or rows.neighbours is not None
        ):
            return self._base_case
        first = self._map(rows.inputs).applier.network_at(rows.values[load_level.argmin()])
        return self._base_case_solver.approximate(first, workspace, self.start) or self._base_case

    def _store_settings(
        self, rows: RowSet[Inputs], arrays: ChunkArrays, chunk: Chunk, base_case: BaseCase
    ) -> None:
        for row in np.flatnonzero(arrays.solved).tolist() if base_case.settings else ():
            settings = LaneSettings(
                base_case=base_case,
                base_mva=self.grid.base_mva,
                voltage=chunk.voltage[row],
                power=arrays.dispatch.power[row],
                at_limit=arrays.dispatch.at_limit[row],
                gens_out=rows.outage(row).gens,
                uncontrolled=arrays.uncontrolled[row],
            )
            chunk.controlled[row] = Controlled(
                settings,
                live_converters=self.grid.live_converters,
                inverters=base_case.curves.units if base_case.curves else None,
            )

    def _map(self, inputs: Inputs) -> "_MappedInputs":
        """A study's chunks all have the same inputs."""
        mapped = self._mapped
        if mapped is None or mapped.applier.inputs is not inputs:
            mapped = self._mapped = _MappedInputs(self.grid, inputs, self.q_limited)
        return mapped


class _MappedInputs:
    """What follows from a grid and its inputs, whatever the values."""

    def __init__(self, grid: Network, inputs: Inputs, q_limited: bool) -> None:
        self.applier, self._q_limited = Applier(grid, inputs), q_limited
        self._for_lanes: tuple[bytes, Network, InputMap] | None = None

    def fixed_p(self, base_case: BaseCase) -> Floats:
        """The lanes keep a unit at the base case's end of its range, unless the rows give its P."""
        inputs, end_p = self.applier.inputs, base_case.end_p.copy()
        if self.applier.network.buses.slack_weight.any():  # The rows' check reads only units.
            end_p[:] = np.nan
        end_p[inputs.element[inputs.is_gen & (inputs.quantity != V_SET)]] = np.nan
        return end_p

    def for_lanes(self, base_case: BaseCase) -> tuple[Network, InputMap]:
        regulation, fixed_p = base_case.regulation, self.fixed_p(base_case)
        if not len(regulation.gens) and np.isnan(fixed_p).all():
            return self.limited_grid, self.mapping
        known, key = self._for_lanes, regulation.gens.tobytes() + fixed_p.tobytes()
        if known is None or known[0] != key:
            network = unmodelled.with_units_at_ends(self.limited_grid, fixed_p)
            network = with_remote_units_as_pq(network, regulation)
            mapping = map_inputs(network, self.applier.inputs, self._q_limited)
            known = self._for_lanes = key, network, mapping
        return known[1], known[2]

    @cached_property
    def limited_grid(self) -> Network:
        return under_q_limits(self.applier.network) if self._q_limited else self.applier.network

    @cached_property
    def mapping(self) -> InputMap:
        return map_inputs(self.limited_grid, self.applier.inputs, self._q_limited)

    @cached_property
    def _weight(self) -> Floats:
        """∂level/∂input, where level = 2 Σ (P + Q of loads) + Σ generation: both raise flows."""
        inputs, mapping = self.applier.inputs, self.mapping
        other = np.nan_to_num(mapping.stated[:, [SCALING, SCALING, V_SET, P]])
        weight = other * mapping.scale * [1, 1, 0, 1]
        is_generation = mapping.stated[: mapping.demands, SCALING, None] < 0
        weight[: mapping.demands] *= np.where(is_generation, -1, 2)
        given = mapping.column >= 0
        return sum_at(mapping.column[given], weight[given], inputs.width)

    @cached_property
    def _stated_level(self) -> float:
        mapping, given = self.mapping, self.mapping.column >= 0
        own = np.nan_to_num(mapping.stated[given] / mapping.scale[given])
        return float(np.sum(self._weight[mapping.column[given]] * own))

    def load_level(self, values: Floats) -> Floats:
        """How far each row's total load is from the grid's own, as a share of the highest.

        The sign is such that the rows begin near the grid's own.
        """
        load_level: Floats = np.einsum("ij,j->i", values, self._weight)
        highest = max(float(np.abs(load_level).max()), abs(self._stated_level), 1e-300)
        load_level = (load_level - self._stated_level) / highest
        return load_level if abs(load_level.min()) < abs(load_level.max()) else -load_level

    def arrays(
        self, rows: RowSet[Inputs], inverters: Ints, chunk: Chunk, solved: Bools
    ) -> ChunkArrays:
        assert chunk.dispatch is not None
        network, stated = self.limited_grid, np.empty((len(rows), 0), np.complex128)
        if len(inverters):
            applier = Applier(network, rows.inputs, self._q_limited)
            stated = 0.0 - applier.demand_power(rows.values).take(inverters, axis=1)
        return ChunkArrays(
            values=rows.values,
            uncontrolled=stated,
            outages=rows.packed_outages(len(network.two_ports), len(network.gens.bus)),
            neighbours=chunk.voltage[:0] if rows.neighbours is None else rows.neighbours,
            voltage=chunk.voltage,
            dispatch=chunk.dispatch,
            solved=solved,
        )


def _row_order(
    network: Network, outages: Outages, load_level: Floats, voltage: Complexes
) -> tuple[Ints, bool]:
    """An order that keeps like rows together, and whether they then change little by little."""
    if not len(outages.branches) + len(outages.gens):
        return np.argsort(load_level, kind="stable"), True
    load_level = np.floor((load_level - load_level.min()) / _SAME_LEVEL)
    # Outages that lose about the same power take about as many steps.
    lost = _lost_power(network, outages, voltage)
    return np.lexsort((np.where(load_level % 2, -lost, lost), load_level)), bool(load_level.any())


def _lost_power(network: Network, outages: Outages, voltage: Complexes) -> Floats:
    branches = outages.branches
    flows = terminal_powers(network.branches, branches, network.two_ports[branches], voltage[None])
    by_branches = np.append(0, np.cumsum(np.abs(flows[0, 0])))[outages.branch_ptr]
    by_gens = np.append(0, np.cumsum(np.abs(network.gens.power[outages.gens])))[outages.gen_ptr]
    return np.diff(by_branches + by_gens)
