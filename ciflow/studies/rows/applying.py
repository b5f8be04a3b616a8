"""Putting rows into a grid. Every route takes a row's cells from `_value` alone."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.ref import ref
from ciflow.compiled.simd import element, fill_for, gather, load_for, store, where_above
from ciflow.grid.elements import Demands, Generators
from ciflow.grid.network import Network
from ciflow.studies.rows.description import NO_OUTAGE, SCALING, V_SET, Inputs, Outage, P, Q
from ciflow.studies.rows.input_map import (
    CURRENT_P,
    CURRENT_Q,
    IMPEDANCE_P,
    IMPEDANCE_Q,
    InputMap,
    demands_of,
    map_inputs,
)
from ciflow.studies.rows.outages import without


@inlined
def _value(mapping: InputMap, k: int, quantity: int, values: Floats, rows: Any) -> Any:
    """A vector, with a lane for each of a tuple of rows."""
    column = mapping.column[k, quantity]
    if column < 0:
        return fill_for(rows, mapping.stated[k, quantity])
    value = gather(values, rows, column)
    low = mapping.low[k, quantity]
    high = mapping.high[k, quantity]
    # In the order of `within`, which matters where the limits are swapped.
    within = where_above(value, high, high, where_above(0.0 - value, -low, low, value))
    return within * mapping.scale[k, quantity]


@inlined
def _add(rows: Any, buses: Floats, quantity: int, bus: int, more: Any) -> None:
    place = quantity * buses.shape[1] + bus
    store(buses, place, load_for(rows, buses, place) + more)


@inlined
def schedule_rows(
    mapping: InputMap, values: Floats, rows: Any, live: Floats, buses: Floats, gens: Complexes
) -> None:
    """Fill `buses` [quantity, bus, lane] and `gens` [lane, unit] for a tuple of rows.

    `live` [unit, lane] is 1 for the units that a lane has, and else 0.
    """
    size = mapping.base.shape[1]
    for quantity in range(len(mapping.base)):
        for bus in range(size):
            store(buses, quantity * size + bus, fill_for(rows, mapping.base[quantity, bus]))
    for k in range(mapping.demands):
        _schedule_demand(mapping, k, values, rows, buses)
    for k in range(mapping.demands, len(mapping.bus)):
        unit, bus = mapping.number[k], mapping.bus[k]
        is_live = load_for(rows, live, unit)
        p = _value(mapping, k, P, values, rows) * _value(mapping, k, SCALING, values, rows)
        p = where_above(is_live, 0.0, p, 0.0)
        q = where_above(is_live, 0.0, mapping.stated[k, Q], 0.0)
        _add(rows, buses, P, bus, p)
        _add(rows, buses, Q, bus, q)
        for lane in range(len(rows)):
            gens[lane, np.uint64(unit)] = complex(element(p, lane), element(q, lane))
        if mapping.holds[k]:
            own, place = _value(mapping, k, V_SET, values, rows), V_SET * size + bus
            store(buses, place, where_above(is_live, 0.0, own, load_for(rows, buses, place)))


@inlined
def _schedule_demand(mapping: InputMap, k: int, values: Floats, rows: Any, buses: Floats) -> None:
    bus, factor = mapping.bus[k], _value(mapping, k, SCALING, values, rows)
    p = factor * _value(mapping, k, P, values, rows)
    q = factor * _value(mapping, k, Q, values, rows)
    _add(rows, buses, P, bus, 0.0 - p)
    _add(rows, buses, Q, bus, 0.0 - q)
    if len(mapping.zip_share):
        current, impedance = mapping.zip_share[k, 0], mapping.zip_share[k, 1]
        _add(rows, buses, CURRENT_P, bus, p * current.real)
        _add(rows, buses, CURRENT_Q, bus, q * current.imag)
        _add(rows, buses, IMPEDANCE_P, bus, p * impedance.real)
        _add(rows, buses, IMPEDANCE_Q, bus, q * impedance.imag)


@kernel
def _fill_demands(mapping: InputMap, values: Floats, power: Complexes) -> None:
    for row in range(len(values)):
        for k in range(mapping.demands):
            factor = _value(mapping, k, SCALING, values, (row,))
            p, q = _value(mapping, k, P, values, (row,)), _value(mapping, k, Q, values, (row,))
            taken = complex(element(factor * p, 0), element(factor * q, 0))
            power[row, np.uint64(mapping.number[k])] = taken


@kernel
def _fill_cells(mapping: InputMap, values: Floats, cells: Floats) -> None:
    for k in range(len(cells)):
        for quantity in range(4):
            cells[k, quantity] = element(_value(mapping, k, quantity, values, (np.int64(0),)), 0)


class Applier:
    """Rows of one network, for callers in Python. If `q_limited`, it is under its Q limits."""

    def __init__(self, network: Network, inputs: Inputs, q_limited: bool = False) -> None:
        self.network, self.inputs = network, inputs
        self._q_limited = q_limited

    @cached_property
    def _mapping(self) -> InputMap | None:
        inputs = self.inputs
        return ref(map_inputs(self.network, inputs, self._q_limited)) if inputs.width else None

    def demand_power(self, values: Floats) -> Complexes:
        """What each demand takes at 1 pu, [row, demand]."""
        require_shape("the rows' values", values, (len(values), self.inputs.width))
        power = np.repeat(demands_of(self.network).taken()[None], len(values), axis=0)
        if self._mapping:
            _fill_demands(self._mapping, values, power)
        return power

    def network_at(self, row: Floats, outage: Outage = NO_OUTAGE) -> Network:
        """The network as its source would give it with this row's values and outage."""
        require_shape("the row's values", row, (self.inputs.width,))
        network = without(self.network, outage)
        if (mapping := self._mapping) is None:
            return network
        cells = np.empty_like(mapping.stated)
        _fill_cells(mapping, row[None], cells)
        demands, moving = demands_of(network), mapping.number[: mapping.demands]
        power, factor = demands.power.copy(), demands.factor.copy()
        power[moving] = cells[: mapping.demands, P] + 1j * cells[: mapping.demands, Q]
        factor[moving] = cells[: mapping.demands, SCALING]
        new = {"power": power, "factor": factor} | self._restated(demands, row)
        load, zip_load = replace(demands, **new).at_buses(power, len(network.island))
        return network.changed(
            buses={"load": load, "zip_load": zip_load},
            gens=_gen_columns(network, mapping, cells) | self._restated(network.gens, row),
            demands=new if network.demands else None,
        )

    def _restated(self, table: Demands | Generators, row: Floats) -> dict[str, Any]:
        """Capability curves go by the P as it is stated."""
        if table.capability is None:
            return {}
        inputs = self.inputs
        own = (inputs.is_gen == isinstance(table, Generators)) & (inputs.quantity == P)
        return {"capability": table.capability.restated(inputs.element[own], row[own])}


def _gen_columns(network: Network, mapping: InputMap, cells: Floats) -> dict[str, Any]:
    gens, own = network.gens, slice(mapping.demands, None)
    units, by_unit = mapping.number[own], np.empty_like(cells[own])
    by_unit[units] = cells[own]
    # A set-point that is given goes to all units of the bus.
    given = (mapping.column[own, V_SET] >= 0) & network.live_gens[units]
    at_bus = np.full(len(network.island), np.nan)
    at_bus[mapping.bus[own][given]] = cells[own][given, V_SET]
    return {
        "power": by_unit[:, P] * by_unit[:, SCALING] + 1j * by_unit[:, Q],
        "unscaled_p": by_unit[:, P].copy(),
        "scaling": by_unit[:, SCALING].copy(),
        "v_set": np.where(np.isnan(at_bus[gens.bus]), gens.v_set, at_bus[gens.bus]),
    }
