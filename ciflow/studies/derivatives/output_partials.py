"""The derivatives of results, in per unit and radians, by the voltages and by the places."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints, ranges
from ciflow.grid.elements import PQ, SLACK
from ciflow.solving.dispatch import generator_outputs
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.partials import NO_PARTIALS, SparsePartials, sum_partials

ACTIVE, REACTIVE = 1, 1j
_STEP = 1e-5


class OutputPartials(NamedTuple):
    """`by_voltage` is by a bus's θ + j ln|V|, and `by_parameter` by the places."""

    by_voltage: SparsePartials
    by_parameter: SparsePartials = NO_PARTIALS

    def times(self, factor: Array | float) -> "OutputPartials":
        """`factor` is a number, or one for each reading."""

        def scaled(partials: SparsePartials) -> SparsePartials:
            outputs = factor[partials.real_index] if isinstance(factor, np.ndarray) else factor
            return partials._replace(value=partials.value * outputs)

        return OutputPartials(scaled(self.by_voltage), scaled(self.by_parameter))

    def renumbered(self, numbers: Ints) -> "OutputPartials":
        """Those that get the same number add up."""
        by_voltage, by_parameter = (
            part._replace(real_index=numbers[part.real_index]) for part in self
        )
        return OutputPartials(by_voltage, by_parameter)


def sum_outputs(parts: Sequence[OutputPartials]) -> OutputPartials:
    return OutputPartials(
        sum_partials([x.by_voltage for x in parts]), sum_partials([x.by_parameter for x in parts])
    )


def magnitude(point: OperatingPoint, buses: Ints) -> OutputPartials:
    return OutputPartials(
        SparsePartials.of(np.arange(len(buses)), buses, point.vm.take(buses, axis=1) * 1j)
    )


def dc_voltage(point: OperatingPoint, buses: Ints) -> OutputPartials:
    return OutputPartials(
        SparsePartials.of(np.arange(len(buses)), buses, point.voltage[:, buses].real * 1j)
    )


def angle(point: OperatingPoint, buses: Ints) -> OutputPartials:
    """A slack that has handed on its role at a Q limit is still the angles' reference."""
    network, outputs = point.network, np.arange(len(buses))
    parts = [SparsePartials.of(outputs, buses, np.ones(len(outputs)))]
    if point.loops and point.states.q_limited and network.matpower_rules:
        for slack in np.flatnonzero((network.equations.kind == SLACK) & (point.kind[0] != SLACK)):
            island = network.island == network.island[slack]
            if np.count_nonzero(network.equations.kind[island] == SLACK) == 1:
                parts.append(
                    SparsePartials.of(outputs, np.full_like(outputs, slack), -1.0 * island[buses])
                )
    return OutputPartials(sum_partials(parts))


def flow(
    point: OperatingPoint, branches: Ints, end: Ints | int, weight: Array | complex
) -> OutputPartials:
    """Re(conj(weight) S) of the power into these ends."""
    outputs, ends = np.arange(len(branches)), np.broadcast_to(end, branches.shape)
    weights = np.broadcast_to(weight, (*np.shape(weight)[:-1], len(outputs)))
    weights = weights.real if point.is_dc else weights
    near, mutual = (part * weights.conj() for part in point.flow_parts(branches, ends))
    by_near = 1j * (2 * near.real + mutual.real) - mutual.imag
    by_voltage = [
        SparsePartials.of(outputs, point.parameters.bus_at(branches, ends), by_near),
        SparsePartials.of(
            outputs, point.parameters.bus_at(branches, 1 - ends), 1j * mutual.real + mutual.imag
        ),
    ]
    return OutputPartials(
        sum_partials(by_voltage),
        SparsePartials.of(outputs, point.parameters.ends(branches, ends), weights),
    )


def loss(point: OperatingPoint, branches: Ints, part: complex) -> OutputPartials:
    return sum_outputs([flow(point, branches, end, part) for end in (0, 1)])


def current(point: OperatingPoint, branches: Ints, end: int) -> OutputPartials:
    """In kA times the base power."""
    return _EndFlow.of_current(point, branches, end).partials(np.ones(len(branches)))


def larger_current(point: OperatingPoint, branches: Ints) -> OutputPartials:
    return _at_larger_end([_EndFlow.of_current(point, branches, end) for end in (0, 1)])


