"""Putting rows into a grid. Every route takes a row's cells from `_value` alone."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.ref import ref
from ciflow.grid.elements import Demands, Generators
from ciflow.grid.network import Network
from ciflow.studies.rows.description import NO_OUTAGE, SCALING, V_SET, Inputs, Outage, P, Q
from ciflow.studies.rows.outages import without
from ciflow.studies.rows.plan import (
    CURRENT_P,
    CURRENT_Q,
    IMPEDANCE_P,
    IMPEDANCE_Q,
    Plan,
    demands_of,
    make_plan,
)


@inlined
def _cell(plan: Plan, k: int, quantity: int) -> Any:
    """Read once for all lanes: the compiler cannot know that no store changes the plan."""
    limits = plan.low[k, quantity], plan.high[k, quantity]
    return plan.column[k, quantity], limits, plan.scale[k, quantity], plan.stated[k, quantity]


@inlined
def _value(cell: Any, values: Floats, row: int) -> Any:
    column, (low, high), scale, stated = cell
    if column < 0:
        return stated
    value = values[np.uint64(row), np.uint64(column)]
    value = low if value < low else value
    return scale * (high if value > high else value)


@inlined
def schedule_rows(
    plan: Plan, values: Floats, rows: Ints, lanes: int, live: Bools, buses: Floats, gens: Complexes
) -> None:
    """Fill `buses` [quantity, bus, lane] and `gens` [lane, unit] for a row in each lane.

    `live` says which units each lane has. With a constant number of `lanes`, the loops unroll.
    """
    for quantity in range(len(plan.base)):
        for bus in range(plan.base.shape[1]):
            without = plan.base[quantity, bus]
            for lane in range(lanes):
                buses[quantity, bus, lane] = without
    for k in range(plan.demands):
        _schedule_demand(plan, k, values, rows, lanes, buses)
    for k in range(plan.demands, len(plan.bus)):
        unit, i, holds = np.uint64(plan.number[k]), np.uint64(plan.bus[k]), plan.holds[k]
        of_p, of_v, scaling = _cell(plan, k, P), _cell(plan, k, V_SET), _cell(plan, k, SCALING)
        for lane in range(lanes):
            p = q = 0.0
            if live[lane, unit]:
                p = _value(of_p, values, rows[lane]) * _value(scaling, values, rows[lane])
                q = plan.stated[k, Q]
                if holds:
                    buses[V_SET, i, lane] = _value(of_v, values, rows[lane])
            gens[lane, unit] = complex(p, q)
            buses[P, i, lane] += p
            buses[Q, i, lane] += q


@inlined
def _schedule_demand(
    plan: Plan, k: int, values: Floats, rows: Ints, lanes: int, buses: Floats
) -> None:
    of_p, of_q, scaling = _cell(plan, k, P), _cell(plan, k, Q), _cell(plan, k, SCALING)
    i, has_zip = np.uint64(plan.bus[k]), len(plan.zip_share) > 0
    for lane in range(lanes):
        factor = _value(scaling, values, rows[lane])
        p, q = factor * _value(of_p, values, rows[lane]), factor * _value(of_q, values, rows[lane])
        buses[P, i, lane] -= p
        buses[Q, i, lane] -= q
        if has_zip:
            current, impedance = plan.zip_share[k, 0], plan.zip_share[k, 1]
            buses[CURRENT_P, i, lane] += p * current.real
            buses[CURRENT_Q, i, lane] += q * current.imag
            buses[IMPEDANCE_P, i, lane] += p * impedance.real
            buses[IMPEDANCE_Q, i, lane] += q * impedance.imag


@kernel
def _fill_demands(plan: Plan, values: Floats, power: Complexes) -> None:
    for row in range(len(values)):
        for k in range(plan.demands):
            p, q = _value(_cell(plan, k, P), values, row), _value(_cell(plan, k, Q), values, row)
            factor = _value(_cell(plan, k, SCALING), values, row)
            power[row, np.uint64(plan.number[k])] = complex(factor * p, factor * q)


@kernel
def _fill_cells(plan: Plan, values: Floats, cells: Floats) -> None:
    for k in range(len(cells)):
        for quantity in range(4):
            cells[k, quantity] = _value(_cell(plan, k, quantity), values, 0)


class Applier:
    """Rows of one network, for callers in Python. If `q_limited`, it is under its Q limits."""

    def __init__(self, network: Network, inputs: Inputs, q_limited: bool = False) -> None:
        self.network, self._inputs = network, inputs
        self._q_limited = q_limited

    @cached_property
    def _plan(self) -> Plan | None:
        inputs = self._inputs
        return ref(make_plan(self.network, inputs, self._q_limited)) if inputs.width else None

    def demand_power(self, values: Floats) -> Complexes:
        """What each demand takes at 1 pu, [row, demand]."""
        require_shape("the rows' values", values, (len(values), self._inputs.width))
        power = np.repeat(demands_of(self.network).taken()[None], len(values), axis=0)
        if self._plan:
            _fill_demands(self._plan, values, power)
        return power

    def network_at(self, row: Floats, outage: Outage = NO_OUTAGE) -> Network:
        """The network as its source would give it with this row's values and outage."""
        require_shape("the row's values", row, (self._inputs.width,))
        network = without(self.network, outage)
        if (plan := self._plan) is None:
            return network
        cells = np.empty_like(plan.stated)
        _fill_cells(plan, row[None], cells)
        demands, moving = demands_of(network), plan.number[: plan.demands]
        power, factor = demands.power.copy(), demands.factor.copy()
        power[moving] = cells[: plan.demands, P] + 1j * cells[: plan.demands, Q]
        factor[moving] = cells[: plan.demands, SCALING]
        new = {"power": power, "factor": factor} | self._restated(demands, row)
        load, zip_load = replace(demands, **new).at_buses(power, len(network.island))
        return network.changed(
            buses={"load": load, "zip_load": zip_load},
            gens=_gen_columns(network, plan, cells) | self._restated(network.gens, row),
            demands=new if network.demands else None,
        )

    def _restated(self, table: Demands | Generators, row: Floats) -> dict[str, Any]:
        """Capability curves go by the P as it is stated."""
        if table.capability is None:
            return {}
        inputs = self._inputs
        own = (inputs.is_gen == isinstance(table, Generators)) & (inputs.quantity == P)
        return {"capability": table.capability.restated(inputs.element[own], row[own])}


def _gen_columns(network: Network, plan: Plan, cells: Floats) -> dict[str, Any]:
    gens, own = network.gens, slice(plan.demands, None)
    units, by_unit = plan.number[own], np.empty_like(cells[own])
    by_unit[units] = cells[own]
    # A set-point that is given goes to all units of the bus.
    given = (plan.column[own, V_SET] >= 0) & network.live_gens[units]
    at_bus = np.full(len(network.island), np.nan)
    at_bus[plan.bus[own][given]] = cells[own][given, V_SET]
    return {
        "power": by_unit[:, P] * by_unit[:, SCALING] + 1j * by_unit[:, Q],
        "unscaled_p": by_unit[:, P].copy(),
        "scaling": by_unit[:, SCALING].copy(),
        "v_set": np.where(np.isnan(at_bus[gens.bus]), gens.v_set, at_bus[gens.bus]),
    }
