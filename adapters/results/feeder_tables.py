"""The tables of an unbalanced grid's results."""

from functools import cache
from typing import Any

import numpy as np

from ciflow.adapters.results.layout import Columns, Layout, flow_columns, name_column
from ciflow.adapters.results.tables import index_of, node_index
from ciflow.compiled.arrays import Array, Complexes, Floats, Ints, ranges, sum_by_row
from ciflow.grid.elements import SLACK
from ciflow.grid.labels import Rows
from ciflow.multiphase import flows
from ciflow.multiphase.limits import node_names
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.states import FeederStates


def _node(states: FeederStates) -> Columns:
    feeder, position = states.feeder, states.feeder.nodes.position
    voltage = flows.at_nodes(feeder, states.voltage)
    return {
        "vm_pu": lambda: np.abs(voltage),
        "va_degree": lambda: np.degrees(np.angle(voltage)),
        "v_kv": lambda: np.abs(voltage) * feeder.base_kv[position],
        "floating": lambda: feeder.section[position] >= 0,
    }


def _bus(states: FeederStates) -> Columns:
    feeder, starts = states.feeder, np.unique(states.feeder.nodes.bus, return_index=True)[1]
    judged = cache(lambda: flows.monitored_magnitudes(feeder, states.voltage))
    return name_column(feeder.labels.bus) | {
        "min_vm_pu": lambda: np.fmin.reduceat(judged(), starts, axis=1),
        "max_vm_pu": lambda: np.fmax.reduceat(judged(), starts, axis=1),
        "unbalance_percent": lambda: _unbalance(feeder, flows.at_nodes(feeder, states.voltage)),
        "distance_km": lambda: np.fmin.reduceat(distances(feeder)[feeder.nodes.position], starts),
    }


def _gen(states: FeederStates) -> Columns:
    feeder, rows = states.feeder, states.feeder.labels.gen

    @cache
    def given() -> Array:
        taken = sum_by_row(feeder.element_of, _powers(states), len(feeder.length_km))
        return 0.0 - taken[:, rows.position]

    columns = name_column(rows) | {
        "bus": lambda: _bus_at(feeder, rows, 0),
        "p_mw": lambda: given().real,
        "q_mvar": lambda: given().imag,
    }
    if (stored := states.stored_percent) is not None:
        columns["soc_percent"] = lambda: stored[..., rows.position]
    return columns


def _branch(states: FeederStates) -> Columns:
    feeder, rows = states.feeder, states.feeder.labels.branch
    return name_column(rows) | {
        "from_bus": lambda: _bus_at(feeder, rows, 0),
        "to_bus": lambda: _bus_at(feeder, rows, 1),
        **flow_columns(states.flows_mva),
        "loading_percent": lambda: states.branch_flows.loading_percent,
    }


def _conductor(states: FeederStates) -> Columns:
    feeder, node = states.feeder, states.feeder.primitives.node
    own, powers = _conductors(feeder)[0], cache(lambda: _powers(states))
    ka = cache(lambda: (states.currents * feeder.base_mva / feeder.conductor_kv)[:, own])
    names = np.full(feeder.size + 2, "inner", object)
    names[feeder.nodes.position[::-1]], names[feeder.size] = node_names(feeder)[::-1], "ground"
    return {
        "node": lambda: names[node[own]],
        "i_ka": lambda: np.abs(ka()),
        "i_degree": lambda: np.degrees(np.angle(ka())),
        "p_mw": lambda: powers().real[:, own],
        "q_mvar": lambda: powers().imag[:, own],
        "loading_percent": lambda: flows.loadings(feeder, states.currents, states.voltage[:, node])[
            :, own
        ],
    }


