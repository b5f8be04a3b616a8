"""Solved states in pandapower's units, for the elements to take their results from.

Arrays are [column, row, element], with a row for each state: one in `runpp`, many in a study.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, sum_by_row
from ciflow.compiled.jit import kernel
from ciflow.grid.elements import PV
from ciflow.solving.dispatch import generator_outputs
from ciflow.solving.states import States

# The columns of `Solution.branch`, which are those of res_line.
P_FROM, Q_FROM, P_TO, Q_TO, P_LOSS, Q_LOSS, I_FROM, I_TO, I_MAX = range(9)
VM_FROM, VA_FROM, VM_TO, VA_TO, LOADING = range(9, 14)
# Those of `Solution.unit`, which are those of res_gen.
UNIT_P, UNIT_Q, UNIT_VA, UNIT_VM = range(4)


def polar_voltages(states: States, angles: bool = True) -> Floats:
    """Magnitudes and degrees; NaN at a de-energised bus."""
    return _polar(states.voltage, states.supplied, angles)


class Solution:
    """Each part is made when first asked for. Without `angles`, they are left out, as NaN."""

    def __init__(self, draft: Draft, states: States, angles: bool = True) -> None:
        self.states, self.network, self._draft = states, states.network, draft
        self.base_mva, self.kv = draft.base_mva, draft.kv
        self.polar = polar_voltages(states, angles)
        self.vm, self.va = self.polar[0], self.polar[1]
        self._results: dict[str, Floats] = {}
        # MW and Mvar at the rows of net.bus, then of net.bus_dc. Elements add what they take.
        self._at_bus = np.zeros((2, len(states), len(self.network.all_buses.position)))

    def results_of(self, name: str) -> Floats:
        """An element's whole result table. It may be a view of another's."""
        if name not in self._results:
            self._results[name] = np.asarray(self._draft.elements[name].results(self))
        return self._results[name]

    def at_buses(self) -> Floats:
        """What all elements take, by the rows of net.bus and then of net.bus_dc."""
        for name in self._draft.elements:
            if name not in ("bus", "bus_dc"):
                self.results_of(name)
        return self._at_bus

    @cached_property
    def branch(self) -> Floats:
        branches = self._draft.branches
        return _branch_results(
            ends=branches.ends,
            flows=self.states.flows(),
            base_mva=self.base_mva,
            polar=self.polar,
            kv=self.kv,
            rating=branches.rating,
            rated_by_power=branches.rated_by_power,
        )

    @cached_property
    def unit(self) -> Floats:
        bus, live = self.network.gens.bus, self.states.live_gens
        return _unit_results(bus, live, self._outputs(), self.base_mva, self.polar)

    @cached_property
    def taken(self) -> Floats:
        """The demands' MW and Mvar."""
        demands = self._draft.demands
        return _taken(
            bus=demands.bus,
            power=self.states.demand_power(),
            zip_share=demands.zip_share,
            base_mva=self.base_mva,
            vm=self.vm,
            rows=demands.rows,
            at_bus=self._at_bus,
        )

    def by_row(self, values: Any) -> Floats:
        """The same values for each row."""
        return np.broadcast_to(values, (len(self.states), np.shape(values)[-1]))

    def dc_voltage(self, buses: Ints) -> Floats:
        signed: Floats = np.copysign(self.vm[:, buses], self.states.voltage[:, buses].real)
        return signed

    def take(self, rows: Ints, p_mw: Floats | float, q_mvar: Floats | float) -> None:
        given = np.empty((2, len(self.states), len(rows)))
        given[UNIT_P], given[UNIT_Q] = -p_mw, -q_mvar
        _give(rows, 0, given, self._at_bus)

    def give(self, rows: Ints, units: slice) -> None:
        _give(rows, units.start, self.unit, self._at_bus)

    def shunts(self, rows: Ints, buses: Ints, on: Bools, at_rated_mva: Complexes) -> Floats:
        """Take the power of constant admittances; return it, and their voltage or else 0."""
        return _shunt_results(rows, buses, on, at_rated_mva, self.vm, self._at_bus)

    def _outputs(self) -> Complexes:
        """Like pandapower, count a ZIP load at a generator's own bus at its nominal power."""
        states, network, options = self.states, self.network, self._draft.options
        if options["per_load_zip"] or not len(network.buses.zip_load):
            return states.outputs()
        gens, live = network.gens, states.live_gens
        extra = states.dispatch.extra - self._beyond_nominal()[:, gens.bus]
        dispatch = states.dispatch._replace(extra=np.ascontiguousarray(extra))
        output = generator_outputs(network, dispatch, live, states.q_limited)
        if options["distributed_slack"]:
            weight = gens.slack_weight * (live & (dispatch.kind == PV))
            total = sum_by_row(gens.bus, weight, len(self.kv))[:, gens.bus]
            output += extra.real * np.divide(weight, total, out=weight, where=total != 0)
        if states.q_limited:
            limited = live & (gens.slack_share == 0)
            output.imag[limited] = np.clip(output.imag, gens.q_min, gens.q_max)[limited]
        return output

    def _beyond_nominal(self) -> Complexes:
        """What the buses' loads take beyond their power at 1 pu, as the solve has them."""
        demands = self.network.demands
        assert demands is not None
        power, vm = self.states.demand_power(), self.vm[:, demands.bus]
        share = demands.zip_share[:, 0] * (vm - 1) + demands.zip_share[:, 1] * (vm * vm - 1)
        more = np.nan_to_num(power.real * share.real + 1j * power.imag * share.imag)
        return sum_by_row(demands.bus, more, len(self.kv))


