"""Predictor-corrector continuation in the loading, up to the nose and round it.

Each step follows the tangent, holds whichever of the loading, a magnitude or an angle moves
fastest there (Ajjarapu and Christy's local parameter), and corrects with Newton's method.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ciflow.border.regulator import Regulator
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints, sum_at
from ciflow.controls.distributed_slack import DistributedSlackLoop
from ciflow.controls.inverter_loop import InverterLoop
from ciflow.controls.load_scale import LoadScale, LoadScaleLoop
from ciflow.controls.q_limits import QLimits
from ciflow.controls.remote_voltage import RemoteLoop
from ciflow.errors import CaseError, ControlError, Infeasible
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch

# A step of 1 changes a magnitude by its whole value, or an angle by this many radians.
_ANGLE_UNIT = 4.0
_SHORTEST_STEP = 1e-7
_NOSE_PRECISION = 1e-7
_LEVEL = 1e-3  # With a relative slope below this, a curve that cannot go on is at its nose.
_LARGEST_SCALE = 1e6
_MOST_STEPS = 2000
# Close together at first: a large grid fails at light load too, when its losses fall away.
_START_SCALES = (1.0, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2, 0.1, 0.03, 1e-2, 1e-3, 1e-4)


class Curve(NamedTuple):
    """`weakest` are buses by how fast their voltage moves at the nose, fastest first.

    `limited` are the generators at a Q limit there, in the same order. `fixed` names the controls
    with steps or a deadband, which keep their first settings. Without `has_nose`, it was given up.
    """

    scale: Floats
    voltage: Complexes
    weakest: Ints
    limited: Ints
    fixed: list[str]
    has_nose: bool


class _Point(NamedTuple):
    """A solution with its tangent: d ln|V| + j dθ, and the change of the border's unknowns.

    `side` is +1 or -1 at a Q limit, for each bus and then each plant. `held` is each regulator's.
    """

    voltage: Complexes
    unknowns: Floats
    side: Array
    held: list[Bools]
    limited: Ints
    scheduled: Complexes
    zip_load: Complexes
    gen_power: Complexes
    d_voltage: Complexes
    d_unknowns: Floats

    @property
    def scale(self) -> float:
        return float(self.unknowns[-1])

    @property
    def slope(self) -> float:
        return float(self.d_unknowns[-1])


def proportional(network: Network) -> LoadScale:
    """All loads, and the active power of all generators, static ones too, in proportion."""
    gens, supplied = network.gens, network.island >= 0
    generation = np.where(network.live_gens, gens.power.real, 0)
    load, zip_load = network.buses.load, network.buses.zip_load
    power = None
    if (demands := network.demands) is not None:
        power = np.where(demands.generates, demands.power.real, demands.power)
        load, zip_load = demands.at_buses(power, len(supplied))
    zip_load = np.where(supplied[: len(zip_load), None], zip_load, 0)
    scheduled = sum_at(gens.bus, generation, len(supplied)) - np.where(supplied, load, 0)
    return LoadScale(scheduled=scheduled, zip_load=zip_load, demand=power, generation=generation)


def limited_gens(attempt: StartAttempt) -> Ints:
    """Those at a Q limit, whether they regulate their own bus or another."""
    network = attempt.state.network
    is_limited = attempt.state.at_limit[network.gens.bus] != 0
    for loop in attempt.loops:
        if isinstance(loop, RemoteLoop):
            is_limited[loop.gens] = (loop.held * loop.side())[loop.owner] != 0
    return np.flatnonzero(is_limited & network.live_gens)


class Continuation:
    """Follows the controls of `options`, whose start serves the first point.

    Q limits are always released, and the slack has none.
    """

    def __init__(self, search: StartSearch, options: Options, direction: LoadScale) -> None:
        spared = QLimits(release=True, spare_slack=True)
        controls = [spared if isinstance(each, QLimits) else each for each in options.controls]
        self._search, self._direction = search, direction
        self.options = replace(options, controls=controls)

    def begin(self) -> bool:
        """Solve at scale 1, or else at the largest of some lower scales that solves."""
        for scale in _START_SCALES:
            lighter = self._direction.network_at(self._search.network, scale)
            options = self.options if scale == 1 else replace(self.options, start="estimate")
            solved = StartSearch(lighter, "ci_nr", self._search.workspace).solve(options)
            if solved.converged and not solved.low_voltage:
                with np.errstate(all="ignore"):
                    return self._begin_at(solved, scale)
        return False

    def _begin_at(self, solved: StartAttempt, scale: float) -> bool:
        controls = (*self.options.controls, self._direction)
        options = replace(solved.options, controls=controls, max_iterations=8)
        self._attempt = self._search.attempt(options, ("given", solved.state.voltage))
        loops, self._limits = self._attempt.loops, self._attempt.q_limits
        self._loading = next(loop for loop in loops if isinstance(loop, LoadScaleLoop))
        self._regulators = [loop for loop in loops if isinstance(loop, Regulator)]
        self._plants = [loop for loop in loops if isinstance(loop, RemoteLoop)]
        self._slacks = [loop for loop in loops if isinstance(loop, DistributedSlackLoop)]
        others = [loop for loop in loops if loop is not self._loading]
        for loop, twin in zip(others, solved.loops, strict=True):
            loop.move(twin.unknowns.copy())
            loop.held = twin.held.copy()
            if isinstance(loop, InverterLoop):
                self._loading.scale_inverters(loop)
        self._fixed = [name for loop in self._regulators for name in _fix_stepped(loop)]
        self._loading.move(np.array([scale]))
        if self._limits:
            self._limits.hold(solved.state.at_limit)
        return self._attempt.iterate()

    def trace(self, longest_step: float, past_nose: bool) -> Curve:
        with np.errstate(all="ignore"):
            points, has_nose = self._climb(longest_step)
            nose = points[-1]
            if past_nose:
                points += self._descend(nose, points[0].scale, longest_step)
        speed = np.abs(nose.d_voltage.real)
        if speed.max() < 1e-6:  # Every magnitude is held: the angles give way.
            speed = np.abs(nose.d_voltage.imag)
        weakest = np.argsort(-speed, kind="stable")[: np.count_nonzero(speed > 0.3 * speed.max())]
        scale = np.array([point.scale for point in points])
        limited_buses = self._search.network.gens.bus[nose.limited]
        return Curve(
            scale=scale,
            voltage=np.array([point.voltage for point in points]),
            weakest=weakest,
            limited=nose.limited[np.argsort(-speed[limited_buses], kind="stable")],
            fixed=self._fixed,
            has_nose=has_nose,
        )

    def _climb(self, longest_step: float) -> tuple[list[_Point], bool]:
        points, step, is_near = [self._point(None)], longest_step, False
        for _ in range(_MOST_STEPS):
            last = points[-1]
            if last.scale > _LARGEST_SCALE:
                break
            is_tiny = step < _SHORTEST_STEP or step * last.slope < 8 * _NOSE_PRECISION
            point = self._advance(last, step, insist=is_tiny)
            if point is None:
                step /= 2
                if step < _SHORTEST_STEP / 8:
                    return points, last.slope < _LEVEL * last.scale
            elif point.slope > 0:
                points.append(point)
                is_near &= bool((point.side == last.side).all())  # Else it is a new curve.
                step = step if is_near else min(2 * step, longest_step)
            else:
                # The slope falls about linearly to zero at the nose; aim just short of there.
                step *= 0.98 * min(last.slope / (last.slope - point.slope), 0.9)
                is_near = True
                if step * last.slope < 2 * _NOSE_PRECISION:
                    return points + [point] * (point.scale > last.scale - 1e-6), True
        raise CaseError("the voltages never collapse along this direction, so there is no nose")

    def _descend(self, nose: _Point, lowest_scale: float, longest_step: float) -> list[_Point]:
        points, step = [nose], longest_step / 2
        for _ in range(_MOST_STEPS):
            last = points[-1]
            is_down = len(points) > 1 and last.scale <= lowest_scale
            if is_down or np.abs(last.voltage).min() < 0.05 or step < _SHORTEST_STEP:
                break
            if point := self._advance(last, step, insist=step < 1e-5):
                points.append(point)
            step = min(2 * step, longest_step) if point else step / 2
        return points[1:]

    def _advance(self, last: _Point, step: float, insist: bool) -> _Point | None:
        """With `insist`, a unit may end a hair on the wrong side of a limit."""
        if insist and (self._limits or self._plants):
            # A voltage may turn back or be held beyond a limit, so only the loading leads past it.
            point = self._solve_step(last, step, insist, by_loading=True)
            if point and (point.side != last.side).any():
                return point
        return self._solve_step(last, step, insist, by_loading=False)

    def _solve_step(
        self, last: _Point, step: float, insist: bool, by_loading: bool
    ) -> _Point | None:
        self._predict(last, step)
        self._choose_parameter(last, by_loading)
        try:
            if not self._correct(last, insist):
                return None
            for loop in self._slacks:  # The curve ends where its units have no range left.
                loop.settle()
        except (ControlError, Infeasible):
            return None
        point = self._point(last)
        moved = np.abs(np.log(point.voltage / last.voltage).real).max()
        # A corrector that ends far from the prediction has jumped to another curve.
        return point if moved < 4 * step + 1e-4 and np.isfinite(point.slope) else None

    def _predict(self, last: _Point, step: float) -> None:
        """A regulator that the tangent takes past a limit is held there."""
        attempt, state = self._attempt, self._attempt.state
        assert attempt.border is not None
        attempt.border.move(last.unknowns)
        # The loops change these by differences, which a corrector that diverged has spoilt.
        state.scheduled[:], state.gen_power[:] = last.scheduled, last.gen_power
        state.zip_load = last.zip_load.copy()
        state.voltage[:] = last.voltage * np.exp(step * last.d_voltage)
        attempt.border.move(last.unknowns + step * last.d_unknowns)
        for loop, held in zip(self._regulators, last.held, strict=True):
            loop.rearm()
            within = np.clip(loop.unknowns, loop.lower, loop.upper)
            loop.held = held | (within != loop.unknowns)
            loop.move(within)
        if self._limits:
            self._limits.hold(last.side[: len(last.voltage)])

    def _correct(self, last: _Point, insist: bool) -> bool:
        attempt, state = self._attempt, self._attempt.state
        for _ in range(6):
            with self._newly_limited_plants_fixed(last):
                if not attempt.iterate():
                    return False
            is_newly_limited = (self._sides() * (last.side == 0)).any()
            if insist and is_newly_limited:
                return True
            if any(loop.check(partial(attempt.probe, loop)) for loop in self._plants):
                if is_newly_limited:
                    return False
                continue
            wanted = self._limits.next_limits() if self._limits else state.at_limit
            if self._limits and (wanted != state.at_limit).any():
                self._limits.hold(wanted)
            elif not self._free_regulators():
                return True
        return False

    @contextmanager
    def _newly_limited_plants_fixed(self, last: _Point) -> Iterator[None]:
        """Where the limit is itself the nose, Newton's steps would free and hold them for ever."""
        ranges = [(loop.lower, loop.upper) for loop in self._plants]
        for loop, held in zip(self._regulators, last.held, strict=True):
            if loop in self._plants:
                ends = (loop.lower, loop.upper)
                loop.lower, loop.upper = np.where(loop.held & ~held, loop.unknowns, ends)
        try:
            yield
        finally:
            for plants, ends in zip(self._plants, ranges, strict=True):
                plants.lower, plants.upper = ends
            if self._attempt.follower:  # Those ends are from before the limits moved.
                self._attempt.follower.evaluate()

    def _free_regulators(self) -> bool:
        """Which way a setting moves its target is judged at a fixed loading."""
        attempt, loading = self._attempt, self._loading
        others = (loop for loop in self._regulators if loop not in self._plants)
        waiting = [loop for loop in others if (loop.held & (loop.lower < loop.upper)).any()]
        if not waiting:
            return False
        was_held, loading.held = loading.held, np.ones(1, bool)
        attempt.new_newton().factorise()
        loading.held = was_held
        return any(loop.check(partial(attempt.probe, loop)) for loop in waiting)

    def _sides(self) -> Array:
        plants = (loop.held * loop.side() for loop in self._plants)
        return np.concatenate((self._attempt.state.at_limit, *plants))

    def _choose_parameter(self, last: _Point, by_loading: bool) -> None:
        speeds = np.abs(last.d_voltage.view(np.float64).reshape(-1, 2)) / (1, _ANGLE_UNIT)
        bus, part = divmod(int(speeds.argmax()), 2)
        self._loading.held[0] = by_loading or speeds[bus, part] < 0.5
        self._heading = last.slope  # How the parameter moves along the curve.
        if not self._loading.held[0]:
            self._loading.anchor(bus, (1, 1j)[part])
            self._heading = last.d_voltage.view(np.float64)[2 * bus + part]

    def _point(self, last: _Point | None) -> _Point:
        """The attempt's solution, with the tangent on from `last`; its largest part is 1."""
        attempt, state = self._attempt, self._attempt.state
        assert attempt.newton is not None
        assert attempt.border is not None
        attempt.newton.factorise()
        step = attempt.newton.response(equation=attempt.border.size - 1)
        d_voltage, d_unknowns = attempt.newton.changes(step)
        unknowns = attempt.border.unknowns()
        size = max(
            np.abs(d_voltage.real).max(),
            np.abs(d_voltage.imag).max() / _ANGLE_UNIT,
            abs(d_unknowns[-1]) / (4 * max(unknowns[-1], 0.1)),
        )
        side = self._sides()
        if last is not None:
            moves = (d_voltage, *(d_voltage[loop.targets.bus] for loop in self._plants))
            # A unit that has just met its upper limit can only lose voltage, and vice versa.
            onward = -(side * (last.side == 0)) @ np.concatenate(moves).real
            if abs(onward) < 1e-12:
                onward = self._heading
            size = np.copysign(size, onward)
        return _Point(
            voltage=state.voltage.copy(),
            unknowns=unknowns,
            side=side,
            held=[loop.held.copy() for loop in self._regulators],
            limited=limited_gens(attempt),
            scheduled=state.scheduled.copy(),
            zip_load=state.zip_load.copy(),
            gen_power=state.gen_power.copy(),
            d_voltage=d_voltage / size,
            d_unknowns=d_unknowns / size,
        )


def _fix_stepped(loop: Regulator) -> list[str]:
    """Leave no range to those with steps or a deadband, whose names are returned."""
    is_stepped = ~np.isnan(loop.rounded()) | (loop.deadband > 0)
    # One that rests inside its range was set aside, for it has no effect.
    is_fixed = is_stepped | (loop.held & (loop.side() == 0))
    loop.lower, loop.upper = np.where(is_fixed, loop.unknowns, (loop.lower, loop.upper))
    loop.held |= is_fixed
    return [loop.name(k) for k in np.flatnonzero(is_stepped).tolist()]
