"""One solve from one start: the method inside, the controls' checks outside."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ciflow.border.binding import start_loops
from ciflow.border.border import Border
from ciflow.border.idle import Idle
from ciflow.border.protocol import NO_BANDS, Bands, Control, Loop
from ciflow.border.q_limit_state import QLimitState
from ciflow.compiled.arrays import Complexes
from ciflow.controls.distributed_slack import DistributedSlackLoop
from ciflow.controls.inverter_loop import InverterLoop
from ciflow.controls.moving_limits import has_moving_limits
from ciflow.controls.q_limits import QLimitLoop, limits_among, under_q_limits
from ciflow.controls.slack_ranges import OutOfRange
from ciflow.errors import Infeasible
from ciflow.formulations.state import State
from ciflow.grid.network import Network
from ciflow.inverters.at_buses import PAST_PEAK_PU
from ciflow.methods.dc import solve_dc
from ciflow.methods.iteration import Method, Record, iterate
from ciflow.methods.newton import NewtonStep
from ciflow.methods.table import Algorithm
from ciflow.solving import one_call
from ciflow.solving.following import FollowingNewtonStep, LimitFollower
from ciflow.solving.low_voltage import is_low_voltage
from ciflow.solving.options import Options
from ciflow.sparse.workspace import Workspace
from ciflow.statuses import NO_SOLUTION, SOLVED, SUSPECT, UNFINISHED, status_of

_MOST_REVIEWS = 4


class StartAttempt:
    """One start, taken to its end. After `run`: the state, its record, and whether it solves."""

    def __init__(
        self,
        network: Network,
        algorithm: Algorithm,
        workspace: Workspace,
        options: Options,
        start: tuple[str, Complexes],
    ) -> None:
        self.algorithm, self.options = algorithm, options
        self._workspace = workspace
        self.origin = self.start, voltage = start
        is_limited = limits_among(options.controls) is not None
        self.state = State(under_q_limits(network) if is_limited else network, voltage.copy())
        self.state.q_limited = is_limited
        self.record = Record(iterates=[] if options.keep_iterates else None)
        idle = options.idle
        if algorithm.is_linear:
            idle = [Idle(x) for x in network.devices if isinstance(x, Control) and x.needs_voltages]
        self.loops, self.setting_order = start_loops(self.state, options.controls, idle)
        limits_move = is_limited and has_moving_limits(network.gens)
        self.follower = LimitFollower(self.state, self.loops) if limits_move else None
        has_kinks = limits_move or any(loop.has_kinks for loop in self.loops)
        self.stopping = algorithm.stopping(options.tolerance, options.max_iterations, has_kinks)
        if options.carried:
            self._move_to(options.carried)
        bordering = [loop for loop in self.loops if len(loop.unknowns)]
        self.q_limits = next((each for each in self.loops if isinstance(each, QLimitLoop)), None)
        self._refuse_unsupported(bordering)
        self.border = Border(bordering, workspace) if bordering else None
        self.newton: NewtonStep | None = None
        self.converged = self.low_voltage = False
        self._looks_ordinary = algorithm.is_linear
        self._can_compile = bool(algorithm.formulation) and not (
            options.keep_iterates or limits_move
        )
        self.rounds = 0
        self.solved_share = np.nan  # Of the way here, if a continuation has met a nose.
        self.obstacle: str | None = None  # Why the controls found no solution.

    def run(self) -> "StartAttempt":
        self.converged = False
        try:
            if self.algorithm.is_linear:
                self.converged = self._run_linear()
                return self
            outcome = self._run_compiled()
            self.converged = outcome in (SOLVED, SUSPECT)
            if outcome == UNFINISHED:
                # Divergence overflows on its way; the iteration sees that in the mismatch.
                with np.errstate(all="ignore"):
                    self.converged = self._run_rounds()
        except OutOfRange as obstacle:
            # The losses of a low-voltage solution say nothing of the operating point's.
            if self._looks_ordinary or not is_low_voltage(self.state, self.newton, self._workspace):
                self.obstacle = str(obstacle)
        except Infeasible as obstacle:
            self.obstacle = str(obstacle)
        return self

    def _run_linear(self) -> bool:
        solved = solve_dc(self.state, self._workspace, self.record)
        if not (solved and self.border):
            return solved
        # A distributed slack. Without losses, one Newton step on the imbalance is exact.
        self.border.advance(self.border.residual())
        for loop in self.border.loops:
            loop.settle()
        return solve_dc(self.state, self._workspace, self.record)

    @property
    def status(self) -> int:
        is_decided = self.obstacle is not None or not np.isnan(self.solved_share)
        return status_of(self.converged, self.low_voltage, is_decided)

    def carried(self) -> dict[int, float]:
        """The settings that the next step of a series starts from, as in Options."""
        return {
            place: setting
            for loop, places in zip(self.loops, self.setting_order, strict=True)
            for place, setting in zip(places, loop.carried().tolist(), strict=False)
            if not np.isnan(setting)
        }

    def _move_to(self, carried: Mapping[int, float]) -> None:
        for loop, places in zip(self.loops, self.setting_order, strict=True):
            if len(loop.carried()) and not carried.keys().isdisjoint(places):
                pairs = zip(places, loop.unknowns, strict=True)
                loop.move(np.array([carried.get(place, own) for place, own in pairs]))

    def is_operating_point(self) -> bool:
        """Call it right after `run`, while the workspace still has this solution's factors."""
        if self.converged and not self._looks_ordinary:
            self.low_voltage = is_low_voltage(self.state, self.newton, self._workspace)
        return self.converged and not self.low_voltage

    def is_past_voltage_peak(self) -> bool:
        """Whether more output of the units with volt-watt curves would lower their voltages."""
        curves = next((each for each in self.loops if isinstance(each, InverterLoop)), None)
        if curves is None or not (power := curves.curtailable_power()).any():
            return False
        assert self.algorithm.formulation is not None
        grid_alone = NewtonStep(self.algorithm.formulation, self.state, self._workspace, Record())
        return bool(
            (
                grid_alone.relative_response(power.astype(np.complex128)).real[power > 0]
                < PAST_PEAK_PU
            ).any()
        )

    def iterate(self) -> bool:
        """Solve the equations as they stand, without the controls' checks."""
        method = self._method()
        if self.border and self._can_compile and self.border.rests():
            outcome = self._in_one_call(None)[0]
            if outcome != UNFINISHED:
                return outcome != NO_SOLUTION
        return iterate(self.follower or self.state, method, self.stopping, self.record)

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
        if self.border or not self._can_compile:
            return UNFINISHED
        limits = self.q_limits
        outcome, call = self._in_one_call(limits.limit_state if limits else None)
        self.rounds += int(call.log[one_call.ROUNDS]) if limits else 0
        if outcome == SUSPECT:
            self.take_factors(call)
        self._looks_ordinary = outcome == SOLVED
        return limits.raise_unless_feasible(outcome) if limits else outcome

    def prepare_call(self, bands: Bands = NO_BANDS) -> one_call.CallArguments:
        assert self.algorithm.formulation is not None
        return one_call.prepare_call(
            self.state,
            self._workspace,
            formulation=self.algorithm.formulation,
            stopping=self.stopping,
            bands=bands,
            timed=self.options.timed,
        )

    def _in_one_call(self, limit_state: QLimitState | None) -> tuple[int, one_call.CallArguments]:
        call = self.prepare_call()
        outcome = one_call.solve_in_one_call(call, limit_state)
        one_call.add_to_record(call.log, self.record)
        return outcome, call

    def take_factors(self, call: one_call.CallArguments) -> None:
        """Let `newton` be as it would after taking the call's last step."""
        newton = self.new_newton()
        if call.log[one_call.LAST_STEPS] and not self.border:
            newton.lu, self._workspace.lu.pivoting = self._workspace.lu, None

    def _run_rounds(self) -> bool:
        setters = [loop for loop in self.loops if loop.sets_the_grid]
        settings = [loop.unknowns.tolist() for loop in setters]
        solved, limits = self._settle(self.loops), self.q_limits
        # Without release, a unit would stay at a limit that only an earlier tap drove it to.
        for left in reversed(
            range(_MOST_REVIEWS if limits and not limits.limit_state.rules.release else 0)
        ):
            before, settings = settings, [loop.unknowns.tolist() for loop in setters]
            if not solved or settings == before or not self.state.at_limit.any():
                break
            at_limit = self.state.at_limit.copy()
            solved = self._find_limits_anew(setters)
            if solved and left and (at_limit != self.state.at_limit).any():
                for loop in setters:
                    loop.rearm()
                solved = self._settle(self.loops)
        for loop in self.loops if solved else ():
            loop.finish()
        return solved

    def _settle(self, loops: list[Loop]) -> bool:
        """Every loop changes its mind only so often, so the rounds end."""
        while self.iterate():
            self.rounds += 1
            changed = any(loop.check(partial(self.probe, loop)) for loop in loops)
            if not changed and not any(loop.settle() for loop in loops):
                return True
        return False

    def _find_limits_anew(self, setters: list[Loop]) -> bool:
        """Solve as if the source had these loops' present settings, and they were no controls."""
        assert self.q_limits is not None
        were_held = [loop.held for loop in setters]
        for loop in setters:
            loop.held = np.ones_like(loop.held)
        self.q_limits.free_all()
        solved = self._settle([loop for loop in self.loops if loop not in setters])
        for loop, held in zip(setters, were_held, strict=True):
            loop.held = held
        return solved

    def new_newton(self) -> NewtonStep:
        formulation = self.algorithm.formulation
        assert formulation is not None
        kind = FollowingNewtonStep if self.follower else NewtonStep
        self.newton = kind(formulation, self.state, self._workspace, self.record, self.border)
        if self.follower and isinstance(self.newton, FollowingNewtonStep):
            self.newton.follower = self.follower
        return self.newton

    def _method(self) -> Method:
        method = self.algorithm.method
        if method is not None:
            tolerance, acceleration = self.stopping.tolerance, float(self.options.acceleration)
            return method(self.state, self._workspace, self.record, tolerance, acceleration)
        return self.new_newton()

    def probe(self, loop: Loop, equation: int) -> float:
        assert self.newton is not None
        assert self.border is not None
        equation += self.border.spans[self.border.loops.index(loop)].start
        return float(self.border.changes(self.newton.response(equation=equation))[equation])

    def _refuse_unsupported(self, bordering: list[Loop]) -> None:
        refused = bordering
        if self.algorithm.is_linear:
            active = (each for each in self.loops if not each.is_idle)
            refused = [each for each in active if not isinstance(each, DistributedSlackLoop)]
        if self.algorithm.formulation is None and (refused or self.state.network.dc_buses):
            cause = "a DC grid" if self.state.network.dc_buses else refused[0].name(0)
            raise NotImplementedError(
                f"{self.algorithm.name} cannot solve with {cause}; "
                "use ci_nr or another Newton method"
            )