@kernel
def _polar(voltage: Complexes, supplied: Bools, angles: bool) -> Floats:
    polar = np.empty((2, *voltage.shape))
    for row in range(len(voltage)):
        for bus in range(voltage.shape[1]):
            v, vm, va = voltage[row, bus], np.nan, np.nan
            if supplied[row, bus]:
                vm = np.sqrt(v.real * v.real + v.imag * v.imag)
                if angles:
                    va = np.arctan2(v.imag, v.real) * (180 / np.pi)
            polar[0, row, bus], polar[1, row, bus] = vm, va
    return polar


@kernel
def _branch_results(
    ends: Ints,
    flows: Complexes,
    base_mva: float,
    polar: Floats,
    kv: Floats,
    rating: Floats,
    rated_by_power: Bools,
) -> Floats:
    """A loop for each few columns, so that most run on whole vectors."""
    table, count = np.empty((LOADING + 1, *flows.shape[1:])), flows.shape[2]
    per_ka = np.empty((2, count))
    for end in range(2):
        for k in range(count):
            per_ka[end, k] = 1 / (kv[ends[end, k]] * np.sqrt(3.0))
    for row in range(flows.shape[1]):
        loading = table[LOADING, row]
        loading.fill(0.0)
        for end in range(2):
            vm, va = table[VM_FROM + 2 * end, row], table[VA_FROM + 2 * end, row]
            p = table[P_FROM + 2 * end, row]
            q = table[Q_FROM + 2 * end, row]
            ka = table[I_FROM + end, row]
            for k in range(count):
                bus = np.uint64(ends[end, k])
                vm[k], va[k] = polar[0, row, bus], polar[1, row, bus]
            for k in range(count):
                p[k], q[k] = flows[end, row, k].real * base_mva, flows[end, row, k].imag * base_mva
            for k in range(count):
                mva = np.sqrt(p[k] * p[k] + q[k] * q[k])
                at_one_pu, most = mva / vm[k], rating[end, k]
                ka[k] = at_one_pu * per_ka[end, k]
                share = 100 * (mva if rated_by_power[k] else at_one_pu) / most
                share = 0.0 if most == np.inf else np.inf if most == 0 else share
                loading[k] = np.maximum(loading[k], share)
        for k in range(count):
            table[P_LOSS, row, k] = table[P_FROM, row, k] + table[P_TO, row, k]
            table[Q_LOSS, row, k] = table[Q_FROM, row, k] + table[Q_TO, row, k]
            table[I_MAX, row, k] = np.maximum(table[I_FROM, row, k], table[I_TO, row, k])
    return table


@kernel
def _taken(
    bus: Ints,
    power: Complexes,
    zip_share: Complexes,
    base_mva: float,
    vm: Floats,
    rows: Ints,
    at_bus: Floats,
) -> Floats:
    taken = np.zeros((2, *power.shape))
    for row in range(len(power)):
        for k in range(len(bus)):
            v, extra = vm[row, np.uint64(bus[k])], 0j
            if power[row, k] != 0 and v == v:
                if len(zip_share):
                    extra = zip_share[k, 0] * (v - 1) + zip_share[k, 1] * (v * v - 1)
                taken[0, row, k] = power[row, k].real * (1 + extra.real) * base_mva
                taken[1, row, k] = power[row, k].imag * (1 + extra.imag) * base_mva
                at_bus[0, row, np.uint64(rows[k])] += taken[0, row, k]
                at_bus[1, row, np.uint64(rows[k])] += taken[1, row, k]
    return taken


@kernel
def _unit_results(bus: Ints, live: Bools, output: Complexes, base: float, polar: Floats) -> Floats:
    table = np.zeros((UNIT_VM + 1, *live.shape))
    for row in range(len(live)):
        for k in range(len(bus)):
            if live[row, k]:
                table[UNIT_P, row, k] = output[row, k].real * base
                table[UNIT_Q, row, k] = output[row, k].imag * base
                table[UNIT_VM, row, k] = polar[0, row, bus[k]]
                table[UNIT_VA, row, k] = polar[1, row, bus[k]]
    return table


@kernel
def _give(rows: Ints, first: int, unit: Floats, at_bus: Floats) -> None:
    for part in (UNIT_P, UNIT_Q):
        for row in range(at_bus.shape[1]):
            for k in range(len(rows)):
                at_bus[part, row, rows[k]] -= unit[part, row, first + k]


@kernel
def _shunt_results(
    rows: Ints, bus: Ints, on: Bools, mva: Complexes, vm: Floats, at_bus: Floats
) -> Floats:
    table = np.zeros((3, len(vm), len(bus)))
    for row in range(len(vm)):
        for k in range(len(bus)):
            v = vm[row, bus[k]]
            if v == v:
                table[2, row, k] = v
                if on[k]:
                    table[0, row, k], table[1, row, k] = mva[k].real * v * v, mva[k].imag * v * v
                    at_bus[0, row, rows[k]] += table[0, row, k]
                    at_bus[1, row, rows[k]] += table[1, row, k]
    return table
