"""One solve from one start: the method inside, the controls' checks outside."""

from functools import partial

import numpy as np

from ciflow.border.binding import start_loops
from ciflow.border.border import Border
from ciflow.border.limit_rules import no_watch
from ciflow.border.protocol import Loop
from ciflow.compiled.arrays import Complexes
from ciflow.controls.q_limits import QLimitLoop, limits_among, under_q_limits
from ciflow.errors import Infeasible
from ciflow.formulations.state import State
from ciflow.grid.network import Network
from ciflow.methods.dc import solve_dc
from ciflow.methods.iteration import Method, Record, iterate
from ciflow.methods.newton import NewtonStep
from ciflow.methods.table import Algorithm
from ciflow.solving import one_call
from ciflow.solving.low_voltage import is_low_voltage
from ciflow.solving.options import Options
from ciflow.sparse.workspace import Workspace


class StartAttempt:
    """One start, taken to its end. After `run`: the state, its record, and whether it solves."""

    def __init__(
        self,
        network: Network,
        algorithm: Algorithm,
        workspace: Workspace,
        options: Options,
        start: tuple[str, Complexes],
        damped: bool = False,
    ) -> None:
        self.algorithm, self.options = algorithm, options
        self.limits = algorithm.limits(options.tolerance, options.max_iterations)
        self._workspace, self.damped = workspace, damped
        self.origin = self.start, voltage = start
        if limits_among(options.controls):
            network = under_q_limits(network)
        self.state = State(network, voltage.copy())
        self.record = Record(iterates=[] if options.keep_iterates else None)
        self.loops, self.setting_order = start_loops(self.state, options.controls)
        for loop, settings in zip(self.loops, options.carried, strict=False):
            if not np.isnan(settings).all():
                loop.move(np.where(np.isnan(settings), loop.unknowns, settings))
        bordering = [loop for loop in self.loops if len(loop.unknowns)]
        self._refuse_unsupported(bordering)
        self.border = Border(bordering, workspace) if bordering else None
        self.newton: NewtonStep | None = None
        self.converged = self.low_voltage = False
        self._looks_ordinary = algorithm.is_linear
        self.rounds = 0
        self.obstacle: str | None = None  # Why the controls found no solution.

    def run(self) -> "StartAttempt":
        if self.algorithm.is_linear:
            self.converged = solve_dc(self.state, self._workspace, self.record)
            return self
        try:
            outcome = self._run_compiled()
            self.converged = outcome in (one_call.SOLVED, one_call.SUSPECT)
            if outcome == one_call.UNFINISHED:
                # Divergence overflows on its way; the iteration sees that in the mismatch.
                with np.errstate(all="ignore"):
                    self.converged = self._run_rounds()
        except Infeasible as obstacle:
            self.obstacle = str(obstacle)
        return self

    def is_operating_point(self) -> bool:
        """Call it right after `run`, while the workspace still has this solution's factors."""
        if self.converged and not self._looks_ordinary:
            self.low_voltage = is_low_voltage(self.state, self.newton, self._workspace)
        return self.converged and not self.low_voltage

    def iterate(self) -> bool:
        """Solve the equations as they stand, without the controls' checks."""
        return iterate(self.state, self._method(), self.limits, self.record)

    def run_without_ineffective(self) -> "StartAttempt":
        """Solve with every control at rest, see what each can move, and go on from there."""
        for loop in self.loops:
            loop.held[:] = True
        with np.errstate(all="ignore"):
            if not self.iterate():
                return self
            for loop in self.loops:
                loop.set_aside_ineffective(partial(self.probe, loop))
                loop.resume()
        return self.run()

    def _run_compiled(self) -> int:
        """All that can be done in one call, which is nothing if Python must see each step."""
        state, record, formulation = self.state, self.record, self.algorithm.formulation
        if self.border or self.damped or formulation is None or record.iterates is not None:
            return one_call.UNFINISHED
        limits = next((loop for loop in self.loops if isinstance(loop, QLimitLoop)), None)
        settings = formulation, self.limits, one_call.NO_BANDS, self.options.timed
        call = one_call.prepare_call(state, self._workspace, *settings)
        outcome = one_call.solve_in_one_call(call, limits.watch if limits else no_watch())
        one_call.add_to_record(call.log, record)
        self.rounds += int(call.log[one_call.ROUNDS])
        self.newton = one_call.last_newton(call, state, self._workspace, formulation, record)
        self._looks_ordinary = outcome == one_call.SOLVED
        return limits.raise_unless_feasible(outcome) if limits else outcome

    def _run_rounds(self) -> bool:
        """Every loop changes its mind only so often, so the rounds end."""
        while self.iterate():
            self.rounds += 1
            changed = any(loop.check(partial(self.probe, loop)) for loop in self.loops)
            if not changed and not any(loop.settle() for loop in self.loops):
                for loop in self.loops:
                    loop.finish()
                return True
        return False

    def _method(self) -> Method:
        formulation, method = self.algorithm.formulation, self.algorithm.method
        if method is not None:
            settings = self.limits.tolerance, float(self.options.acceleration)
            return method(self.state, self._workspace, self.record, *settings)
        assert formulation is not None
        self.newton = NewtonStep(
            formulation, self.state, self._workspace, self.record, self.border, self.damped
        )
        return self.newton

    def probe(self, loop: Loop, equation: int) -> float:
        assert self.newton is not None
        assert self.border is not None
        equation += self.border.spans[self.border.loops.index(loop)].start
        return self.border.slope(equation, self.newton.response(equation=equation))

    def _refuse_unsupported(self, bordering: list[Loop]) -> None:
        refused = self.loops if self.algorithm.is_linear else bordering
        if refused and self.algorithm.formulation is None:
            raise NotImplementedError(
                f"{self.algorithm.name} cannot solve with {refused[0].name(0)}; "
                "use ci_nr or another Newton method"
            )
