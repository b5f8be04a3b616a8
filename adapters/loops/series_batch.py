"""The steps of a time series between its first and its last, as studies."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.loops.cells import (
    CellProfiles,
    NetValues,
    as_frames,
    at_steps,
    overwritten,
    widen_columns,
)
from ciflow.adapters.loops.continuous_taps import ContinuousTaps
from ciflow.adapters.loops.controller_groups import ControllerGroups
from ciflow.adapters.loops.controller_rounds import ControllerRounds
from ciflow.adapters.loops.fallback import NoBatch, describe, save_or_fall_back
from ciflow.adapters.loops.logged_tables import LoggedTables
from ciflow.adapters.loops.net_studies import SolvedNet, collapsed_rows, result_arrays
from ciflow.adapters.loops.writer_log import WriterLog
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.profiles.given import Given
from ciflow.adapters.profiles.steps import Steps
from ciflow.compiled.arrays import Bools, Floats
from ciflow.errors import CaseError, held_warnings
from ciflow.studies.rows.description import NO_OUTAGE
from ciflow.studies.scenarios import spans_of


class SeriesSetup(NamedTuple):
    """What a batch takes from the arguments of `run_timeseries`, before any step is solved."""

    steps: list[Any]
    groups: ControllerGroups
    profiles: CellProfiles
    max_iter: int
    workers: Any
    log_failure: Callable[[Any], None] | None  # None if pandapower must run a step that fails.


class _SolvedSteps(NamedTuple):
    is_decided: Bools
    has_collapsed: Bools
    logged: list[Floats]
    controlled: Floats | None
    vm_pu: Any = None  # Of res_bus, where it is asked for.


class SeriesBatch:
    """Solves and logs steps in chunks, with the options of the net's last solve."""

    def __init__(
        self, net: Net, setup: SeriesSetup, log: WriterLog, advance: Callable[[int], None]
    ) -> None:
        self._net, self._setup, self._log, self._advance = net, setup, log, advance
        solved, groups = SolvedNet(net), setup.groups
        if groups.closed_loop:
            _refuse_other_controls(solved, groups)
        # Two solves of one step differ by what their mismatches leave, in any logged unit.
        self._within = max(1e-4, 1e3 * solved.options["tolerance_mva"])
        self._tables = LoggedTables(net, solved, log.variables)
        self._continuous = (
            ContinuousTaps(net, solved, groups.continuous) if groups.continuous else None
        )
        taps = self._continuous.controls if self._continuous else ()
        self._source = solved.study(setup.workers, taps)
        self._rounds = None
        if any(groups.in_rounds):
            self._rounds = ControllerRounds(
                net, groups.in_rounds, self._source.study, setup.max_iter
            )
        steps = self._steps(setup.profiles.at(slice(0, 1)), 1)
        if steps.varies_grid and not solved.options["check_connectivity"]:
            raise NoBatch("check_connectivity is off, and the profiles change the grid")

    def trial(self, at: int) -> _SolvedSteps | None:
        """Solve the net's next step without logging it. None unless it has a solution."""
        cell_values, final = self._setup.profiles.at(slice(at, at + 1)), None
        if rounds := self._rounds:
            steps = self._steps(overwritten(rounds.der_placeholders(1), cell_values), 1)
            with held_warnings():
                final = rounds.run_steps(steps, slice(0, 1), [self._setup.steps[at]], cell_values)
            if not len(final):
                return None
            cell_values = overwritten(cell_values, rounds.cell_values(final))
        solved = self._solve(cell_values, 1, final, with_voltages=self._continuous is not None)
        return solved if solved.is_decided[0] and not solved.has_collapsed[0] else None

    def check(self, at: int, trial: _SolvedSteps) -> bool:
        """Raise NoBatch if the step that pandapower has just run differs. False if it failed."""
        if not self._log.is_logged(at):
            return False
        if self._continuous:  # Both ways end anywhere within the controllers' tolerances.
            vm_pu, within = self._net["res_bus"]["vm_pu"], self._continuous.voltage_tolerance
            is_same = np.allclose(trial.vm_pu, vm_pu, rtol=0, atol=within, equal_nan=True)
            name = None if is_same else "res_bus.vm_pu"
        else:
            name = self._log.first_difference(at, [rows[0] for rows in trial.logged], self._within)
        if name:
            step = self._setup.steps[at]
            raise NoBatch(f"at step {step}, pandapower's loop gives another {name} than a batch")
        return True

    def steps_left(self, start: int, stop: int) -> Iterator[int]:
        """Log these steps in order, and yield each that the caller must give to pandapower."""
        for span in spans_of(stop, self._source.rows_at_a_time, start):
            cell_values = self._setup.profiles.at(span)
            widen_columns(self._net, cell_values)
            first, count = span.start, span.stop - span.start
            if self._rounds:
                yield from self._solve_in_rounds(self._rounds, first, count, cell_values)
            else:
                yield from self._save(first, self._solve(cell_values, count, None))

    def _solve_in_rounds(
        self, rounds: ControllerRounds, first: int, count: int, cell_values: NetValues
    ) -> Iterator[int]:
        steps, at = self._steps(overwritten(rounds.der_placeholders(count), cell_values), count), 0
        while at < count:
            labels = self._setup.steps[first + at : first + count]
            with held_warnings():
                final = rounds.run_steps(steps, slice(at, count), labels, cell_values)
            span = slice(at, at + len(final))
            if len(final):
                with_final = overwritten(at_steps(cell_values, span), rounds.cell_values(final))
                yield from self._save(first + at, self._solve(with_final, len(final), final))
            if span.stop < count:
                yield first + span.stop
            at = span.stop + 1

    def _solve(
        self, cell_values: NetValues, count: int, controlled: Any, with_voltages: bool = False
    ) -> _SolvedSteps:
        cell_values, is_usable = _without_gaps(cell_values, count)
        try:
            # runpp gives the same warnings at the steps that it solves.
            with held_warnings():
                given = self._given(cell_values)
                result = self._source.series(given, None if given else [NO_OUTAGE] * count).whole()
                has_collapsed = collapsed_rows(result) & (self._setup.log_failure is not None)
                is_decided = is_usable & (result.converged | has_collapsed)
                if self._continuous:
                    controlled = self._continuous.positions(result)
                    is_decided &= np.isfinite(controlled).all(axis=1)
                    cell_values |= self._continuous.cells.cell_values(controlled)
                logged = self._tables.values(result, cell_values)
                vm_pu = result_arrays(result, [("res_bus", "vm_pu")])[0] if with_voltages else None
        except CaseError:
            none = np.zeros(count, bool)
            return _SolvedSteps(is_decided=none, has_collapsed=none, logged=[], controlled=None)
        return _SolvedSteps(
            is_decided=is_decided,
            has_collapsed=has_collapsed,
            logged=logged,
            controlled=controlled,
            vm_pu=vm_pu,
        )

    def _save(self, first: int, solved: _SolvedSteps) -> Iterator[int]:
        def save(span: slice) -> int:
            rows = [values[span] for values in solved.logged]
            has_failed = solved.has_collapsed[span]
            if saved := self._log.save_rows(first + span.start, rows, has_failed):
                last = span.start + saved - 1
                for at in (first + span.start + np.flatnonzero(has_failed[:saved])).tolist():
                    assert self._setup.log_failure is not None
                    self._setup.log_failure(self._setup.steps[at])
                self._advance(saved)
                if controllers := self._rounds or self._continuous:
                    assert solved.controlled is not None
                    controllers.put_into_net(solved.controlled[last])
                self._log.dump_if_due(self._setup.steps[first + last])
            return saved

        return (first + at for at in save_or_fall_back(solved.is_decided, save))

    def _given(self, cell_values: NetValues) -> list[Given]:
        return [
            Given(name=f"{table}.{column}", table=table, column=column, values=frame)
            for (table, column), frame in as_frames(self._net, cell_values).items()
        ]

    def _steps(self, cell_values: NetValues, count: int) -> Steps:
        source = self._source
        return Steps(source.injections, source.study.variants, self._given(cell_values), count)