def _conductors(feeder: Feeder) -> tuple[Ints, Any]:
    """Those of the source's elements, and their index, which they are sorted by."""
    import pandas as pd

    first, width = feeder.primitives.first, feeder.primitives.width
    tables = [table for rows in feeder.element_rows for table in rows.tables]
    elements = np.concatenate([table.position for table in tables])
    own, owner = ranges(first[elements], first[elements + 1])
    within, widths = own - first[elements][owner], width[elements][owner]
    levels = {
        "element": np.repeat([t.kind for t in tables], [len(t.ids) for t in tables])[owner],
        "index": np.concatenate([table.ids for table in tables])[owner],
        "terminal": within // widths + 1,
        "conductor": within % widths + 1,
    }
    index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
    in_order = pd.Series(own, index).sort_index()
    return in_order.to_numpy(), in_order.index


def _powers(states: FeederStates) -> Complexes:
    voltage = states.voltage[:, states.feeder.primitives.node]
    return voltage * states.currents.conj() * states.feeder.base_mva


def _unbalance(feeder: Feeder, voltage: Complexes) -> Floats:
    """From the voltages of the source's nodes."""
    nodes, count = feeder.nodes, len(feeder.labels.bus.position)
    phases = np.full((*voltage.shape[:-1], count, 3), np.nan, np.complex128)
    chosen = nodes.number <= 3
    phases[..., nodes.bus[chosen], nodes.number[chosen] - 1] = voltage[..., chosen]
    with np.errstate(all="ignore"):
        percent = flows.unbalance_percent(phases)
        return np.where(percent > 100, 1e4 / percent, percent)  # Its phases turn the other way.


def _bus_at(feeder: Feeder, rows: Rows, terminal: int) -> Array:
    first, width, node = feeder.primitives.first, feeder.primitives.width, feeder.primitives.node
    ids = np.full(feeder.size + 2, None, object)
    own = feeder.labels.bus.tables[0].ids[feeder.nodes.bus]
    ids[feeder.nodes.position[::-1]] = own[::-1]
    return np.asarray(ids[node[first[rows.position] + terminal * width[rows.position]]])


def distances(feeder: Feeder) -> Floats:
    """Of each node from the nearest source, along the lines, in km."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    primitives, holders, (pairs, km) = feeder.primitives, feeder.holders, route(feeder)
    sources = np.append(
        primitives.node[primitives.source != 0], holders.nodes[holders.kind == SLACK]
    )
    graph = coo_array((km + 1e-12, pairs.astype(np.int32)), (feeder.size + 1,) * 2).tocsr()
    found = dijkstra(graph, directed=False, indices=sources, min_only=True)
    return np.where(np.isfinite(found) & feeder.live, found.round(8), np.nan)


def route(feeder: Feeder) -> tuple[Ints, Floats]:
    """The pairs of nodes that a branch leads between, conductor by conductor, and how far."""
    first, width, node = feeder.primitives.first, feeder.primitives.width, feeder.primitives.node
    owner = feeder.element_of
    within = np.arange(len(node)) - first[owner]
    far = np.flatnonzero(np.isin(owner, feeder.labels.branch.position) & (within >= width[owner]))
    near = first[owner[far]] + within[far] % width[owner[far]]
    # The second winding of a centre tap has its phase where the first has its neutral.
    near = np.where(node[near] == feeder.size, first[owner[far]], near)
    is_closed = feeder.terms.end[far] > feeder.terms.begin[far]
    kept = np.flatnonzero(is_closed & (np.maximum(node[near], node[far]) < feeder.size))
    pairs, chosen = np.unique(node[np.array((near, far))[:, kept]], axis=1, return_index=True)
    return pairs, feeder.length_km[owner[far[kept[chosen]]]]


FEEDER_TABLES = {
    "node": Layout(index_of=node_index, columns=_node),
    "bus": Layout(index_of=lambda feeder: index_of(feeder.labels.bus), columns=_bus),
    "gen": Layout(index_of=lambda feeder: index_of(feeder.labels.gen), columns=_gen),
    "branch": Layout(index_of=lambda feeder: index_of(feeder.labels.branch), columns=_branch),
    "conductor": Layout(index_of=lambda feeder: _conductors(feeder)[1], columns=_conductor),
}
