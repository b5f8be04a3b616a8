"""pandapower's numbers for the engine's buses, branches and generators."""

from functools import cached_property
from typing import Any

import numpy as np

from ciflow.adapters.pandapower.private.lazy import Unmakeable
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.reading.draft import WITH_INNER_BUS
from ciflow.compiled.arrays import Array, Bools, Ints
from ciflow.compiled.jit import kernel

_HIGHEST_ID = 20_000_000


class Numbering:
    """pandapower lists the rows of net.bus, then the inner buses; then it puts the supplied first.

    Each entry of net._pd2ppc_lookups is an attribute.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.network, self.elements = model, model.network, model.elements
        nodes, dc = model.draft.nodes, model.draft.dc
        # DC buses come last in the engine, and are no buses to pandapower.
        self._island = self.network.island[: dc.buses[0]] if dc else self.network.island
        # The places of the unsupplied buses, and the final number of each place and engine bus.
        self.number = np.empty_like(self._island)
        self.sorted = np.empty(len(nodes.node) + len(self._island) - len(nodes.kept), np.int64)
        self.left_out = _sort(nodes.kept, len(nodes.node), self._island, self.sorted, self.number)

    @cached_property
    def supplied(self) -> Ints:
        """The engine's buses that are supplied, in pandapower's order."""
        return np.flatnonzero(self._island >= 0)

    @cached_property
    def branch_count(self) -> int:
        """Those of tcscs, sscs and DC lines come last, and are no branches to pandapower."""
        kinds = "tcsc", "ssc", "line_dc"
        devices = (self.elements[name].table.size for name in kinds if name in self.elements)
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
        return np.asarray(units[self.network.live_gens[units]])

    @cached_property
    def gen_order(self) -> dict[str, tuple[int, int]]:
        counts = [np.count_nonzero(self.network.live_gens[u]) for u in self._units.values()]
        spans = zip(self._units, np.cumsum(counts).tolist(), counts, strict=True)
        return {kind: (stop - count, stop) for kind, stop, count in spans if count}

    def _unit_lookup(self, kind: str) -> Ints:
        if kind not in self.gen_order:
            return np.empty(0, np.int64)
        ids = next(_numbers(t.ids) for t in self.network.labels.gen.tables if t.kind == kind)
        added = len(self._units[kind]) - len(ids)
        ids = np.concatenate((ids, ids.max(initial=-1) + 1 + np.arange(added)))
        return _by_id(
            ids[self.network.live_gens[self._units[kind]]], np.arange(*self.gen_order[kind])
        )

    ext_grid = property(lambda self: self._unit_lookup("ext_grid"))
    gen = property(lambda self: self._unit_lookup("gen"))
    xward = property(lambda self: self._unit_lookup("xward"))
    aux_dc = property(lambda self: {})

    @property
    def bus_dc(self) -> Ints:
        if (dc := self.model.draft.dc) is None:
            return np.empty(0, np.int64)
        order = np.argsort(self.network.island[dc.buses] < 0, kind="stable")
        return _by_id(dc.table.ids[order], np.arange(len(order)))

    @property
    def branch_dc(self) -> dict[str, tuple[int, int]]:
        return {
            name: (0, each.table.size) for name, each in self.elements.items() if name == "line_dc"
        }

    @cached_property
    def aux(self) -> dict[str, Ints]:
        """The ids that pandapower makes up for inner buses."""
        found, first = {}, int(_numbers(self.model.draft.nodes.table.ids).max()) + 1
        for kind in WITH_INNER_BUS:
            if kind in self.elements:
                found[kind] = first + np.arange(self.elements[kind].table.size)
                first += len(found[kind])
        return found

    @cached_property
    def _ids(self) -> Ints:
        return np.concatenate((_numbers(self.model.draft.nodes.table.ids), *self.aux.values()))

    @property
    def bus(self) -> Ints:
        root = self.model.draft.nodes.root
        return _by_id(self._ids, self.sorted[np.r_[root, len(root) : len(self._ids)]])

    @property
    def merged_bus(self) -> Bools:
        root = self.model.draft.nodes.root
        merged = np.zeros(len(self._ids), bool)
        merged[: len(root)] = root != np.arange(len(root))
        return _by_id(self._ids, merged, blank=False)

    @property
    def branch(self) -> dict[str, tuple[int, int]]:
        spans: dict[str, tuple[int, int]] = {}
        for table in self.network.labels.branch.tables:
            kind, position = table.kind, table.position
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
        if name in ("line_is_idx", "line_dc_is_idx"):
            return element.table.index[element.on]
        used = element.used(self._network)
        return element.table.ids[used] if name.endswith("_is_idx") else used


def _numbers(ids: Array) -> Ints:
    """pandapower's lookups are arrays as long as the highest id."""
    if ids.dtype.kind not in "iu" or (len(ids) and not 0 <= ids.min() <= ids.max() <= _HIGHEST_ID):
        raise Unmakeable(f"pandapower's lookups need indices from 0 to {_HIGHEST_ID:,}")
    return ids.astype(np.int64)


def _by_id(ids: Array, values: Array, blank: int = -1) -> Array:
    lookup = np.full(_numbers(ids).max() + 1, blank, values.dtype)
    lookup[ids] = values
    return lookup


@kernel
def _sort(kept: Ints, rows: int, island: Ints, final: Ints, number: Ints) -> Ints:
    """Fill `final` and `number`, and return the places that are left out."""
    place, size, count = np.empty_like(island), len(final), 0
    final.fill(-1)
    for bus in range(len(island)):
        place[bus] = kept[bus] if bus < len(kept) else rows + bus - len(kept)
        if island[bus] >= 0:
            final[place[bus]], count = count, count + 1
    left_out, supplied = np.empty(size - count, np.int64), count
    for k in range(size):
        if final[k] < 0:
            left_out[count - supplied], final[k], count = k, count, count + 1
    for bus in range(len(island)):
        number[bus] = final[place[bus]]
    return left_out
