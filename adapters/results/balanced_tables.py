"""The tables of a balanced grid's results."""

from functools import cache

import numpy as np

from ciflow.adapters.results.layout import Columns, Layout, flow_columns, name_column
from ciflow.adapters.results.tables import converter_rows, dc_bus_rows, index_of
from ciflow.compiled.arrays import Array, Floats, Ints
from ciflow.controls.heating import Heating
from ciflow.grid.dc_grid import AC, DC
from ciflow.grid.network import Network
from ciflow.grid.ratings import magnitudes
from ciflow.solving.states import States


def _bus(states: States) -> Columns:
    rows, base = states.network.labels.bus, states.network.base_mva

    def where_supplied(values: Floats) -> Floats:
        return rows.gather(np.where(states.supplied, values, np.nan), np.nan)

    @cache
    def injected() -> Array:
        first = np.zeros(len(rows.position), bool)
        first[np.unique(rows.position, return_index=True)[1]] = True
        return rows.gather(states.power()) * (first * base)

    return name_column(rows) | {
        "vm_pu": lambda: where_supplied(magnitudes(states.voltage)),
        "va_degree": lambda: where_supplied(np.degrees(states.angle())),
        "p_injected_mw": lambda: injected().real,
        "q_injected_mvar": lambda: injected().imag,
    }


def _gen(states: States) -> Columns:
    network, rows = states.network, states.network.labels.gen
    output = cache(lambda: rows.gather(states.outputs()) * network.base_mva)
    return name_column(rows) | {
        "bus": lambda: rows.gather(_bus_ids(network, network.terminals.gen), -1),
        "p_mw": lambda: output().real,
        "q_mvar": lambda: output().imag,
        "q_limit": lambda: rows.gather(states.dispatch.at_limit * states.live_gens),
    }


def _branch(states: States) -> Columns:
    network, rows = states.network, states.network.labels.branch

    def bus_at(ends: Ints, buses: Ints) -> Array:
        is_joined = network.all_buses.position[ends] == buses
        return rows.gather(_bus_ids(network, np.where(is_joined, ends, -1)))

    columns = name_column(rows) | {
        "from_bus": lambda: bus_at(network.terminals.branch[0], network.branches.from_bus),
        "to_bus": lambda: bus_at(network.terminals.branch[1], network.branches.to_bus),
        **flow_columns(states.flows_mva),
        "loading_percent": states.loadings,
    }
    if any(isinstance(device, Heating) for device in network.devices):
        columns["temperature_degree_celsius"] = lambda: temperatures(states)
    return columns


def _bus_dc(states: States) -> Columns:
    rows, base = dc_bus_rows(states.network), states.network.base_mva
    return name_column(rows) | {
        "vm_pu": lambda: np.where(states.supplied, states.voltage.real, np.nan)[:, rows.position],
        "p_injected_mw": lambda: states.power().real[:, rows.position] * base,
    }


def _vsc(states: States) -> Columns:
    network, taken = states.network, 0.0 - states.converted * states.network.base_mva
    ends = network.converters.terminal if network.converters else np.empty((2, 0), np.int64)
    return name_column(converter_rows(network)) | {
        "bus": lambda: _bus_ids(network, ends[AC]),
        "bus_dc": lambda: _bus_ids(network, ends[DC]),
        "p_mw": lambda: taken[0],
        "q_mvar": lambda: taken[1],
        "p_dc_mw": lambda: taken[2],
        "loss_mw": lambda: taken[0] + taken[2],
    }


def temperatures(states: States) -> Floats:
    found, network = states.temperature, states.network
    blank = np.full((len(states), len(network.two_ports)), np.nan)
    return network.labels.branch.gather(blank if found is None else found, np.nan)


def _bus_ids(network: Network, rows: Ints) -> Array:
    ids = np.concatenate([table.ids for table in network.all_buses.tables])
    return np.where(rows >= 0, ids[rows], -1)


BALANCED_TABLES = {
    "bus": Layout(index_of=lambda network: index_of(network.labels.bus), columns=_bus),
    "gen": Layout(index_of=lambda network: index_of(network.labels.gen), columns=_gen),
    "branch": Layout(index_of=lambda network: index_of(network.labels.branch), columns=_branch),
    "bus_dc": Layout(index_of=lambda network: index_of(dc_bus_rows(network)), columns=_bus_dc),
    "vsc": Layout(index_of=lambda network: index_of(converter_rows(network)), columns=_vsc),
}