def loading(point: OperatingPoint, branches: Ints) -> OutputPartials:
    """As a share of the rating."""
    table, outputs = point.network.branches, np.arange(len(branches))
    by_current = table.rated_by_current[branches]
    ends = [
        _EndFlow(point, branches, end, 1 / table.rating[end, branches], by_current)
        for end in (0, 1)
    ]
    is_to = ends[1].size > ends[0].size
    by_rating = [
        SparsePartials.of(
            outputs, point.parameters.ratings(branches, end), -ends[end].size * (is_to == end)
        )
        for end in (0, 1)
    ]
    return sum_outputs([_at_larger_end(ends), OutputPartials(NO_PARTIALS, sum_partials(by_rating))])


class _EndFlow:
    """The apparent power at one end of some branches, or else the current, times `scale`."""

    def __init__(
        self, point: OperatingPoint, branches: Ints, end: int, scale: Floats, by_current: Array
    ) -> None:
        self._at, self._branches, self._end, self._by_current = point, branches, end, by_current
        self._buses = point.parameters.bus_at(branches, end)
        self._power = point.flows(branches, np.full_like(branches, end))
        self._scale = scale / np.where(by_current, point.vm[:, self._buses], 1.0)
        self.size: Floats = np.abs(self._power) * self._scale

    @classmethod
    def of_current(cls, point: OperatingPoint, branches: Ints, end: int) -> "_EndFlow":
        kv = point.network.buses.base_kv[point.parameters.bus_at(branches, end)]
        per_ka = np.divide(1, np.sqrt(3) * kv, np.zeros_like(kv), where=kv > 0)
        return cls(point, branches, end, per_ka, np.ones(len(branches), bool))

    def partials(self, share: Array) -> OutputPartials:
        """Without a flow, its size has no derivative, and gets 0."""
        size, outputs = np.abs(self._power), np.arange(len(self._branches))
        direction: Complexes = self._power / np.where(size > 1e-12, size, np.inf)
        by_own_voltage = SparsePartials.of(
            outputs, self._buses, -1j * self.size * share * self._by_current
        )
        by_power = flow(self._at, self._branches, self._end, direction * self._scale * share)
        return sum_outputs([by_power, OutputPartials(by_own_voltage)])


def _at_larger_end(ends: Sequence[_EndFlow]) -> OutputPartials:
    is_to = ends[1].size > ends[0].size
    return sum_outputs([ends[0].partials(~is_to), ends[1].partials(is_to)])


def unscheduled_power(point: OperatingPoint, buses: Ints, weight: Array) -> OutputPartials:
    """Re(conj(weight) S) of what the buses send out beyond their schedules."""
    table, outputs, weight = point.network.branches, np.arange(len(buses)), np.atleast_2d(weight)
    weight = weight.real if point.is_dc else weight
    bus_of = np.column_stack((table.from_bus, table.to_bus)).ravel()
    by_bus = np.argsort(bus_of, kind="stable")
    first, stop = (np.searchsorted(bus_of[by_bus], buses, side) for side in ("left", "right"))
    members, owner = ranges(first, stop)
    branches, end = np.divmod(by_bus[members], 2)
    by_voltage = [
        flow(point, branches, end, weight[:, owner]).renumbered(owner).by_voltage,
        SparsePartials.of(
            outputs, buses, 1j * (weight.conj() * point.shunt_power_by_vm(buses)).real
        ),
    ]
    return OutputPartials(sum_partials(by_voltage), SparsePartials.of(outputs, buses, weight))


def generation(point: OperatingPoint, units: Ints, part: complex) -> OutputPartials:
    """A unit gives its schedule, and a share of its bus's surplus."""
    states, dispatch = point.states, point.states.dispatch
    more, less = (
        generator_outputs(
            point.network,
            dispatch._replace(extra=dispatch.extra + step * part),
            states.live_gens,
            states.q_limited,
        )[:, units]
        for step in (_STEP, -_STEP)
    )
    share = ((more - less) / (2 * _STEP * part)).real
    is_scheduled = states.live_gens[:, units] & ((dispatch.kind[:, units] == PQ) | (part == ACTIVE))
    scheduled = SparsePartials.of(
        np.arange(len(units)), point.parameters.schedules(units), is_scheduled * part
    )
    of_bus = unscheduled_power(point, point.network.gens.bus[units], share * part)
    return sum_outputs([of_bus, OutputPartials(NO_PARTIALS, scheduled)])
