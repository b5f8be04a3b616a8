"""What injections and set-points change at the places, for a unit of each as users give it."""

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.controls.inverter_loop import InverterLoop
from ciflow.grid.capability import Capability, within
from ciflow.grid.elements import PQ
from ciflow.studies.derivatives.operating import Operating
from ciflow.studies.derivatives.slopes import Slopes, joined
from ciflow.studies.rows.description import SCALING, V_SET, P, Q
from ciflow.studies.rows.input_map import InputMap, demands_of

_AT_LIMIT, _NUDGE_MW = 1e-10, 1e-5


def injected(at: Operating, buses: Ints, power: complex) -> Slopes:
    """A new source of constant power at each bus."""
    value = np.full(len(buses), -power / at.network.base_mva)
    return Slopes.of(np.arange(len(buses)), buses, value)


def dispatched(at: Operating, own: Ints, units: Ints, change: Array) -> Slopes:
    """More of the units' scheduled power."""
    live = at.states.live_gens[:, units]
    change = change * (live[:1] if (live == live[0]).all() else live)
    at_buses = Slopes.of(own, at.network.gens.bus[units], -change)
    return joined([Slopes.of(own, at.places.gens(units), change), at_buses])


def of_inputs(at: Operating, mapping: InputMap, values: Floats, is_each_alone: bool) -> Slopes:
    """By the columns of the rows' `values`.

    Of the set-points that a row has for one bus, only the last counts, unless `is_each_alone`.
    """
    cells = _Cells(mapping, values)
    parts = []
    for quantity in (P, Q, SCALING):
        given = np.flatnonzero(mapping.column[:, quantity] >= 0)
        demands, units = np.split(given, np.searchsorted(given, [mapping.demands]))
        parts += [_of_demands(at, cells, demands, quantity)] if len(demands) else []
        parts += [_of_units(at, cells, units, quantity)] if len(units) else []
    holders = np.flatnonzero((mapping.column[:, V_SET] >= 0) & mapping.holds)
    if len(holders) and not at.is_linear:
        parts.append(_of_set_points(at, mapping, holders, is_each_alone))
    return joined(parts)


class _Cells:
    """Those of a plan, as [row, element]; with one row where all rows have the same."""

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

    def slope(self, k: Ints, quantity: int) -> Floats:
        low, high = self.mapping.low[k, quantity], self.mapping.high[k, quantity]
        slopes = self.mapping.scale[None, k, quantity]
        if (np.isfinite(low) | np.isfinite(high)).any():
            raw = self.raw(k, quantity)
            slopes = slopes * ~((raw < low) | (raw > high) | (low >= high))
        return slopes

    def power_slope(self, k: Ints, quantity: int) -> Array:
        if quantity == SCALING:
            return self.slope(k, SCALING) * (self.value(k, P) + 1j * self.value(k, Q))
        return self.slope(k, quantity) * self.value(k, SCALING) * (1j if quantity == Q else 1 + 0j)


def _of_demands(at: Operating, cells: _Cells, k: Ints, quantity: int) -> Slopes:
    mapping, demands, number = cells.mapping, at.network.demands, cells.mapping.number[k]
    change = cells.power_slope(k, quantity)
    moves_limits = quantity == P and at.states.q_limited
    if moves_limits and demands and demands.capability and demands.capability.curves:
        low, high = (x[number] for x in demands.q_limits(at.network.base_mva))
        q = demands.power.imag[number]
        side = 1 * (q >= high - _AT_LIMIT) - (q <= low + _AT_LIMIT)
        along = _limit_slopes(demands.capability, number, side) / at.network.base_mva
        change = change + 1j * along * cells.value(k, SCALING)
    taken = change
    if at.zip_load.shape[1]:
        vm, (current, impedance) = at.vm[:, mapping.bus[k]], mapping.zip_share[k].T
        factor = 1 + 1j + current * (vm - 1) + impedance * (vm * vm - 1)
        taken = change.real * factor.real + 1j * change.imag * factor.imag
    for loop in (each for each in at.loops if isinstance(each, InverterLoop)):
        by_p, by_q = np.zeros((2, len(demands_of(at.network).bus)), np.complex128)
        by_p[loop.units.demand] = loop.by_stated(1 + 0j)
        by_q[loop.units.demand] = loop.by_stated(1j)
        taken = taken + by_p[number] * change.real + by_q[number] * change.imag
    return Slopes.of(mapping.column[k, quantity], mapping.bus[k], taken)


def _of_units(at: Operating, cells: _Cells, k: Ints, quantity: int) -> Slopes:
    mapping, units, curves = (cells.mapping, cells.mapping.number[k], at.network.gens.capability)
    change = cells.power_slope(k, quantity).real * ~_is_pinned(at, units) + 0j
    if quantity == P and at.states.q_limited and curves and curves.curves:
        side = at.states.dispatch.at_limit[:, units]
        change = change + 1j * _limit_slopes(curves, units, side) / at.network.base_mva
    return dispatched(at, mapping.column[k, quantity], units, change)


def _is_pinned(at: Operating, units: Ints) -> Bools:
    """Whether a control has moved a unit's P to its limit, where its own schedule does nothing."""
    if not at.loops:
        return np.zeros(len(units), bool)
    gens, p = at.network.gens, at.states.dispatch.power[0, units].real
    is_at_limit = np.fmin(abs(p - gens.p_min[units]), abs(p - gens.p_max[units])) < _AT_LIMIT
    is_moved = np.isin(units, at.loops[0].state.redispatched) & (p != gens.power.real[units])
    return np.asarray(is_at_limit & is_moved)


def _limit_slopes(capability: Capability, elements: Ints, side: Array) -> Floats:
    """Mvar by MW, along the upper (+1) or the lower (-1) curve."""
    flat, every = np.zeros(len(capability.stated_p)), np.arange(len(capability.stated_p))
    more, less = (
        np.array(capability.restated(every, capability.stated_p + nudge).q_limits(flat, flat, 1.0))
        for nudge in (_NUDGE_MW, -_NUDGE_MW)
    )
    low, high = (more - less)[:, elements] / (2 * _NUDGE_MW)
    return np.where(side > 0, high, np.where(side < 0, low, 0.0))


def _of_set_points(at: Operating, mapping: InputMap, k: Ints, is_each_alone: bool) -> Slopes:
    buses = mapping.bus[k]
    counts = at.states.live_gens[:, mapping.number[k]] & (at.kind[:, buses] != PQ)
    if not is_each_alone and len(set(buses.tolist())) < len(buses):
        is_set = np.zeros(at.kind.shape, bool)
        for unit, bus in reversed(list(enumerate(buses.tolist()))):
            counts[:, unit] &= ~is_set[:, bus]
            is_set[:, bus] |= counts[:, unit]
    return Slopes.of(mapping.column[k, V_SET], at.places.held(buses), 1j * counts / at.vm[:, buses])
