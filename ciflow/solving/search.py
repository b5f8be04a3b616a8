"""Solving a network: which starts to try, and which solution to believe."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ciflow.border.idle import Idle
from ciflow.compiled.arrays import Complexes
from ciflow.controls.q_limits import limits_among
from ciflow.errors import ControlError
from ciflow.formulations.state import Point
from ciflow.grid.elements import PV, Device
from ciflow.grid.network import Network
from ciflow.methods.table import find_algorithm
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.continuing import (
    Continuation,
    is_at_a_lower_limit,
    with_release,
    without_lower_limits,
)
from ciflow.solving.options import Options
from ciflow.solving.starts import (
    at_set_points,
    named_start,
    no_load_start,
    pandapowers_start,
)
from ciflow.sparse.workspace import Workspace

Start = tuple[str, Complexes]

# Stored voltages this close to a solution need no rival.
_CLOSE_MISMATCH = 0.1


class StartSearch:
    """Tries one start after another. A `workspace` of the same pattern saves the ordering."""

    def __init__(
        self, network: Network, algorithm: str, workspace: Workspace | None = None
    ) -> None:
        self.network, self.algorithm = network, find_algorithm(algorithm)
        if workspace is None or not workspace.pattern.equals(network.wiring.pattern):
            workspace = Workspace(network.wiring.pattern)
        self.workspace = workspace

    def solve(self, options: Options) -> StartAttempt:
        """A control of the source's own that cannot work is idle, as is any after an outage."""
        while True:
            try:
                return self._search(options)
            except ControlError as error:
                is_given = any(error.control is control for control in options.controls)
                is_spare = (
                    options.after_outage if is_given else not isinstance(error.control, Device)
                )
                if not is_spare or any(error.control is each.control for each in options.idle):
                    raise
                options = replace(options, idle=(*options.idle, Idle(error.control, str(error))))

    def _search(self, options: Options) -> StartAttempt:
        """The first good solution; else a low-voltage one; else the failure that got furthest."""
        attempts: list[StartAttempt] = []
        for attempt in self._attempts(options, attempts):
            if attempt.run().is_operating_point():
                is_in_doubt = self._may_continue(options) and attempt.is_past_voltage_peak()
                return self._continued(options, attempt) if is_in_doubt else attempt
            attempts.append(attempt)
            if attempt.obstacle:
                break
        best = max(attempts, key=lambda attempt: (attempt.converged, attempt.rounds))
        if not best.converged and best.border and not best.obstacle:
            last = self.attempt(options, best.origin).run_without_ineffective()
            if last.is_operating_point():
                return last
        if best.obstacle and (singly := self._one_limit_a_round(options)):
            last = self.attempt(singly, best.origin).run()
            if last.is_operating_point():
                return last
        return self._continued(options, best) if self._may_continue(options) else best

    def _one_limit_a_round(self, options: Options) -> Options | None:
        """Where the slack holds no voltage of its own, a round can put all holders at limits.

        With release, the order of the rounds does not matter to what counts as a solution.
        """
        limits = limits_among(options.controls)
        if not (limits and limits.release and self.network.origin.chooses_slacks):
            return None
        singly = replace(limits, worst_first=True)
        return replace(options, controls=[singly if c is limits else c for c in options.controls])

    def _may_continue(self, options: Options) -> bool:
        searches = options.retry or (isinstance(options.start, str) and options.start == "auto")
        return searches and options.max_iterations is None and bool(self.algorithm.formulation)

    def _continued(self, options: Options, best: StartAttempt) -> StartAttempt:
        """The operating point that a continuation arrives at; else `best`, with the first nose."""
        for attempt in self._continuations(options, best.rounds > 0 and not best.converged):
            if attempt.is_operating_point():
                return attempt
            if np.isnan(best.solved_share):
                best.solved_share = attempt.solved_share
        return best

    def _continuations(self, options: Options, has_solved_round: bool) -> Iterator[StartAttempt]:
        """Each has run. With limits in force, one path's nose need not end all solutions."""
        limits, has_lower_limit = limits_among(options.controls), False
        for neighbour in self._neighbours(options):
            if limits and not limits.release and not has_solved_round:
                # Without release, the rounds must begin at the solution without limits.
                others = [control for control in options.controls if control is not limits]
                first = self._continue(replace(options, controls=others), neighbour)
                if has_solved_round := first.is_operating_point():
                    yield self.attempt(options, ("continuation", first.state.voltage)).run()
            yield (attempt := self._continue(options, neighbour))
            has_lower_limit |= is_at_a_lower_limit(attempt)
        if has_lower_limit:
            # Past a nose the voltages fall, until a unit leaves its lower limit and catches them.
            search = StartSearch(
                without_lower_limits(self.network), self.algorithm.name, self.workspace
            )
            first = search._continue(options, next(self._neighbours(options)))
            if first.converged:
                yield self._continue(options, first.state.voltage)

    def _continue(self, options: Options, neighbour: Complexes) -> StartAttempt:
        start = "continuation", at_set_points(self.network, neighbour.copy())
        return Continuation(self.attempt(with_release(options), start)).run(neighbour)

    def _neighbours(self, options: Options) -> Iterator[Complexes]:
        if options.neighbour is not None:
            yield options.neighbour
        yield no_load_start(self.network, self.workspace)
        if self._has_stored_solution():
            yield self.network.buses.vm * np.exp(1j * self.network.buses.va)

    def attempt(self, options: Options, start: Start) -> StartAttempt:
        return StartAttempt(self.network, self.algorithm, self.workspace, options, start)

    def start(self, start: str | Complexes) -> Start:
        if isinstance(start, str):
            return start, named_start(self.network, self.workspace, start)
        return "given", at_set_points(self.network, start.copy())

    def _attempts(self, options: Options, failed: list[StartAttempt]) -> Iterator[StartAttempt]:
        if self.algorithm.is_linear:
            yield self.attempt(options, ("flat", np.ones(len(self.network.island), np.complex128)))
            return
        asked = options.start if isinstance(options.start, str) else "given"
        if asked != "auto":
            yield self.attempt(options, self.start(options.start))
        if asked == "auto" or options.retry:
            for name, voltage in self.ranked_starts():
                if name != asked:
                    yield self.attempt(options, (name, voltage))
            # After a solved round, it is not the start that failed.
            if self.algorithm.formulation and not any(a.rounds and not a.converged for a in failed):
                start = "dc", pandapowers_start(self.network, self.workspace)
                attempt = self.attempt(options, start)
                patience = max(attempt.stopping.patience, 10.0)
                attempt.stopping = attempt.stopping._replace(patience=patience)
                yield attempt

    def _has_stored_solution(self) -> bool:
        """Equal angles are a placeholder, not the memory of a solution."""
        angles = self.network.buses.va[self.network.equations.kind <= PV]
        return bool((angles != angles[:1]).any())

    def ranked_starts(self) -> Iterator[Start]:
        """The stored voltages and the estimate, the better first, each made only when needed."""
        if not self._has_stored_solution():
            yield self.start("estimate")
            yield self.start("stored")
            return
        stored = self.start("stored")
        stored_worst, stored_error = self._distance(stored)
        if stored_worst < _CLOSE_MISMATCH:
            yield stored
            yield self.start("estimate")
            return
        estimate = self.start("estimate")
        is_better = self._distance(estimate)[1] < stored_error
        yield from (estimate, stored) if is_better else (stored, estimate)

    def _distance(self, start: Start) -> tuple[float, float]:
        """The largest mismatch, and the sum of all."""
        point = Point(self.network.equations, start[1])
        worst = point.evaluate()[0]
        return worst, float(np.abs(point.imbalance().view(np.float64)).sum())
