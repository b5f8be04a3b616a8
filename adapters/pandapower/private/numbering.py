"""pandapower's numbers for the engine's buses, branches and generators."""

from functools import cached_property
from typing import Any

import numpy as np

from ciflow.adapters.pandapower.reader import Model
from ciflow.adapters.pandapower.reading.draft import INTERNAL
from ciflow.compiled.arrays import Bools, Ints

_WITH_INNER_BUS = "xward", "trafo3w", "ssc"


class Numbering:
    """pandapower lists the rows of net.bus, then the inner buses; then it puts the supplied first.

    Each entry of net._pd2ppc_lookups is an attribute.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.network, self.elements = model, model.network, model.elements
        nodes, inner = model.draft.nodes, model.draft.inner
        self.listed = nodes.kept  # Each engine bus's place before the sorting.
        if inner:
            ranks = [_WITH_INNER_BUS.index(i.kind) if i.columns is INTERNAL else 3 for i in inner]
            order = np.argsort(np.repeat(ranks, [len(i.buses) for i in inner]), kind="stable")
            self.listed = np.concatenate((nodes.kept, len(nodes.node) + np.argsort(order)))
        self.is_left_out = np.ones(len(nodes.node) + len(self.listed) - len(nodes.kept), bool)
        self.is_left_out[self.listed] = self.network.island < 0

    @cached_property
    def sorted(self) -> Ints:
        """The final number for each place in the list."""
        places = np.empty(len(self.is_left_out), np.int64)
        places[np.argsort(self.is_left_out, kind="stable")] = np.arange(len(places))
        return places

    @cached_property
    def number(self) -> Ints:
        """Of each engine bus."""
        return self.sorted[self.listed]

    @cached_property
    def supplied(self) -> Ints:
        """The engine's buses that are supplied, in pandapower's order."""
        live = np.flatnonzero(self.network.island >= 0)
        return live[np.argsort(self.number[live])]

    @cached_property
    def branch_count(self) -> int:
        """Those of tcscs and sscs come last, and are no branches to pandapower."""
        devices = (self.elements[n].table.size for n in ("tcsc", "ssc") if n in self.elements)
        return len(self.network.two_ports) - sum(devices)

    @cached_property
    def _units(self) -> dict[str, Ints]:
        units = {table.kind: table.position for table in self.network.labels.gen.tables}
        if "dcline_to" in units:  # A pair of gens for each, the to end first.
            pairs = np.column_stack((units["dcline_to"], units["dcline_from"]))
            units["gen"] = np.concatenate((units["gen"], pairs.ravel()))
        return {kind: units.get(kind, units["gen"][:0]) for kind in ("ext_grid", "gen", "xward")}

    @cached_property
    def units(self) -> Ints:
        """The engine's generator for each row of the ppc's."""
        units = np.concatenate(list(self._units.values()))
        return units[self.network.live_gens[units]]

    @cached_property
    def gen_order(self) -> dict[str, tuple[int, int]]:
        counts = [np.count_nonzero(self.network.live_gens[u]) for u in self._units.values()]
        spans = zip(self._units, np.cumsum(counts).tolist(), counts, strict=True)
        return {kind: (stop - count, stop) for kind, stop, count in spans if count}

    def _unit_lookup(self, kind: str) -> Ints:
        if kind not in self.gen_order:
            return np.empty(0, np.int64)
        ids = next(t.ids for t in self.network.labels.gen.tables if t.kind == kind)
        added = len(self._units[kind]) - len(ids)
        ids = np.concatenate((ids, ids.max(initial=-1) + 1 + np.arange(added)))
        return _by_id(
            ids[self.network.live_gens[self._units[kind]]], np.arange(*self.gen_order[kind])
        )

    ext_grid = property(lambda self: self._unit_lookup("ext_grid"))
    gen = property(lambda self: self._unit_lookup("gen"))
    xward = property(lambda self: self._unit_lookup("xward"))
    bus_dc = property(lambda self: np.empty(0, np.int64))
    branch_dc = aux_dc = property(lambda self: {})

    @cached_property
    def aux(self) -> dict[str, Ints]:
        """The ids that pandapower makes up for inner buses."""
        found, first = {}, int(self.model.draft.nodes.table.ids.max()) + 1
        for kind in _WITH_INNER_BUS:
            if kind in self.elements:
                found[kind] = first + np.arange(self.elements[kind].table.size)
                first += len(found[kind])
        return found

    @cached_property
    def _ids(self) -> Ints:
        return np.concatenate((self.model.draft.nodes.table.ids, *self.aux.values()))

    @property
    def bus(self) -> Ints:
        root = self.model.draft.nodes.root
        return _by_id(self._ids, self.sorted[np.r_[root, len(root) : len(self._ids)]])

    @property
    def merged_bus(self) -> Bools:
        root = self.model.draft.nodes.root
        merged = np.zeros(self._ids.max() + 1, bool)
        merged[self._ids[: len(root)]] = root != np.arange(len(root))
        return merged

    @property
    def branch(self) -> dict[str, tuple[int, int]]:
        spans: dict[str, tuple[int, int]] = {}
        for kind, _, position, _ in self.network.labels.branch.tables:
            if len(position) and position[0] < self.branch_count:
                first = spans.get(kind := kind.split("_")[0], position)[0]
                spans[kind] = int(first), int(position[-1]) + 1
        return spans


class InService:
    """The entries of net._is_elements, as attributes."""

    def __init__(self, model: Model) -> None:
        self._network, self._elements = model.network, model.elements

    def __getattr__(self, name: str) -> Any:
        element = self._elements.get(name.removesuffix("_is_idx"))
        if element is None:
            return np.empty(0, np.int64 if name.endswith("_is_idx") else bool)
        if name == "line_is_idx":
            return element.table.index[element.on]
        used = element.used(self._network)
        return element.table.ids[used] if name == "bus_is_idx" else used


def _by_id(ids: Ints, values: Ints) -> Ints:
    lookup = np.full(ids.max() + 1, -1)
    lookup[ids] = values
    return lookup
