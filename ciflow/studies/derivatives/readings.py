"""The derivatives of results, in per unit and radians, by the voltages and by the places."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints, ranges
from ciflow.grid.elements import PQ, SLACK
from ciflow.solving.dispatch import generator_outputs
from ciflow.studies.derivatives.operating import Operating
from ciflow.studies.derivatives.slopes import NO_SLOPES, Slopes, joined

ACTIVE, REACTIVE = 1, 1j
_NUDGE = 1e-5


class Readings(NamedTuple):
    """`by_voltage` is by a bus's θ + j ln|V|, and `direct` by the places."""

    by_voltage: Slopes
    direct: Slopes = NO_SLOPES

    def times(self, factor: Array | float) -> "Readings":
        """`factor` is a number, or one for each reading."""

        def scaled(slopes: Slopes) -> Slopes:
            own = factor[slopes.own] if isinstance(factor, np.ndarray) else factor
            return slopes._replace(value=slopes.value * own)

        return Readings(scaled(self.by_voltage), scaled(self.direct))

    def numbered(self, numbers: Ints) -> "Readings":
        """Those that get the same number add up."""
        by_voltage, direct = (part._replace(own=numbers[part.own]) for part in self)
        return Readings(by_voltage, direct)


def added(parts: Sequence[Readings]) -> Readings:
    return Readings(joined([x.by_voltage for x in parts]), joined([x.direct for x in parts]))


def magnitude(at: Operating, buses: Ints) -> Readings:
    return Readings(Slopes.of(np.arange(len(buses)), buses, at.vm.take(buses, axis=1) * 1j))


def dc_voltage(at: Operating, buses: Ints) -> Readings:
    return Readings(Slopes.of(np.arange(len(buses)), buses, at.voltage[:, buses].real * 1j))


def angle(at: Operating, buses: Ints) -> Readings:
    """A slack that has handed on its role at a Q limit is still the angles' reference."""
    network, own = at.network, np.arange(len(buses))
    parts = [Slopes.of(own, buses, np.ones(len(own)))]
    if at.loops and at.states.q_limited and network.matpower_rules:
        for slack in np.flatnonzero((network.equations.kind == SLACK) & (at.kind[0] != SLACK)):
            island = network.island == network.island[slack]
            if np.count_nonzero(network.equations.kind[island] == SLACK) == 1:
                parts.append(Slopes.of(own, np.full_like(own, slack), -1.0 * island[buses]))
    return Readings(joined(parts))


def flow(at: Operating, branches: Ints, end: Ints | int, weight: Array | complex) -> Readings:
    """Re(conj(weight) S) of the power into these ends."""
    own, ends = np.arange(len(branches)), np.broadcast_to(end, branches.shape)
    weights = np.broadcast_to(weight, (*np.shape(weight)[:-1], len(own)))
    weights = weights.real if at.is_linear else weights
    near, mutual = (part * weights.conj() for part in at.flow_parts(branches, ends))
    by_near = 1j * (2 * near.real + mutual.real) - mutual.imag
    by_voltage = [
        Slopes.of(own, at.places.bus_at(branches, ends), by_near),
        Slopes.of(own, at.places.bus_at(branches, 1 - ends), 1j * mutual.real + mutual.imag),
    ]
    return Readings(joined(by_voltage), Slopes.of(own, at.places.ends(branches, ends), weights))


def loss(at: Operating, branches: Ints, part: complex) -> Readings:
    return added([flow(at, branches, end, part) for end in (0, 1)])


def current(at: Operating, branches: Ints, end: int) -> Readings:
    """In kA times the base power."""
    return _End.of_current(at, branches, end).readings(np.ones(len(branches)))


def larger_current(at: Operating, branches: Ints) -> Readings:
    return _at_the_worse([_End.of_current(at, branches, end) for end in (0, 1)])


