"""The engine of balanced grids."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.api.engines.shortcut import Shortcut
from ciflow.adapters.lists.entries import find_outage
from ciflow.adapters.profiles.given import Given, gather
from ciflow.adapters.profiles.injections import Injections
from ciflow.adapters.profiles.steps import Steps
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.result import KeptAttempt, Result
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Complexes, Ints
from ciflow.diagnosis.failure import diagnose
from ciflow.errors import CaseError, ConvergenceError, warn
from ciflow.grid.network import Network
from ciflow.grid.new_slacks import candidates, with_new_slacks
from ciflow.grid.origin import Cells
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.cautions import (
    warn_of_dead_islands,
    warn_of_low_voltage,
    warn_of_units_past_limits,
    warn_of_unshared_slack,
)
from ciflow.solving.options import Options, all_controls
from ciflow.solving.search import StartSearch
from ciflow.sparse.workspace import Orderings
from ciflow.studies.batches.batch import Batch
from ciflow.studies.batches.tap_series import TapSeries
from ciflow.studies.limits import NetworkLimits
from ciflow.studies.margins.new_units import with_new_units
from ciflow.studies.options import StudyOptions
from ciflow.studies.repeat import can_repeat
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.description import NO_INPUTS, Inputs
from ciflow.studies.rows.outages import solve_with_what_is_left
from ciflow.studies.rows.variants import Variants, cells_of, outage_on, values_under
from ciflow.studies.study import Study

# A loop has a few kinds of call. Each shortcut holds some arrays of the grid's size.
_MOST_SHORTCUTS = 8


class BalancedEngine:
    batch_result: type[BatchResult] = BatchResult

    def __init__(self, network: Network, algorithm: str, new_units: Ints | None = None) -> None:
        fitted = None if new_units is None else partial(with_new_units, bus_rows=new_units)
        self._make_variants = partial(Variants, network, fitted=fitted)
        self._variants: dict[bool | str, Variants[Network]] = {False: self._make_variants()}
        network = self._variants[False].grid
        self._network, self._search = network, StartSearch(network, algorithm)
        self._last: Complexes | None = None
        self._shortcuts: dict[object, Shortcut] = {}
        warn_of_dead_islands(network)

    def _variants_for(self, new_slack: bool | str) -> Variants[Network]:
        if new_slack not in self._variants:
            self._variants[new_slack] = self._make_variants(new_slack)
        return self._variants[new_slack]

    @cached_property
    def _orderings(self) -> Orderings:
        return Orderings(self._search.workspace)

    def _with_new_slack(self, asked: StudyOptions) -> StudyOptions:
        is_implied = self._network.origin.chooses_slacks and not asked.new_slack
        return replace(asked, new_slack="auto") if is_implied else asked

    def study(self, asked: StudyOptions) -> Study:
        asked = self._with_new_slack(asked)
        options = Options(tolerance=asked.tolerance, controls=self._controls(asked))
        batch = Batch(self._search, options, asked.new_slack)
        solver = TapSeries(batch) if batch.carries_settings and asked.carries_taps else batch
        return Study(self._variants_for(asked.new_slack), solver, asked)

    def injections(self, asked: StudyOptions) -> Injections:
        return Injections(self._network)

    def own_steps(self) -> None:
        return None

    def solve(self, asked: StudyOptions, profiles: Mapping[str, Any], outage: Any) -> Result:
        start, key, had_solved = asked.start, None, self._last is not None
        if (ratings := asked.ratings) is not None:
            NetworkLimits(self._network, ratings)  # Ratings that the source lacks are refused now.
        name = start if isinstance(start, str) else None
        is_plain = asked.distributed_slack is False and asked.acceleration == 1
        if is_plain and outage is None and not (asked.controls or asked.keep_iterates):
            limit, q_limits = asked.max_iterations, (asked.q_limits, asked.release_q_limits)
            key = (name, asked.tolerance, limit, type(limit), q_limits, *profiles)
        if shortcut := self._shortcuts.get(key):
            voltage = self._last if name else engine_voltage(self._network, start)
            if rerun := shortcut(voltage, profiles):
                self._last = rerun.voltage
                return Result(rerun, ratings)
        given = gather(profiles) if profiles else []
        row = self.row(asked, outage, given) if given or outage is not None else None
        options = self.options(asked, row.network if row else self._network)
        attempt = self.solve_row(row, options) if row else solution(self._search, options)
        if key and had_solved and not (row and row.cells):  # Only a second solve shows a loop.
            self._prepare_shortcut(key, options, row.inputs if row else NO_INPUTS, profiles, name)
        self._remember(attempt)
        if ratings is None and outage is not None:
            ratings = self._network.origin.outage_ratings
        result = Result(KeptAttempt(attempt), ratings)
        if name == "last" and result.start == "given":
            result.start = name
        return result

    def _controls(self, asked: StudyOptions) -> tuple[Control, ...]:
        return all_controls(
            self._network,
            asked.controls,
            q_limits=asked.q_limits,
            release_q_limits=asked.release_q_limits,
            distributed_slack=asked.distributed_slack,
        )

    def options(self, asked: StudyOptions, network: Network) -> Options:
        """For the grid, or for a variant that may number its buses otherwise."""
        if asked.acceleration != 1 and (name := self._search.algorithm.name) != "gauss_seidel":
            raise ValueError(f"acceleration is for gauss_seidel, not {name}")
        start = (
            asked.start if isinstance(asked.start, str) else engine_voltage(network, asked.start)
        )
        if is_last := isinstance(start, str) and start == "last":
            start = (
                "auto" if self._last is None else _renumbered(self._last, self._network, network)
            )
        return Options(
            start=start,
            tolerance=asked.tolerance,
            max_iterations=asked.max_iterations,
            controls=self._controls(asked),
            acceleration=asked.acceleration,
            keep_iterates=asked.keep_iterates,
            retry=is_last,
        )

    def row(self, asked: StudyOptions, entry: Any, given: Sequence[Given] = ()) -> "OneRow":
        """The grid with an outage, and with the values of one step."""
        asked = self._with_new_slack(asked)
        variants = self._variants_for(asked.new_slack)
        steps = Steps(self.injections(asked), variants, list(given), count=1, one_step=True)
        steps.check()
        label, outage = find_outage(self._network, entry)
        grid = variants.with_cells(cells := (*steps.cells(0), *cells_of(outage)))
        inputs = steps.inputs_on(grid)
        values = values_under(outage, grid, inputs, steps.values(slice(0, 1)))[0]
        network = Applier(grid, inputs).network_at(values, outage_on(grid, self._network, outage))
        if asked.new_slack:
            network = with_new_slacks(network, candidates(self._network), asked.new_slack)
        if not network.supplied.any():
            raise CaseError(f"without {label}, no slack is left")
        if len(network.unsupplied) > len(self._network.unsupplied):
            warn_of_dead_islands(network)
        return OneRow(network=network, inputs=inputs, cells=cells, has_outage=entry is not None)

    def search_of(self, row: "OneRow") -> StartSearch:
        workspace = self._search.workspace
        if row.network.wiring is not self._network.wiring:
            workspace = self._orderings.new_workspace(row.network.wiring.pattern)
        return StartSearch(row.network, self._search.algorithm.name, workspace)

    def solve_row(self, row: "OneRow", options: Options) -> StartAttempt:
        search = self.search_of(row)
        if not (row.has_outage or row.cells):
            return solution(search, options)
        if options.controls:  # What is wrong with them in the whole grid is an error.
            self._search.attempt(options, self._search.start("flat"))
        return believed(solve_with_what_is_left(search, options))

    def _remember(self, attempt: StartAttempt) -> None:
        """A bus that is not supplied keeps its voltage from before."""
        if not attempt.low_voltage:
            network, voltage = attempt.state.network, attempt.state.voltage
            if network.wiring is not self._network.wiring:
                voltage = _renumbered(
                    np.where(network.supplied, voltage, np.nan), network, self._network
                )
            elif not network.is_whole and self._last is not None:
                voltage = np.where(network.supplied, voltage, self._last)
            self._last = voltage

    def _prepare_shortcut(
        self,
        key: tuple[object, ...],
        options: Options,
        inputs: Inputs,
        profiles: Mapping[str, Any],
        start: str | None,
    ) -> None:
        is_moved = profiles and start in ("estimate", "dc")  # These change with the values.
        if key in self._shortcuts or is_moved or not can_repeat(self._search, options, inputs):
            return
        if len(self._shortcuts) == _MOST_SHORTCUTS:
            del self._shortcuts[next(iter(self._shortcuts))]
        self._shortcuts[key] = Shortcut(self._search, options, inputs, profiles, start)


class OneRow(NamedTuple):
    network: Network
    inputs: Inputs
    cells: tuple[Cells, ...]  # With which the source was read anew.
    has_outage: bool


def _renumbered(voltage: Complexes, network: Network, other: Network) -> Complexes:
    if other.wiring is network.wiring:
        return voltage
    return engine_voltage(other, network.labels.bus.gather(voltage, np.nan))


def solution(search: StartSearch, options: Options) -> StartAttempt:
    """Solve, or raise a ConvergenceError."""
    return believed(search.solve(options))


def believed(attempt: StartAttempt) -> StartAttempt:
    if not attempt.converged:
        raise ConvergenceError(partial(diagnose, attempt))
    warn_of_low_voltage(attempt)
    warn_of_units_past_limits(attempt)
    warn_of_unshared_slack(attempt)
    for idle in attempt.options.idle:
        warn(f"{idle.reason}, so it is idle")
    return attempt


def engine_voltage(network: Network, voltage: ArrayLike) -> Complexes:
    """From the source's buses to the engine's. One that it has no row for copies a neighbour."""
    given, position = np.array(voltage, np.complex128), network.labels.bus.position
    if given.shape != position.shape:
        raise CaseError(
            f"the voltages have shape {given.shape}; the grid has {len(position)} buses"
        )
    if network.labels.bus.is_identity(len(network.island)):
        return given
    result = np.full(len(network.island), np.nan, np.complex128)
    result[position[position >= 0]] = given[position >= 0]
    branches, live = network.branches, network.live_branches
    turn = branches.ratio * np.exp(1j * branches.shift)
    for near, far, factor in (
        (branches.from_bus, branches.to_bus, 1 / turn),
        (branches.to_bus, branches.from_bus, turn),
    ):
        unset = live & np.isnan(result[far])
        result[far[unset]] = result[near[unset]] * factor[unset]
    return result