def _refuse_other_controls(solved: SolvedNet, groups: ControllerGroups) -> None:
    options, first = solved.options, describe(groups.closed_loop[0])
    if not solved.is_balanced:
        raise NoBatch(f"{first} reads results that runpp_3ph does not write")
    if options["controls"]:
        raise NoBatch(f"{first} acts beside ciflow's controls")
    if any(groups.in_rounds) and (options["distributed_slack"] or solved.grid.devices):
        raise NoBatch(f"{first} acts beside a distributed slack, FACTS, converters or TDPF")


def _without_gaps(cell_values: NetValues, count: int) -> tuple[NetValues, Bools]:
    """Replace each step that lacks a value by a complete one, and say which were complete.

    A study would refuse all steps, where pandapower fails only that one. A cell that is blank at
    every step is left to the study, which knows whether it is in use.
    """
    is_complete = np.ones(count, bool)
    for (_, column), each in cell_values.items():
        good = np.isfinite(each.values) & (each.values > 0 if column == "vm_pu" else True)
        if not good.all():
            is_complete &= good[:, good.any(axis=0)].all(axis=1)
    if is_complete.all():
        return dict(cell_values), is_complete
    steps = np.where(is_complete, np.arange(count), is_complete.argmax())
    return at_steps(cell_values, steps), is_complete