def loading(at: Operating, branches: Ints) -> Readings:
    """As a share of the rating."""
    table, own = at.network.branches, np.arange(len(branches))
    by_current = table.rated_by_current[branches]
    ends = [_End(at, branches, end, 1 / table.rating[end, branches], by_current) for end in (0, 1)]
    is_to = ends[1].size > ends[0].size
    by_rating = [
        Slopes.of(own, at.places.ratings(branches, end), -ends[end].size * (is_to == end))
        for end in (0, 1)
    ]
    return added([_at_the_worse(ends), Readings(NO_SLOPES, joined(by_rating))])


class _End:
    """The apparent power at one end of some branches, or else the current, times `scale`."""

    def __init__(
        self, at: Operating, branches: Ints, end: int, scale: Floats, by_current: Array
    ) -> None:
        self._at, self._branches, self._end, self._by_current = at, branches, end, by_current
        self._buses = at.places.bus_at(branches, end)
        self._power = at.flows(branches, np.full_like(branches, end))
        self._scale = scale / np.where(by_current, at.vm[:, self._buses], 1.0)
        self.size: Floats = np.abs(self._power) * self._scale

    @classmethod
    def of_current(cls, at: Operating, branches: Ints, end: int) -> "_End":
        kv = at.network.buses.base_kv[at.places.bus_at(branches, end)]
        per_ka = np.divide(1, np.sqrt(3) * kv, np.zeros_like(kv), where=kv > 0)
        return cls(at, branches, end, per_ka, np.ones(len(branches), bool))

    def readings(self, share: Array) -> Readings:
        """Without a flow, its size has no derivative, and gets 0."""
        size, own = np.abs(self._power), np.arange(len(self._branches))
        along: Complexes = self._power / np.where(size > 1e-12, size, np.inf)
        by_own_voltage = Slopes.of(own, self._buses, -1j * self.size * share * self._by_current)
        by_power = flow(self._at, self._branches, self._end, along * self._scale * share)
        return added([by_power, Readings(by_own_voltage)])


def _at_the_worse(ends: Sequence[_End]) -> Readings:
    is_to = ends[1].size > ends[0].size
    return added([ends[0].readings(~is_to), ends[1].readings(is_to)])


def surplus(at: Operating, buses: Ints, weight: Array) -> Readings:
    """Re(conj(weight) S) of what the buses send out beyond their schedules."""
    table, own, weight = at.network.branches, np.arange(len(buses)), np.atleast_2d(weight)
    weight = weight.real if at.is_linear else weight
    bus_of = np.column_stack((table.from_bus, table.to_bus)).ravel()
    by_bus = np.argsort(bus_of, kind="stable")
    first, stop = (np.searchsorted(bus_of[by_bus], buses, side) for side in ("left", "right"))
    members, owner = ranges(first, stop)
    branches, end = np.divmod(by_bus[members], 2)
    by_voltage = [
        flow(at, branches, end, weight[:, owner]).numbered(owner).by_voltage,
        Slopes.of(own, buses, 1j * (weight.conj() * at.shunt_slopes(buses)).real),
    ]
    return Readings(joined(by_voltage), Slopes.of(own, buses, weight))


def output(at: Operating, units: Ints, part: complex) -> Readings:
    """A unit gives its schedule, and a share of its bus's surplus."""
    states, dispatch = at.states, at.states.dispatch
    more, less = (
        generator_outputs(
            at.network,
            dispatch._replace(extra=dispatch.extra + nudge * part),
            states.live_gens,
            states.q_limited,
        )[:, units]
        for nudge in (_NUDGE, -_NUDGE)
    )
    share = ((more - less) / (2 * _NUDGE * part)).real
    is_scheduled = states.live_gens[:, units] & ((dispatch.kind[:, units] == PQ) | (part == ACTIVE))
    scheduled = Slopes.of(np.arange(len(units)), at.places.gens(units), is_scheduled * part)
    of_bus = surplus(at, at.network.gens.bus[units], share * part)
    return added([of_bus, Readings(NO_SLOPES, scheduled)])
