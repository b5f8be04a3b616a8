"""A solved grid of any source as a case with the same solution."""

from typing import Any

import numpy as np

from ciflow.adapters.matpower import columns as c
from ciflow.compiled.arrays import Complexes, Floats, Ints, sum_at
from ciflow.errors import warn
from ciflow.formulations.state import State
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.solving.states import OneState


def frozen_case(state: State) -> dict[str, Any]:
    """What a case cannot express stands as it is at the solution.

    Voltage-dependent loads and DC converters become constant loads, and a branch's own shunts go
    to its buses. Controls keep their settings. Inner buses get the numbers after the highest.
    Buses whose ids are text are numbered from 1, and have those as their names.
    """
    network, table = state.network, state.network.labels.bus.tables[0]
    if table.ids.dtype == object:
        table = table._replace(ids=np.arange(len(table.ids)) + 1, names=table.ids.tolist())
    inner = len(network.island) - len(table.ids)
    numbers = np.concatenate((table.ids, table.ids.max() + 1 + np.arange(inner)))
    branch, shunt = _branches(state, numbers)
    names = [*(table.names or [""] * len(table.ids)), *(["star point"] * inner)]
    tables = {"bus": _buses(state, numbers, shunt), "gen": _gens(state, numbers), "branch": branch}
    return {"version": "2", "baseMVA": network.base_mva, **tables, "bus_name": names}


def _buses(state: State, numbers: Ints, of_branches: Complexes) -> Floats:
    network, buses, vm = state.network, state.network.buses, np.abs(state.voltage)
    supplied = network.island >= 0
    load = sum_at(network.gens.bus, state.gen_power, len(vm)) - state.scheduled
    if len(state.zip_load):
        load += state.zip_load[:, 0] * (vm - 1) + state.zip_load[:, 1] * (vm * vm - 1)
    load = np.where(supplied, load, buses.load)
    shunt = buses.shunt + state.added_shunt + of_branches
    bus = np.zeros((len(vm), c.VMIN + 1))
    bus[:, c.BUS_I], bus[:, c.BUS_TYPE] = numbers, state.kind
    powers = np.column_stack((load, shunt)).view(np.float64) * network.base_mva
    bus[:, c.PD : c.BS + 1] = np.round(powers, 11) + 0.0
    bus[:, c.VM] = np.where(supplied, vm, buses.vm)
    bus[:, c.VA] = np.degrees(np.where(supplied, state.angle(), buses.va))
    bus[:, c.BUS_AREA] = np.maximum(buses.area, 1)
    bus[:, c.BASE_KV] = buses.base_kv
    bus[:, c.ZONE] = 1
    bus[:, [c.VMIN, c.VMAX]] = 0.9, 1.1
    for column, limit in zip((c.VMIN, c.VMAX), network.voltage_limits, strict=True):
        bus[: len(limit), column][~np.isnan(limit)] = limit[~np.isnan(limit)]
    return bus


def _gens(state: State, numbers: Ints) -> Floats:
    gens, base = state.network.gens, state.network.base_mva
    output = OneState(state).outputs()[0] * base
    gen = np.zeros((len(output), c.APF + 1))
    gen[:, c.GEN_BUS], gen[:, c.PG], gen[:, c.QG] = numbers[gens.bus], output.real, output.imag
    gen[:, [c.QMAX, c.QMIN, c.PMAX, c.PMIN]] = (
        np.column_stack((gens.q_max, gens.q_min, gens.p_max, gens.p_min)) * base
    )
    gen[:, c.VG], gen[:, c.MBASE], gen[:, c.GEN_STATUS] = gens.v_set, base, gens.in_service
    return gen


def _ratings_mva(network: Network) -> Floats:
    branches = network.branches
    has_several = branches.rating[0] != branches.rating[1]
    if further := branches.further_limits:
        has_several[further.branch] = True
    if rows := np.flatnonzero(has_several).tolist():
        names = listing(map(network.describe_branch, rows), len(rows))
        warn(f"a case has one rating in MVA for both ends, so these keep their lowest: {names}")
    return np.nan_to_num(branches.lowest_rating() * network.base_mva, posinf=0.0)


def _branches(state: State, numbers: Ints) -> tuple[Floats, Complexes]:
    """The table, and what the buses must have to ground to make up for its simpler model."""
    network, branches, ports = state.network, state.network.branches, state.two_ports
    live, z = network.live_branches, branches.impedance[0]
    moved = np.ones(len(z), np.complex128)
    changed = ports[:, 1] != network.two_ports[:, 1]
    moved[changed] = ports[changed, 1] / network.two_ports[changed, 1]
    ratio, shift = branches.ratio / np.abs(moved), branches.shift + np.angle(moved)
    half = np.maximum(branches.charging.imag.min(axis=0), 0.0)
    branch = np.zeros((len(z), c.QT + 1))
    branch[:, c.F_BUS], branch[:, c.T_BUS] = numbers[branches.from_bus], numbers[branches.to_bus]
    branch[:, c.BR_R], branch[:, c.BR_X], branch[:, c.BR_B] = z.real, z.imag, 2 * half
    branch[:, c.RATE_A] = _ratings_mva(network)
    branch[:, c.TAP] = ratio * ((branches.changer > 0) | (ratio != 1))
    branch[:, c.SHIFT] = np.degrees(shift)
    branch[:, c.BR_STATUS] = branches.in_service
    branch[:, c.ANGMIN] = -360
    branch[:, c.ANGMAX] = 360
    # A tap moves none of the admittance that is left to the buses.
    rest = (branches.charging - 1j * half) * live / (branches.ratio**2, np.ones(len(z)))
    ends = np.array((branches.from_bus, branches.to_bus))
    flows = (state.flows() - rest.conj() * np.abs(state.voltage[ends]) ** 2) * network.base_mva
    branch[:, c.PF : c.QT + 1] = flows.T.copy().view(np.float64)
    return branch, sum_at(ends.ravel(), rest.ravel(), len(numbers))
