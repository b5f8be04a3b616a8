"""∂p/∂u for injections and set-points u, in the units in which users give them."""

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.controls.distributed_slack import DistributedSlackLoop
from ciflow.controls.inverter_loop import InverterLoop
from ciflow.grid.capability import Capability, within
from ciflow.grid.elements import PQ
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.partials import SparsePartials, sparse, summed
from ciflow.studies.rows.description import SCALING, V_SET, P, Q
from ciflow.studies.rows.input_map import InputMap, demands_of

_AT_LIMIT, _STEP_MW = 1e-10, 1e-5


def by_bus_injection(buses: Ints, power: complex, point: OperatingPoint) -> SparsePartials:
    """A new source of constant power at each bus; -1 is a bus that the grid does not have."""
    inputs = np.flatnonzero(buses >= 0)
    return sparse(inputs, buses[inputs], np.full(len(inputs), -power / point.network.base_mva))


def by_schedule(point: OperatingPoint, inputs: Ints, units: Ints, change: Array) -> SparsePartials:
    """Each input adds `change` to a unit's schedule, and so takes it off its bus's balance."""
    live = point.states.live_gens[:, units]
    change = change * (live[:1] if (live == live[0]).all() else live)
    at_buses = sparse(inputs, point.network.gens.bus[units], -change)
    return summed(sparse(inputs, point.parameters.schedules(units), change), at_buses)


def by_injections(
    point: OperatingPoint, mapping: InputMap, values: Floats, all_set_points: bool
) -> SparsePartials:
    """By the columns of the rows' `values`.

    Of the set-points that a row has for one bus, only the last counts, unless `all_set_points`.
    """
    table = _InputValues(mapping, values)
    parts = []
    for quantity in (P, Q, SCALING):
        given = np.flatnonzero(mapping.column[:, quantity] >= 0)
        demands, units = np.split(given, np.searchsorted(given, [mapping.demands]))
        parts += [_by_demands(point, table, demands, quantity)] if len(demands) else []
        parts += [_by_units(point, table, units, quantity)] if len(units) else []
    holders = np.flatnonzero((mapping.column[:, V_SET] >= 0) & mapping.holds)
    if len(holders) and not point.is_dc:
        parts.append(_by_set_points(point, mapping, holders, all_set_points))
    return summed(*parts)


class _InputValues:
    """P, Q or scaling of the elements `k` of a map, as [row, element]; one row if all agree."""

    def __init__(self, mapping: InputMap, values: Floats) -> None:
        self.mapping, self._values = mapping, values

    def raw(self, k: Ints, quantity: int) -> Floats:
        raw: Floats = self._values.take(self.mapping.column[k, quantity], axis=1)
        return raw

    def value(self, k: Ints, quantity: int) -> Floats:
        mapping, is_given = self.mapping, self.mapping.column[k, quantity] >= 0
        if not is_given.any():
            return np.asarray(mapping.stated[None, k, quantity])
        limited = within(self.raw(k, quantity), mapping.low[k, quantity], mapping.high[k, quantity])
        scaled: Floats = limited * mapping.scale[k, quantity]
        return np.where(is_given, scaled, mapping.stated[k, quantity])

    def derivative(self, k: Ints, quantity: int) -> Floats:
        """d value / d raw, which is 0 beyond a limit."""
        low, high = self.mapping.low[k, quantity], self.mapping.high[k, quantity]
        by_raw = self.mapping.scale[None, k, quantity]
        if (np.isfinite(low) | np.isfinite(high)).any():
            raw = self.raw(k, quantity)
            by_raw = by_raw * ~((raw < low) | (raw > high) | (low >= high))
        return by_raw

    def power_derivative(self, k: Ints, quantity: int) -> Array:
        """dS / d raw, of S = scaling (P + jQ)."""
        if quantity == SCALING:
            return self.derivative(k, SCALING) * (self.value(k, P) + 1j * self.value(k, Q))
        part = 1j if quantity == Q else 1 + 0j
        return self.derivative(k, quantity) * self.value(k, SCALING) * part


