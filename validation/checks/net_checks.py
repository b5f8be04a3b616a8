"""What a solution of a pandapower net is held against."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from ciflow.adapters.results.result import Result
from ciflow.compiled.arrays import Array, Complexes, sum_at
from ciflow.grid.labels import Rows
from ciflow.grid.network import Network
from ciflow.validation.checks import oracles
from ciflow.validation.checks.answers import (
    Answer,
    Check,
    Errors,
    differences,
    power,
    result_answer,
)
from ciflow.validation.checks.balance import balance_errors
from ciflow.validation.checks.grid import ISOLATED, PV, SLACK, Grid

# For each kind of row, pandapower's result table, and the infix of its P and Q columns.
_Places = Mapping[str, tuple[str, str]]
_PLAIN = "line", "impedance", "switch", "tcsc"
_FROM_ENDS = {kind: (kind, "_from") for kind in _PLAIN} | {
    "trafo": ("trafo", "_hv"),
    "trafo3w_hv": ("trafo3w", "_hv"),
}
_TO_ENDS = {kind: (kind, "_to") for kind in _PLAIN} | {
    "trafo": ("trafo", "_lv"),
    "trafo3w_mv": ("trafo3w", "_mv"),
    "trafo3w_lv": ("trafo3w", "_lv"),
}
_FROM_ENDS["line_dc"], _TO_ENDS["line_dc"] = ("line_dc", "_from"), ("line_dc", "_to")
_UNITS = {"ext_grid": ("ext_grid", ""), "gen": ("gen", "")}
_DC_ENDS = {"dcline_from": ("dcline", "_from"), "dcline_to": ("dcline", "_to")}


def net_checks(net: Any, network: Network, linear: bool) -> dict[str, Check]:
    """The checks that apply, by name. The balance has no model of devices or DC grids."""
    solved, grid = cache(lambda: oracles.solved_net(net, linear)), _converted_grid(network)
    checks: dict[str, Check] = {
        "pandapower": lambda result: _against_tables(solved(), network, result, linear)
    }
    if not (network.devices or network.dc_buses):
        checks["balance"] = lambda result: balance_errors(
            grid, _with_inner_buses(network, result), linear
        )
    return checks


def _against_tables(net: Any, network: Network, result: Result, linear: bool) -> Errors:
    """pandapower reports no flow inside a trafo3w or an xward; the balance checks those."""
    ours, labels = result_answer(result), network.labels
    vm, va = net.res_bus.loc[net.bus.index, ["vm_pu", "va_degree"]].to_numpy().T
    flows = np.array([_read(net, labels.branch, ends) for ends in (_FROM_ENDS, _TO_ENDS)])
    units, dc_ends = (_read(net, labels.gen, places) for places in (_UNITS, _DC_ENDS))
    generation = np.where(np.isnan(units), -dc_ends, units)
    if linear:
        vm = np.where(np.isnan(va), np.nan, 1.0)
        flows, generation = flows.real + 0j, generation.real + 0j
    known = ~np.isnan(generation) & (labels.gen.position >= 0)
    buses = network.gens.bus[labels.gen.position[known]]
    own, theirs = (
        sum_at(buses, g[known], len(network.island)) for g in (ours.generation, generation)
    )
    flows = np.where(np.isnan(flows), ours.flows, flows)
    reported = Answer(
        vm=vm,
        va=va,
        generation=theirs + _zip_excess(network, vm),
        flows=flows,
        losses=float(flows.real.sum()),
    )
    return differences(ours._replace(generation=own), reported)


def _read(net: Any, rows: Rows, places: _Places) -> Complexes:
    """pandapower's power for each row; NaN for a kind that has no place."""
    parts = [np.full(len(table.ids), np.nan, np.complex128) for table in rows.tables]
    for part, table in zip(parts, rows.tables, strict=True):
        if table.kind in places:
            name, end = places[table.kind]
            results = net[f"res_{name}"].loc[table.ids]
            results = results.reindex(columns=[f"p{end}_mw", f"q{end}_mvar"])  # DC has no Q.
            part[:] = power(results.fillna(0.0), f"p{end}_mw", f"q{end}_mvar")
    return np.concatenate(parts)


def _zip_excess(network: Network, vm: Array) -> Complexes:
    """What pandapower's generators leave out: they count a load at their bus as if at 1 pu."""
    excess = np.zeros(len(network.island), np.complex128)
    if len(network.buses.zip_load):
        v = _by_position(network.labels.bus, np.nan_to_num(vm, nan=1.0), np.ones(len(excess)))
        current, impedance = network.buses.zip_load.T * network.base_mva
        change, kind = current * (v - 1) + impedance * (v**2 - 1), network.equations.kind
        excess += change.real * (kind == SLACK) + 1j * change.imag * np.isin(kind, (PV, SLACK))
    return excess


def _converted_grid(network: Network) -> Grid:
    """The per-unit data of pandapower's conversion, before any admittance is made of it."""
    buses, branches, gens, base = network.buses, network.branches, network.gens, network.base_mva
    ends = np.array((branches.from_bus, branches.to_bus))
    current, impedance = buses.zip_load.T if len(buses.zip_load) else np.zeros((2, len(buses.kind)))
    load = buses.load - current - impedance, current, impedance + buses.shunt.conj()
    return Grid(
        base_mva=base,
        kind=buses.kind,
        load=np.array(load, np.complex128) * base,
        vm=buses.vm,
        va=np.degrees(buses.va),
        ends=ends,
        impedance=branches.impedance,
        charging=branches.charging,
        ratio=branches.ratio,
        shift=np.degrees(branches.shift),
        closed=branches.in_service & (buses.kind[ends] != ISOLATED).all(axis=0),
        gen_bus=gens.bus,
        gen_power=gens.power * base,
        gen_vm=gens.v_set,
        running=gens.in_service,
    )


def _with_inner_buses(network: Network, result: Result) -> Answer:
    """The result in the converted grid's rows. Only the state has the inner buses' voltages."""
    ours, labels, state = result_answer(result), network.labels, result._state
    vm, va = np.where(
        network.island < 0, np.nan, (np.abs(state.voltage), np.degrees(state.angle()))
    )
    generation = np.zeros(len(network.gens.bus), np.complex128)
    flows = np.zeros((2, len(network.branches.ratio)), np.complex128)
    return Answer(
        vm=_by_position(labels.bus, ours.vm, vm),
        va=_by_position(labels.bus, ours.va, va),
        generation=_by_position(labels.gen, ours.generation, generation),
        flows=_by_position(labels.branch, ours.flows, flows),
        losses=ours.losses,
    )


def _by_position(rows: Rows, values: Array, into: Array) -> Array:
    present = rows.position >= 0
    into[..., rows.position[present]] = values[..., present]
    return into
