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
from ciflow.solving.no_load import raise_from_no_load
from ciflow.solving.options import Options
from ciflow.solving.starts import at_set_points, named_start, pandapowers_start
from ciflow.sparse.workspace import Workspace

Start = tuple[str, Complexes]

# Stored voltages this close to a solution need no rival.
_CLOSE_MISMATCH = 0.1
_OFF_SET_POINT = 1e-4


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
                return attempt
            attempts.append(attempt)
            if attempt.obstacle:
                break
        best = max(attempts, key=lambda attempt: (attempt.converged, attempt.rounds))
        if not best.converged and best.border and not best.obstacle:
            last = self.attempt(options, best.origin).run_without_ineffective()
            if last.is_operating_point():
                return last
        return best

    def attempt(self, options: Options, start: Start, damped: bool = False) -> StartAttempt:
        return StartAttempt(self.network, self.algorithm, self.workspace, options, start, damped)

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
            tried = {}
            for name, voltage in self.ranked_starts():
                tried[name] = voltage
                if name != asked:
                    yield self.attempt(options, (name, voltage))
            if self.algorithm.formulation is not None:
                yield from self._last_resorts(options, tried["estimate"], failed)

    def _last_resorts(
        self, options: Options, estimate: Complexes, failed: list[StartAttempt]
    ) -> Iterator[StartAttempt]:
        # After a solved round, it is not the start that failed.
        is_start_in_doubt = not any(attempt.rounds and not attempt.converged for attempt in failed)
        if is_start_in_doubt:
            attempt = self.attempt(options, ("dc", pandapowers_start(self.network, self.workspace)))
            attempt.stopping = attempt.stopping._replace(
                patience=max(attempt.stopping.patience, 10.0)
            )
            yield attempt
        yield self.attempt(options, ("estimate", estimate), damped=True)
        if attempt_at_limits := self._at_stored_limits(options):
            yield attempt_at_limits
        if is_start_in_doubt and options.max_iterations is None:
            share, voltage = raise_from_no_load(self.network, self.algorithm, self.workspace)
            if share == 1:
                yield self.attempt(options, ("continuation", voltage))

    def _at_stored_limits(self, options: Options) -> StartAttempt | None:
        """A grid may have no solution until the units that cannot hold their voltage let go.

        Stored voltages that are off their set-points show which those were.
        """
        if not ((limits := limits_among(options.controls)) and limits.release):
            return None
        attempt = self.attempt(options, self.start("stored"))
        assert attempt.q_limits is not None
        state = attempt.state
        limit_state = attempt.q_limits.limit_state
        stored = self.network.buses.vm
        lack = np.where(limit_state.has_limits & (state.kind == PV), state.v_set - stored, 0.0)
        has_limit = np.isfinite(np.where(lack > 0, limit_state.high, limit_state.low))
        side = np.where(has_limit & (np.abs(lack) > _OFF_SET_POINT), np.sign(lack), 0)
        if not side.any():
            return None
        attempt.q_limits.hold(side)
        state.voltage[side != 0] *= (stored / state.v_set)[side != 0]
        return attempt

    def ranked_starts(self) -> Iterator[Start]:
        """The stored voltages and the estimate, the better first, each made only when needed."""
        angles = self.network.buses.va[self.network.equations.kind <= PV]
        if not len(angles) or (angles == angles[0]).all():
            # Equal angles are a placeholder, not the memory of a solution.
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
