"""One solve from one start: the method inside, the controls' checks outside."""

from functools import partial

import numpy as np

from ciflow.border.binding import start_loops
from ciflow.border.border import Border
from ciflow.border.protocol import Loop
from ciflow.compiled.arrays import Complexes
from ciflow.controls.q_limits import QLimits, under_q_limits
from ciflow.errors import Infeasible
from ciflow.formulations.state import State
from ciflow.grid.network import Network
from ciflow.methods.dc import solve_dc
from ciflow.methods.iteration import Method, Record, iterate
from ciflow.methods.newton import NewtonStep
from ciflow.methods.table import Algorithm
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
        if any(isinstance(control, QLimits) for control in options.controls):
            network = under_q_limits(network)
        self.state = State(network, voltage.copy())
        self.record = Record(iterates=[] if options.keep_iterates else None)
        self.loops, self.setting_order = start_loops(self.state, options.controls)
        bordering = [loop for loop in self.loops if len(loop.unknowns)]
        self._refuse_unsupported(bordering)
        self.border = Border(bordering, workspace) if bordering else None
        self.newton: NewtonStep | None = None
        self.converged = self.low_voltage = False
        self.rounds = 0
        self.obstacle: str | None = None  # Why the controls found no solution.

    def run(self) -> "StartAttempt":
        if self.algorithm.is_linear:
            self.converged = solve_dc(self.state, self._workspace, self.record)
            return self
        try:
            # Divergence overflows on its way; the iteration sees that in the mismatch.
            with np.errstate(all="ignore"):
                self.converged = self._run_rounds()
        except Infeasible as obstacle:
            self.obstacle = str(obstacle)
        return self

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
                loop.set_aside_ineffective(partial(self._probe, loop))
                loop.resume()
        return self.run()

    def _run_rounds(self) -> bool:
        """Every loop changes its mind only so often, so the rounds end."""
        while self.iterate():
            self.rounds += 1
            changed = any(loop.check(partial(self._probe, loop)) for loop in self.loops)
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

    def _probe(self, loop: Loop, equation: int) -> float:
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
