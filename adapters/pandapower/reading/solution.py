"""A solved state in pandapower's units, for the elements to take their results from."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, sum_at
from ciflow.compiled.jit import kernel
from ciflow.formulations.state import State
from ciflow.grid.elements import PV
from ciflow.solving.dispatch import generator_outputs

# The rows of `Solution.branch`, which are the columns of res_line.
P_FROM, Q_FROM, P_TO, Q_TO, P_LOSS, Q_LOSS, I_FROM, I_TO, I_MAX = range(9)
VM_FROM, VA_FROM, VM_TO, VA_TO, LOADING = range(9, 14)


def polar_voltages(state: State) -> Floats:
    """A row of magnitudes and one of degrees; NaN at a de-energised bus."""
    return _polar(state.voltage, state.network.island)


class Solution:
    """`taken` has the demands' MW and Mvar, and `unit` the columns of res_gen for the generators.

    `at_bus` has the MW and Mvar of the rows of net.bus, then of net.bus_dc. It starts from the
    demands; other elements add what they take while they write their results.
    """

    def __init__(self, draft: Draft, state: State) -> None:
        network, base, branches = state.network, draft.base_mva, draft.branches
        self.state, self.network, self.base_mva, self.kv = state, network, base, draft.kv
        self.polar = polar_voltages(state)
        self.vm, self.va = self.polar
        rated = branches.rating, branches.rated_by_power
        self.branch = _branch_results(
            branches.ends, state.flows(), base, self.polar, self.kv, *rated
        )
        output = _outputs(state, draft.options["per_load_zip"], draft.options["distributed_slack"])
        self.unit = _unit_results(network.gens.bus, network.live_gens, output, base, self.polar)
        demands = network.demands
        assert demands is not None
        self.at_bus = np.zeros((2, len(network.all_buses.position)))
        columns = demands.bus, demands.power, demands.factor, draft.demands.zip_share
        self.taken = _taken(*columns, base, self.vm, draft.demands.rows, self.at_bus)

    def dc_voltage(self, buses: Ints) -> Floats:
        signed: Floats = np.copysign(self.vm[buses], self.state.voltage[buses].real)
        return signed

    def take(self, rows: Ints, p_mw: Floats, q_mvar: Floats) -> None:
        _give(rows, 0, -np.array((p_mw, q_mvar)), self.at_bus)

    def give(self, rows: Ints, units: slice) -> None:
        _give(rows, units.start, self.unit, self.at_bus)

    def shunts(self, rows: Ints, buses: Ints, on: Bools, at_rated_mva: Complexes) -> Floats:
        """Take the power of constant admittances; return it, and their voltage or else 0."""
        return _shunt_results(rows, buses, on, at_rated_mva, self.vm, self.at_bus)


def _outputs(state: State, per_load_zip: bool, distributed_slack: bool) -> Complexes:
    """Like pandapower, count a ZIP load at a generator's own bus at its nominal power."""
    if per_load_zip or not len(state.zip_load):
        return generator_outputs(state, -state.mismatch)
    gens, extra = state.network.gens, state.power - state.scheduled
    output = generator_outputs(state, extra)
    if distributed_slack:
        weight = gens.slack_weight * (state.network.live_gens & (state.kind[gens.bus] == PV))
        total = sum_at(gens.bus, weight, len(extra))[gens.bus]
        output += extra.real[gens.bus] * np.divide(weight, total, out=weight, where=total != 0)
    if state.q_limited:
        limited = state.network.live_gens & (gens.slack_share == 0)
        output.imag[limited] = np.clip(output.imag, gens.q_min, gens.q_max)[limited]
    return output


@kernel
def _polar(voltage: Complexes, island: Ints) -> Floats:
    polar = np.full((2, len(voltage)), np.nan)
    for bus in range(len(voltage)):
        if island[bus] >= 0:
            v = voltage[bus]
            polar[0, bus] = np.sqrt(v.real * v.real + v.imag * v.imag)
            polar[1, bus] = np.arctan2(v.imag, v.real) * (180 / np.pi)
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
    table = np.empty((LOADING + 1, len(rated_by_power)))
    for k in range(len(rated_by_power)):
        worst = 0.0
        for end in range(2):
            bus, p, q = ends[end, k], flows[end, k].real * base_mva, flows[end, k].imag * base_mva
            mva, vm = np.sqrt(p * p + q * q), polar[0, bus]
            table[P_FROM + 2 * end, k], table[Q_FROM + 2 * end, k] = p, q
            table[I_FROM + end, k] = mva / (vm * kv[bus] * np.sqrt(3.0))
            table[VM_FROM + 2 * end, k], table[VA_FROM + 2 * end, k] = vm, polar[1, bus]
            share = (mva if rated_by_power[k] else mva / vm) / rating[end, k]
            if rating[end, k] != np.inf:
                worst = np.maximum(worst, np.inf if rating[end, k] == 0 else share)
        table[P_LOSS, k] = table[P_FROM, k] + table[P_TO, k]
        table[Q_LOSS, k] = table[Q_FROM, k] + table[Q_TO, k]
        table[I_MAX, k] = np.maximum(table[I_FROM, k], table[I_TO, k])
        table[LOADING, k] = 100 * worst
    return table


@kernel
def _taken(
    bus: Ints,
    power: Complexes,
    factor: Floats,
    zip_share: Complexes,
    base_mva: float,
    vm: Floats,
    rows: Ints,
    at_bus: Floats,
) -> Floats:
    taken = np.zeros((2, len(bus)))
    for k in range(len(bus)):
        v = vm[bus[k]]
        if factor[k] != 0 and v == v:
            extra = (
                zip_share[k, 0] * (v - 1) + zip_share[k, 1] * (v * v - 1) if len(zip_share) else 0j
            )
            taken[0, k] = factor[k] * power[k].real * (1 + extra.real) * base_mva
            taken[1, k] = factor[k] * power[k].imag * (1 + extra.imag) * base_mva
            at_bus[0, rows[k]] += taken[0, k]
            at_bus[1, rows[k]] += taken[1, k]
    return taken


@kernel
def _unit_results(bus: Ints, live: Bools, output: Complexes, base: float, polar: Floats) -> Floats:
    table = np.zeros((4, len(bus)))
    for k in range(len(bus)):
        if live[k]:
            table[0, k], table[1, k] = output[k].real * base, output[k].imag * base
            table[2, k], table[3, k] = polar[1, bus[k]], polar[0, bus[k]]
    return table


@kernel
def _give(rows: Ints, first: int, unit: Floats, at_bus: Floats) -> None:
    for k in range(len(rows)):
        for part in range(2):
            at_bus[part, rows[k]] -= unit[part, first + k]


@kernel
def _shunt_results(
    rows: Ints, bus: Ints, on: Bools, mva: Complexes, vm: Floats, at_bus: Floats
) -> Floats:
    table = np.zeros((3, len(bus)))
    for k in range(len(bus)):
        v = vm[bus[k]]
        if v == v:
            table[2, k] = v
            if on[k]:
                table[0, k], table[1, k] = mva[k].real * v * v, mva[k].imag * v * v
                at_bus[0, rows[k]] += table[0, k]
                at_bus[1, rows[k]] += table[1, k]
    return table
