"""∂y/∂x and ∂y/∂p of each kind of output, in per unit and radians: one output for each element.

By a voltage, a term's value is ∂y/∂θ + j ∂y/∂ln|V|; by a power, it is ∂y/∂P + j ∂y/∂Q.
"""

from collections.abc import Iterator

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints, ranges
from ciflow.controls.moving_limits import has_moving_limits, moving_units
from ciflow.errors import warn
from ciflow.grid.elements import PQ, SLACK
from ciflow.solving.dispatch import generator_outputs
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.partials import SparsePartials, sparse, summed

ACTIVE, REACTIVE = 1, 1j
_STEP = 1e-5


def _diagonal(index: Ints, value: Array) -> SparsePartials:
    """Output i depends on the parameter or voltage index[i]."""
    return sparse(np.arange(len(index)), index, value)


def magnitude(point: OperatingPoint, buses: Ints) -> SparsePartials:
    """∂|V|/∂ln|V| = |V|."""
    return _diagonal(point.parameters.voltages(buses), point.vm.take(buses, axis=1) * 1j)


def dc_voltage(point: OperatingPoint, buses: Ints) -> SparsePartials:
    return _diagonal(point.parameters.voltages(buses), point.voltage[:, buses].real * 1j)


def angle(point: OperatingPoint, buses: Ints) -> SparsePartials:
    """A slack that has handed on its role at a Q limit is still the angles' reference."""
    network, voltages = point.network, point.parameters.voltages
    parts = [_diagonal(voltages(buses), np.ones(len(buses)))]
    if point.loops and point.states.q_limited and network.matpower_rules:
        for slack in np.flatnonzero((network.equations.kind == SLACK) & (point.kind[0] != SLACK)):
            island = network.island == network.island[slack]
            if np.count_nonzero(network.equations.kind[island] == SLACK) == 1:
                parts.append(_diagonal(voltages(np.full_like(buses, slack)), -1.0 * island[buses]))
    return summed(*parts)


def flow(
    point: OperatingPoint, branches: Ints, end: Ints | int, weight: Array | complex
) -> SparsePartials:
    """Re(conj(weight) S) of the power S = near + mutual into these ends.

    ∂S/∂θ is j mutual at the near bus, and -j mutual at the far one. ∂S/∂ln|V| is 2 near + mutual
    at the near bus, and mutual at the far one.
    """
    parameters, ends = point.parameters, np.broadcast_to(end, branches.shape)
    weights = np.broadcast_to(weight, (*np.shape(weight)[:-1], len(branches)))
    weights = weights.real if point.is_dc else weights
    near, mutual = (part * weights.conj() for part in point.flow_parts(branches, ends))
    v_near, v_far = (parameters.voltages(parameters.bus_at(branches, x)) for x in (ends, 1 - ends))
    return summed(
        _diagonal(v_near, 1j * (2 * near.real + mutual.real) - mutual.imag),
        _diagonal(v_far, 1j * mutual.real + mutual.imag),
        _diagonal(parameters.ends(branches, ends), weights),
    )


def loss(point: OperatingPoint, branches: Ints, part: complex) -> SparsePartials:
    return summed(flow(point, branches, 0, part), flow(point, branches, 1, part))


def current(point: OperatingPoint, branches: Ints, end: int) -> SparsePartials:
    """In kA times the base power."""
    return _EndFlow.of_current(point, branches, end).partials(np.ones(len(branches)))


def larger_current(point: OperatingPoint, branches: Ints) -> SparsePartials:
    from_end, to_end = (_EndFlow.of_current(point, branches, end) for end in (0, 1))
    is_to = to_end.size > from_end.size
    return summed(from_end.partials(~is_to), to_end.partials(is_to))


def loading(point: OperatingPoint, branches: Ints) -> SparsePartials:
    """y = |S|, |I| or |P| over the rating, of the worst limit; ∂y/∂ln(rating) = -y."""
    table, parts = point.network.branches, []
    is_current, per_rating = table.rated_by_current[branches], 1 / table.rating[:, branches]
    ends = [_EndFlow(point, branches, end, per_rating[end], is_current) for end in (0, 1)]
    limits = [*ends, *_further_limits(point, branches)]
    worst, largest = np.zeros(ends[0].size.shape, np.int64), ends[0].size
    for k, each in enumerate(limits[1:], start=1):
        worst[each.size > largest], largest = k, np.maximum(largest, each.size)
    for k, each in enumerate(limits):
        parts.append(each.partials(worst == k))
        if each in ends:  # A further limit's rating is no parameter.
            by_rating = -each.size * (worst == k)
            parts.append(_diagonal(point.parameters.ratings(branches, k), by_rating))
    return summed(*parts)