def _by_demands(
    point: OperatingPoint, table: _InputValues, k: Ints, quantity: int
) -> SparsePartials:
    """dS/du of what demands take: along their Q limits, by the ZIP law, and on their curves."""
    mapping, demands, number = table.mapping, point.network.demands, table.mapping.number[k]
    change = table.power_derivative(k, quantity)
    moves_limits = quantity == P and point.states.q_limited
    if moves_limits and demands and demands.capability and demands.capability.curves:
        low, high = (x[number] for x in demands.q_limits(point.network.base_mva))
        q = demands.power.imag[number]
        side = 1 * (q >= high - _AT_LIMIT) - (q <= low + _AT_LIMIT)
        q_by_p = _q_limit_by_p(demands.capability, number, side) / point.network.base_mva
        change = change + 1j * q_by_p * table.value(k, SCALING)
    consumed = change
    if point.zip_load.shape[1]:
        vm, (current, impedance) = point.vm[:, mapping.bus[k]], mapping.zip_share[k].T
        # 1 + c_I (|V| - 1) + c_Z (|V|² - 1): the real part for P, and the imaginary part for Q.
        factor = 1 + 1j + current * (vm - 1) + impedance * (vm * vm - 1)
        consumed = change.real * factor.real + 1j * change.imag * factor.imag
    for loop in (each for each in point.loops if isinstance(each, InverterLoop)):
        by_p, by_q = np.zeros((2, len(demands_of(point.network).bus)), np.complex128)
        by_p[loop.units.demand] = loop.by_stated(1 + 0j)
        by_q[loop.units.demand] = loop.by_stated(1j)
        consumed = consumed + by_p[number] * change.real + by_q[number] * change.imag
    return sparse(mapping.column[k, quantity], mapping.bus[k], consumed)


def _by_units(point: OperatingPoint, table: _InputValues, k: Ints, quantity: int) -> SparsePartials:
    mapping, units, curves = table.mapping, table.mapping.number[k], point.network.gens.capability
    change = table.power_derivative(k, quantity).real * ~_is_at_p_limit(point, units) + 0j
    if quantity == P and point.states.q_limited and curves and curves.curves:
        side = point.states.dispatch.at_limit[:, units]
        change = change + 1j * _q_limit_by_p(curves, units, side) / point.network.base_mva
    return by_schedule(point, mapping.column[k, quantity], units, change)


def _is_at_p_limit(point: OperatingPoint, units: Ints) -> Bools:
    """Whether a control has moved a unit's P to its limit, where its own schedule does nothing."""
    if not point.loops:
        return np.zeros(len(units), bool)
    gens, p = point.network.gens, point.states.dispatch.power[0, units].real
    is_at_limit = np.fmin(abs(p - gens.p_min[units]), abs(p - gens.p_max[units])) < _AT_LIMIT
    is_moved = np.isin(units, point.loops[0].state.redispatched) & (p != gens.power.real[units])
    stays = np.asarray(is_at_limit & is_moved)
    for loop in point.loops:
        if isinstance(loop, DistributedSlackLoop):
            stays |= np.isin(units, loop.units_at_ends())
    return stays


def _q_limit_by_p(capability: Capability, elements: Ints, side: Array) -> Floats:
    """Mvar by MW, along the upper (+1) or the lower (-1) curve."""
    flat, every = np.zeros(len(capability.stated_p)), np.arange(len(capability.stated_p))
    more, less = (
        np.array(capability.restated(every, capability.stated_p + step).q_limits(flat, flat, 1.0))
        for step in (_STEP_MW, -_STEP_MW)
    )
    low, high = (more - less)[:, elements] / (2 * _STEP_MW)
    return np.where(side > 0, high, np.where(side < 0, low, 0.0))


def _by_set_points(
    point: OperatingPoint, mapping: InputMap, k: Ints, all_set_points: bool
) -> SparsePartials:
    """d ln|V| / d|V| = 1 / |V|, where the unit holds its bus's voltage."""
    buses = mapping.bus[k]
    is_in_force = point.states.live_gens[:, mapping.number[k]] & (point.kind[:, buses] != PQ)
    if not all_set_points and len(set(buses.tolist())) < len(buses):
        is_set = np.zeros(point.kind.shape, bool)
        for unit, bus in reversed(list(enumerate(buses.tolist()))):
            is_in_force[:, unit] &= ~is_set[:, bus]
            is_set[:, bus] |= is_in_force[:, unit]
    value = 1j * is_in_force / point.vm[:, buses]
    return sparse(mapping.column[k, V_SET], point.parameters.set_points(buses), value)
