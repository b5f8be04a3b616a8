"""Predictor-corrector continuation in the loading, up to the nose and round it.

Each step follows the tangent, holds whichever of the loading, a magnitude or an angle moves
fastest there (Ajjarapu and Christy's local parameter), and corrects with Newton's method.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints, sum_at
from ciflow.controls.load_scale import LoadScale, LoadScaleLoop
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch

# A step of 1 changes a magnitude by its whole value, or an angle by this many radians.
_ANGLE_UNIT = 4.0
_SHORTEST_STEP = 1e-7
_NOSE_PRECISION = 1e-7
_LARGEST_SCALE = 1e6
_MOST_STEPS = 2000
# Close together at first: a large grid fails at light load too, when its losses fall away.
_START_SCALES = (1.0, 0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2, 0.1, 0.03, 1e-2, 1e-3, 1e-4)


class Curve(NamedTuple):
    """`weakest` are buses by how fast their voltage moves at the nose, fastest first."""

    scale: Floats
    voltage: Complexes
    weakest: Ints


class _Point(NamedTuple):
    """A solution with its tangent: d ln|V| + j dθ, and the change of the border's unknowns."""

    voltage: Complexes
    unknowns: Floats
    at_limit: Array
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
    generation = sum_at(gens.bus, np.where(network.live_gens, gens.power.real, 0), len(supplied))
    load, zip_load = network.buses.load, network.buses.zip_load
    if (demands := network.demands) is not None:
        power = np.where(demands.generates, demands.power.real, demands.power)
        load, zip_load = demands.at_buses(power, len(supplied))
    zip_load = np.where(supplied[: len(zip_load), None], zip_load, 0)
    return LoadScale(generation - np.where(supplied, load, 0), zip_load)


class Continuation:
    """`options` may hold Q limits; its start serves the first point."""

    def __init__(self, search: StartSearch, options: Options, direction: LoadScale) -> None:
        self._search, self._options, self._direction = search, options, direction

    def begin(self) -> bool:
        """Solve at scale 1, or else at the largest of some lower scales that solves."""
        network, direction = self._search.network, self._direction
        for scale in _START_SCALES:
            load = network.buses.load + (1 - scale) * direction.scheduled
            zip_load = network.buses.zip_load - (1 - scale) * direction.zip_load
            lighter = network.changed(buses={"load": load, "zip_load": zip_load})
            options = self._options if scale == 1 else replace(self._options, start="estimate")
            solved = StartSearch(lighter, "ci_nr", self._search.workspace).solve(options)
            if solved.converged and not solved.low_voltage:
                break
        else:
            return False
        controls = (*self._options.controls, direction)
        options = replace(
            self._options, controls=controls, max_iterations=8, idle=solved.options.idle
        )
        self._attempt = self._search.attempt(options, ("given", solved.state.voltage))
        loops = self._attempt.loops
        self._loading = next(loop for loop in loops if isinstance(loop, LoadScaleLoop))
        self._limits = self._attempt.q_limits
        for loop in loops:
            loop.held &= not loop.warms_up
        self._loading.move(np.array([scale]))
        if self._limits:
            self._limits.hold(solved.state.at_limit)
        return self._attempt.iterate()

    def trace(self, longest_step: float, past_nose: bool) -> Curve:
        with np.errstate(all="ignore"):
            points = self._climb(longest_step)
            nose = points[-1]
            if past_nose:
                points += self._descend(nose, points[0].scale, longest_step)
        speed = np.abs(nose.d_voltage.real)
        if speed.max() < 1e-6:  # Every magnitude is held: the angles give way.
            speed = np.abs(nose.d_voltage.imag)
        weakest = np.argsort(-speed, kind="stable")[: np.count_nonzero(speed > 0.3 * speed.max())]
        scale = np.array([point.scale for point in points])
        return Curve(
            scale=scale, voltage=np.array([point.voltage for point in points]), weakest=weakest
        )

    def _climb(self, longest_step: float) -> list[_Point]:
        points, step, is_near = [self._point(None)], longest_step, False
        for _ in range(_MOST_STEPS):
            last = points[-1]
            if last.scale > _LARGEST_SCALE:
                break
            point = self._advance(last, step, insist=step * last.slope < 8 * _NOSE_PRECISION)
            if point is None:
                step /= 2
                if step < _SHORTEST_STEP / 8:
                    return points
            elif point.slope > 0:
                points.append(point)
                step = step if is_near else min(2 * step, longest_step)
            else:
                # The slope falls about linearly to zero at the nose; aim just short of there.
                step *= 0.98 * min(last.slope / (last.slope - point.slope), 0.9)
                is_near = True
                if step * last.slope < 2 * _NOSE_PRECISION:
                    return [*points, point] if point.scale > last.scale - 1e-6 else points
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
        """Predict and correct. With `insist`, a bus may end a hair on the wrong side of a limit."""
        attempt, state = self._attempt, self._attempt.state
        assert attempt.border is not None
        state.voltage[:] = last.voltage * np.exp(step * last.d_voltage)
        attempt.border.move(last.unknowns + step * last.d_unknowns)
        if self._limits:
            self._limits.hold(last.at_limit)
        self._choose_parameter(last)
        for _ in range(6):
            if not attempt.iterate():
                return None
            wanted = self._limits.next_limits() if self._limits else state.at_limit
            if (wanted == state.at_limit).all() or (
                insist and (state.at_limit != last.at_limit).any()
            ):
                point = self._point(last)
                moved = np.abs(np.log(point.voltage / last.voltage).real).max()
                # A corrector that ends far from the prediction has jumped to another curve.
                return point if moved < 4 * step + 1e-4 and np.isfinite(point.slope) else None
            assert self._limits is not None
            self._limits.hold(wanted)
        return None

    def _choose_parameter(self, last: _Point) -> None:
        speeds = np.abs(last.d_voltage.view(np.float64).reshape(-1, 2)) / (1, _ANGLE_UNIT)
        bus, part = divmod(int(speeds.argmax()), 2)
        self._loading.held[0] = speeds[bus, part] < 0.5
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
        if last is not None:
            newly = state.at_limit * (last.at_limit == 0)
            # A bus that has just met its upper limit can only lose voltage, and vice versa.
            onward = -newly @ d_voltage.real
            if abs(onward) < 1e-12:
                onward = self._heading
            size = np.copysign(size, onward)
        voltage, at_limit = state.voltage.copy(), state.at_limit.copy()
        return _Point(
            voltage=voltage,
            unknowns=unknowns,
            at_limit=at_limit,
            d_voltage=d_voltage / size,
            d_unknowns=d_unknowns / size,
        )