def _further_limits(point: OperatingPoint, branches: Ints) -> Iterator["_EndFlow"]:
    """One for each end and quantity in use, which is 0 at the branches without such a limit."""
    table = point.network.branches
    if (further := table.further_limits) is None:
        return
    kinds = np.column_stack((further.end, further.of_current, further.of_active_power))
    for kind in np.unique(kinds, axis=0):
        end, of_current, of_active_power = kind.tolist()
        is_own, per_rating = (kinds == kind).all(axis=1), np.zeros(len(table.ratio))
        per_rating[further.branch[is_own]] = 1 / further.rating[is_own]
        is_current = np.full(len(branches), bool(of_current))
        yield _EndFlow(point, branches, end, per_rating[branches], is_current, of_active_power > 0)


class _EndFlow:
    """`size` is `scale` times |S| at one end of some branches, or |I| = |S| / |V|, or |P|."""

    def __init__(
        self,
        point: OperatingPoint,
        branches: Ints,
        end: int,
        scale: Floats,
        is_current: Array,
        is_active: bool = False,
    ) -> None:
        self._point, self._branches, self._end, self._is_current = point, branches, end, is_current
        self._buses = point.parameters.bus_at(branches, end)
        self._power = point.flows(branches, np.full_like(branches, end))
        if is_active:
            self._power = self._power.real.astype(np.complex128)
        self._scale = scale / np.where(is_current, point.vm[:, self._buses], 1.0)
        self.size: Floats = np.abs(self._power) * self._scale

    @classmethod
    def of_current(cls, point: OperatingPoint, branches: Ints, end: int) -> "_EndFlow":
        kv = point.network.buses.base_kv[point.parameters.bus_at(branches, end)]
        per_ka = np.divide(1, np.sqrt(3) * kv, np.zeros_like(kv), where=kv > 0)
        return cls(point, branches, end, per_ka, np.ones(len(branches), bool))

    def partials(self, mask: Array) -> SparsePartials:
        """d|S| = Re(conj(S / |S|) dS), or 0 without a flow; d|I| = d|S| / |V| - |I| dln|V|."""
        apparent, voltages = np.abs(self._power), self._point.parameters.voltages(self._buses)
        direction: Complexes = self._power / np.where(apparent > 1e-12, apparent, np.inf)
        by_power = flow(self._point, self._branches, self._end, direction * self._scale * mask)
        return summed(by_power, _diagonal(voltages, -1j * self.size * mask * self._is_current))


def bus_balance(point: OperatingPoint, buses: Ints, weight: Array) -> SparsePartials:
    """Re(conj(weight) S) of what the buses send out beyond their schedules."""
    table, parameters = point.network.branches, point.parameters
    weight = np.atleast_2d(weight.real if point.is_dc else weight)
    bus_of = np.column_stack((table.from_bus, table.to_bus)).ravel()
    by_bus = np.argsort(bus_of, kind="stable")
    first, stop = (np.searchsorted(bus_of[by_bus], buses, side) for side in ("left", "right"))
    members, owner = ranges(first, stop)
    branches, end = np.divmod(by_bus[members], 2)
    flows = flow(point, branches, end, weight[:, owner]).renumbered(owner)
    shunts = 1j * (weight.conj() * point.shunt_power_by_vm(buses)).real
    return summed(
        # The parameters of the ends are part of the bus's own already.
        flows.take(np.flatnonzero(flows.complex_index >= parameters.size)),
        _diagonal(parameters.voltages(buses), shunts),
        _diagonal(buses, weight),
    )


def generation(point: OperatingPoint, units: Ints, part: complex) -> SparsePartials:
    """A unit gives its schedule, and a share of its bus's balance: a central difference."""
    network, states, dispatch = point.network, point.states, point.states.dispatch
    moved = (dispatch._replace(extra=dispatch.extra + step * part) for step in (_STEP, -_STEP))
    live, bus = states.live_gens, network.gens.bus
    more, less = (
        generator_outputs(network, x, live, states.q_limited, states.voltage) for x in moved
    )
    if part != ACTIVE and states.q_limited and has_moving_limits(network.gens):
        is_divided = np.isin(bus, bus[moving_units(network.gens)]) & (np.bincount(bus)[bus] > 1)
        for unit in units[is_divided[units]][:1].tolist():
            warn(
                f"{network.describe_gen(unit)} shares its bus's Q by limits that move with P or "
                "|V|. The derivatives of its Q take those limits as fixed"
            )
    share = ((more - less)[:, units] / (2 * _STEP * part)).real
    is_scheduled = states.live_gens[:, units] & ((dispatch.kind[:, units] == PQ) | (part == ACTIVE))
    scheduled = _diagonal(point.parameters.schedules(units), is_scheduled * part)
    return summed(bus_balance(point, network.gens.bus[units], share * part), scheduled)
