"""The solution of an unbalanced grid, in the source's own names and units."""

from functools import cached_property
from typing import Any

import numpy as np

from ciflow.adapters.results.feeder_batch_result import bus_unbalance, feeder_violations
from ciflow.adapters.results.result import Result
from ciflow.adapters.results.tables import flow_columns, frame, node_index, node_names
from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Array, Complexes, Floats, Ints, ranges, sum_at
from ciflow.grid.elements import SLACK
from ciflow.grid.labels import Rows
from ciflow.multiphase import flows
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.solving import Outcome


class FeederResult(Result):
    """`voltage` has an entry for each row of `node`, and `mismatch_history` is of the currents."""

    algorithm = "ci_nr"

    def __init__(self, solved: Outcome) -> None:
        self._solved, self._feeder, self._iterates = solved, solved.feeder, solved.record.iterates
        self._voltage, self.start, self.low_voltage = (
            solved.voltage,
            solved.start,
            solved.low_voltage,
        )
        self.iterations = solved.record.iterations
        self.mismatch_history = np.array(solved.record.mismatches)

    def __repr__(self) -> str:
        return f"<Result: ci_nr, {self.iterations} iterations, {len(self.voltage)} nodes>"

    def _by_bus(self, values: Array) -> Array:
        return flows.at_nodes(self._feeder, values).copy()

    def _settings(self) -> list[Setting]:
        return self._solved.settings

    @cached_property
    def node(self) -> Any:
        """vm_pu, va_degree and v_kv to the ground, and whether the node is `floating`."""
        import pandas as pd

        feeder, vm, position = self._feeder, np.abs(self.voltage), self._feeder.nodes.position
        columns = {
            "vm_pu": vm,
            "va_degree": np.degrees(np.angle(self.voltage)),
            "v_kv": vm * feeder.base_kv[position],
            "floating": feeder.section[position] >= 0,
        }
        return pd.DataFrame(columns, node_index(feeder))

    @cached_property
    def bus(self) -> Any:
        """min_vm_pu and max_vm_pu of its phases, unbalance_percent, and distance_km."""
        feeder = self._feeder
        vm, starts = self._judged, np.unique(feeder.nodes.bus, return_index=True)[1]
        columns = {
            "min_vm_pu": np.fmin.reduceat(vm, starts),
            "max_vm_pu": np.fmax.reduceat(vm, starts),
            "unbalance_percent": bus_unbalance(feeder, self.voltage),
            "distance_km": np.fmin.reduceat(self._distances[feeder.nodes.position], starts),
        }
        return frame(feeder.labels.bus, columns)

    @cached_property
    def conductor(self) -> Any:
        """By element, terminal and conductor: the node, and the current and the power into it."""
        import pandas as pd

        feeder, (first, width, node, *_) = self._feeder, self._feeder.primitives
        tables = [t for rows in (*feeder.labels[1:], feeder.consumers) for t in rows.tables]
        sizes = [len(table.ids) for table in tables]
        elements = np.concatenate([table.position for table in tables])
        own, owner = ranges(first[elements], first[elements + 1])
        within, widths = own - first[elements][owner], width[elements][owner]
        levels = (
            np.repeat([table.kind for table in tables], sizes)[owner],
            np.concatenate([table.ids for table in tables])[owner],
            within // widths + 1,
            within % widths + 1,
        )
        names = np.full(feeder.size + 2, "inner", object)
        names[feeder.nodes.position[::-1]], names[feeder.size] = node_names(feeder)[::-1], "ground"
        ka = self._currents * feeder.base_mva / feeder.conductor_kv
        columns = {
            "node": names[node],
            "i_ka": np.abs(ka),
            "i_degree": np.degrees(np.angle(ka)),
            "p_mw": self._powers.real,
            "q_mvar": self._powers.imag,
            "loading_percent": flows.loadings(feeder, self._currents, self._voltage[node]),
        }
        index = pd.MultiIndex.from_arrays(
            levels, names=("element", "index", "terminal", "conductor")
        )
        return pd.DataFrame(
            {name: values[own] for name, values in columns.items()}, index
        ).sort_index()

    @cached_property
    def gen(self) -> Any:
        """The bus of each source and generator, and the p_mw and q_mvar that it gives."""
        feeder, rows = self._feeder, self._feeder.labels.gen
        given = 0.0 - sum_at(feeder.element_of, self._powers, len(feeder.length_km))[rows.position]
        return frame(rows, {"bus": self._bus_at(rows, 0), "p_mw": given.real, "q_mvar": given.imag})

    @cached_property
    def branch(self) -> Any:
        """As for a balanced grid, with all phases together."""
        rows, (s_from, s_to, loading) = self._feeder.labels.branch, self._branch_flows
        columns = {
            "from_bus": self._bus_at(rows, 0),
            "to_bus": self._bus_at(rows, 1),
            **flow_columns(s_from[0], s_to[0]),
            "loading_percent": loading[0],
        }
        return frame(rows, columns)

    @cached_property
    def violations(self) -> Any:
        """Overloads and voltages outside their limits, the worst first."""
        block = slice(0, 1), self._branch_flows.loading_percent, self._judged[None]
        return feeder_violations(self._feeder, [block], [0], 0).drop(columns=["row", "label"])

    @cached_property
    def losses_mw(self) -> float:
        return float((self._branch_flows.s_from + self._branch_flows.s_to).real.sum())

    @cached_property
    def de_energised(self) -> Array:
        """The names of the nodes that no source supplies."""
        return node_names(self._feeder)[np.isnan(self.voltage)]

    @cached_property
    def _judged(self) -> Floats:
        return flows.judged_magnitudes(self._feeder, self._voltage)

    @cached_property
    def _currents(self) -> Complexes:
        return flows.conductor_currents(self._solved)

    @cached_property
    def _powers(self) -> Complexes:
        voltage = self._voltage[self._feeder.primitives.node]
        return voltage * self._currents.conj() * self._feeder.base_mva

    @cached_property
    def _branch_flows(self) -> flows.BranchFlows:
        y = flows.admittances(self._feeder, [s.position for s in self._solved.stances])
        return flows.branch_flows(self._feeder, y, self._voltage[None])

    @cached_property
    def _distances(self) -> Floats:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import dijkstra

        feeder, (pairs, km) = self._feeder, route(self._feeder)
        primitives, holders = feeder.primitives, feeder.holders
        sources = np.append(
            primitives.node[primitives.source != 0], holders.nodes[holders.kind == SLACK]
        )
        graph = coo_array((km + 1e-12, pairs.astype(np.int32)), (feeder.size + 1,) * 2).tocsr()
        found = dijkstra(graph, directed=False, indices=sources, min_only=True)
        distances: Floats = np.where(np.isfinite(found) & feeder.live, found.round(8), np.nan)
        return distances

    def _bus_at(self, rows: Rows, terminal: int) -> Array:
        feeder, (first, width, node, *_) = self._feeder, self._feeder.primitives
        ids = np.full(feeder.size + 2, None, object)
        own = feeder.labels.bus.tables[0].ids[feeder.nodes.bus]
        ids[feeder.nodes.position[::-1]] = own[::-1]
        return np.asarray(ids[node[first[rows.position] + terminal * width[rows.position]]])


def route(feeder: Feeder) -> tuple[Ints, Floats]:
    """The pairs of nodes that a branch leads between, conductor by conductor, and how far."""
    first, width, node = feeder.primitives[:3]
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
