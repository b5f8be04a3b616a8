"""Taking a solve from a neighbour's voltages to its own solution, with the limits switching."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Sides
from ciflow.controls.q_limits import limits_among, unit_q_limits
from ciflow.controls.remote_voltage import OFF_SET_POINT_PU, RemoteLoop
from ciflow.errors import Infeasible
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.network import Network
from ciflow.methods import homotopy
from ciflow.methods.iteration import StoppingRule
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options

_CORRECTOR = StoppingRule(tolerance=1e-6, max_iterations=6, patience=1.0)
_CORRECTOR_WITH_KINKS = StoppingRule(tolerance=1e-6, max_iterations=20, patience=6.0)
# More rounds of switching than this, and the step was too long or ends past a limit's own nose.
_MOST_ROUNDS = 5
_MOST_STEPS = 400
# Steps along curves are this much shorter, so as not to leap a peak of the voltage.
_CAUTION_WITH_KINKS = 10.0


def with_release(options: Options) -> Options:
    """On a path, a unit must come off its limit where it went on, or the steps would matter."""
    limits = limits_among(options.controls)
    controls = [replace(limits, release=True) if c is limits else c for c in options.controls]
    return replace(options, controls=controls)


def without_lower_limits(network: Network) -> Network:
    low, high = unit_q_limits(network)
    q_min = np.where(low < high, -np.inf, low)
    columns = {"q_min": q_min, "q_max": high, "capability": None, "q_curves": None}
    return network.changed(gens=columns)


def is_at_a_lower_limit(attempt: StartAttempt) -> bool:
    plants = (loop for loop in attempt.loops if isinstance(loop, RemoteLoop))
    sides = attempt.state.at_limit, *(loop.side() for loop in plants)
    return any((side < 0).any() for side in sides)


class _Point(NamedTuple):
    """A solved point of the path."""

    voltage: Complexes
    at_limit: Sides
    unknowns: Floats
    held: list[Bools]


class Continuation:
    """Works on an attempt that has not run, whose start is the neighbour. See methods/homotopy.py.

    Taps and the like stay as they are until the path has arrived, and a slack has no limits.
    """

    def __init__(self, attempt: StartAttempt) -> None:
        self.attempt, self.state, self.limits = attempt, attempt.state, attempt.q_limits
        self._setters = [loop for loop in attempt.loops if loop.sets_the_grid]
        self._loops = [loop for loop in attempt.loops if not loop.sets_the_grid]
        self._has_kinks = any(loop.has_kinks for loop in self._loops)
        self._can_switch = bool(self.limits or attempt.border)
        self._t, self._mismatch = 1.0, np.zeros_like(self.state.voltage)

    def run(self, neighbour: Complexes) -> StartAttempt:
        """The attempt ends as after its own `run`, or with the `solved_share` of a nose."""
        attempt = self.attempt
        stopping, were_held = attempt.stopping, [loop.held for loop in self._setters]
        attempt.stopping = _CORRECTOR_WITH_KINKS if self._has_kinks else _CORRECTOR
        for loop in self._setters:
            loop.held = np.ones_like(loop.held)
        try:
            with np.errstate(all="ignore"):
                self._begin_at(neighbour)
                while (has_arrived := self._follow()) and self._limits_a_slack(stopping):
                    pass
        except Infeasible as obstacle:
            attempt.obstacle, has_arrived = str(obstacle), False
        attempt.stopping = stopping
        for loop, held in zip(self._setters, were_held, strict=True):
            loop.held = held
        return attempt.run() if has_arrived else attempt

    def _begin_at(self, neighbour: Complexes) -> None:
        """Where the neighbour is off a set-point, its units were at a limit."""
        state = self.state
        if self.limits:
            limit_state, vm = self.limits.limit_state, np.abs(neighbour)
            lack = np.where(limit_state.has_limits & (state.kind == PV), state.v_set - vm, 0.0)
            has_limit = np.isfinite(np.where(lack > 0, limit_state.high, limit_state.low))
            side = np.where(has_limit & (np.abs(lack) > OFF_SET_POINT_PU), np.sign(lack), 0)
            self.limits.hold(side)
            state.voltage[side != 0] *= (vm / state.v_set)[side != 0]
        state.evaluate()
        for loop in self._loops:
            loop.fit_to_voltages()

    def _limits_a_slack(self, stopping: StoppingRule) -> bool:
        """By MATPOWER's rules it then hands its role on, and another path leads to its limit."""
        if not self.limits or self.limits.limit_state.rules.spare_slack:
            return False
        slacks, corrector = self.state.kind == SLACK, self.attempt.stopping
        self.attempt.stopping = stopping
        is_solved, self.attempt.stopping = self.attempt.iterate(), corrector
        sides = np.where(slacks, self.limits.next_limits(), self.state.at_limit)
        if is_limited := is_solved and bool(sides[slacks].any()):
            self.limits.hold(sides)
        return is_limited

    def _follow(self) -> bool:
        self._cover_mismatches()
        if not self._correct():
            return False
        last, tangent = self._point(), self._tangent()
        path = homotopy.begin_path(self._distance(tangent))
        for _ in range(_MOST_STEPS):
            if homotopy.is_at_nose(path):
                self.attempt.solved_share = path.t + path.to_nose
                break
            if homotopy.is_stuck(path):
                self.attempt.solved_share = path.t if self._can_switch and path.t else np.nan
                break
            self._move_to(t := homotopy.next_t(path))
            change = homotopy.predictor_length(path, t) * tangent
            self.state.voltage *= (1 + change.real) * np.exp(1j * change.imag)
            if self._correct() and self._is_near(last):
                point, new = self._point(), self._tangent()
                is_smooth = self._is_alike(point, last)
                if np.vdot(new, tangent).real >= 0 or not is_smooth:
                    path = homotopy.after_success(path, t, self._distance(new), is_smooth)
                    last, tangent = point, new
                    if t == 1:
                        return True
                    continue
            self._return_to(last)
            path = homotopy.after_failure(path, t)
        return False

    def _cover_mismatches(self) -> None:
        """Begin at t = 0. Where |V| is held, only the Q beyond the units' limits is made up."""
        state = self.state
        state.evaluate()
        self._t, self._mismatch = 1.0, state.mismatch.copy()
        self._mismatch.imag *= state.kind == PQ
        if self.limits:
            self.limits.next_limits()
            limit_state = self.limits.limit_state
            buses = limit_state.buses[state.kind[limit_state.buses] == PV]
            output = limit_state.output[buses]
            within = np.clip(output, limit_state.low[buses], limit_state.high[buses])
            self._mismatch.imag[buses] = (within - output) * limit_state.has_limits[buses]
        self._move_to(0.0)

    def _move_to(self, t: float) -> None:
        self.state.scheduled += (t - self._t) * self._mismatch
        self._t = t

    def _correct(self) -> bool:
        attempt, limits = self.attempt, self.limits
        others = [loop for loop in self._loops if loop is not limits]
        for _ in range(_MOST_ROUNDS):
            if not attempt.iterate():
                return False
            if limits:
                sides = np.where(self.state.kind == SLACK, 0, limits.next_limits())
                if (sides != self.state.at_limit).any():
                    limits.hold(sides)
                    continue
            for loop in others:
                loop.forget_releases()
            if not any(loop.check(partial(attempt.probe, loop)) for loop in others):
                return True
        return False

    def _tangent(self) -> Complexes:
        """d(ln|V| + jθ)/dt"""
        return self.attempt.new_newton().relative_response(self._mismatch)

    def _point(self) -> _Point:
        border = self.attempt.border
        return _Point(
            voltage=self.state.voltage.copy(),
            at_limit=self.state.at_limit.copy(),
            unknowns=border.unknowns() if border else np.empty(0),
            held=[loop.held.copy() for loop in self._loops],
        )

    def _return_to(self, point: _Point) -> None:
        if self.limits:
            self.limits.hold(point.at_limit)
        if border := self.attempt.border:
            border.move(point.unknowns)
        for loop, held in zip(self._loops, point.held, strict=True):
            loop.held = held.copy()
        self.state.voltage[:] = point.voltage

    def _distance(self, change: Complexes) -> float:
        caution = _CAUTION_WITH_KINKS if self._has_kinks else 1.0
        return caution * homotopy.distance(change, angle_first=False)

    def _is_near(self, last: _Point) -> bool:
        return self._distance(np.log(self.state.voltage / last.voltage)) < homotopy.LONGEST_MOVE

    def _is_alike(self, point: _Point, last: _Point) -> bool:
        """Whether both have the same equations."""
        if self._has_kinks:
            return False
        return all(map(np.array_equal, (point.at_limit, *point.held), (last.at_limit, *last.held)))
