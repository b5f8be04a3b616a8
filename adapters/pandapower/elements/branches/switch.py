"""Switches: those that are branches, and those that open a branch's end."""

from typing import Any

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results, columns
from ciflow.adapters.pandapower.reading.nodes import BUS, LINE, TRAFO, TRAFO3W
from ciflow.adapters.pandapower.reading.solution import (
    I_FROM,
    I_MAX,
    Q_TO,
    Solution,
)
from ciflow.compiled.arrays import Bools, Ints
from ciflow.compiled.jit import kernel
from ciflow.errors import CaseError
from ciflow.grid.labels import Elements
from ciflow.grid.network import Network

_TABLES = {LINE: "line", TRAFO: "trafo", TRAFO3W: "trafo3w"}


class Switch(Branch):
    """Read after the branches that it can open. `Nodes` has already fused the buses."""

    name, makes = "switch", (0, 0, 0)
    result_columns = columns("i_ka loading_percent p_from_mw q_from_mvar p_to_mw q_to_mvar")

    def read(self, draft: Draft) -> None:
        nodes = draft.nodes
        self._kind, self._closed, self._coupling = nodes.switched, nodes.closed, nodes.coupling
        self._in_ka = self.table.optional("in_ka")
        self.span = draft.branches.reserve(int(np.count_nonzero(self._coupling)))
        if self.span.stop > self.span.start:
            self._read_couplings(draft)
        self.rows = nodes.rows(self.table, "bus", ~self._closed & (self._kind > BUS))
        # The branch that each switch is at, and its end; -1 for none.
        self._branch, self._end = np.full((2, self.table.size), -1)
        self._ids = self.table.references("element")
        for kind, name in _TABLES.items():
            mine = np.flatnonzero(self._kind == kind)
            if len(mine):
                self._attach(draft, mine, name)

    def _read_couplings(self, draft: Draft) -> None:
        table, branches, span, chosen = self.table, draft.branches, self.span, self._coupling
        kind, ids, position, names = table.elements(np.arange(span.start, span.stop))
        branches.labels.append(
            Elements(kind, ids[chosen], position, None if names is None else names[chosen])
        )
        rows = np.array([draft.nodes.rows(table, c, chosen)[chosen] for c in ("bus", "element")])
        ends, rx_ratio = draft.nodes.node[rows], draft.options["switch_rx_ratio"]
        branches.rows[:, span], branches.ends[:, span], branches.on[span] = rows, ends, True
        size = table.optional("z_ohm")[chosen] / draft.base_ohm(ends[0])
        branches.impedance[:, span] = size * (complex(rx_ratio, 1) / np.hypot(rx_ratio, 1))
        branches.rating[:, span] = draft.kv[ends] * (np.sqrt(3) * self._in_ka[chosen])

    def _attach(self, draft: Draft, mine: Ints, name: str) -> None:
        owner, is_open = draft.elements.get(name), ~self._closed[mine]
        row = owner.table.rows_of(self._ids[mine]) if owner else np.full(len(mine), -1)
        side = np.full(len(mine), -1)
        if owner:
            # pandapower takes a switch at another bus to be at a line's from end, a trafo's lv end.
            terminals, stray = draft.branches.rows[:, owner.span].copy(), int(name == "trafo")
            side = _sides(terminals, len(owner.sides), row, self.rows[mine], stray)
        for k in mine[is_open & (side < 0)][:1].tolist():
            raise CaseError(f"{self.table.describe(k)}: no {name} {self._ids[k]} ends at its bus")
        if owner:
            winding = side * owner.table.size if name == "trafo3w" else 0
            self._branch[mine] = np.where(side >= 0, owner.span.start + winding + row, -1)
            self._end[mine] = np.minimum(side, 1)
            if np.count_nonzero(is_open):
                self._open(draft, owner, mine[is_open], row[is_open], side[is_open])

    def _open(self, draft: Draft, owner: Any, switches: Ints, rows: Ints, sides: Ints) -> None:
        branches, branch = draft.branches, self._branch[switches]
        if draft.options["neglect_open_switch_branches"]:
            branches.on[branch] = False
            return
        parents = draft.nodes.node[self.rows[switches]]
        results = [
            (f"vm_{owner.sides[k]}_pu", f"va_{owner.sides[k]}_degree") for k in sides.tolist()
        ]
        branches.ends[self._end[switches], branch] = draft.add_buses(
            owner.name, parents, rows, results
        )

    def used(self, network: Network) -> Bools:
        return self._coupling

    def results(self, solution: Solution) -> Results:
        table, kind = np.full((6, self.table.size), np.nan), self._kind
        if solution.branch.shape[1]:
            current = solution.branch[
                np.where(kind == LINE, I_MAX, I_FROM + self._end), self._branch
            ]
            table[0] = np.where((self._branch >= 0) & (kind != TRAFO3W), current, np.nan)
        if self.span.stop > self.span.start:
            table[0, self._coupling] = solution.branch[I_MAX, self.span]
            table[2:, self._coupling] = solution.branch[: Q_TO + 1, self.span]
        table[0, ~self._closed] = 0.0
        table[1] = 100 * table[0] / self._in_ka
        return table


@kernel
def _sides(terminals: Ints, count: int, rows: Ints, buses: Ints, stray: int) -> Ints:
    """Which of its element's `count` sides each switch is at; -1 for none."""
    sides = np.full(len(rows), -1)
    stride = terminals.shape[1] // 3 if count == 3 else 0
    for k in range(len(rows)):
        for side in range(count if rows[k] >= 0 else 0):
            if terminals[min(side, 1), side * stride + rows[k]] == buses[k]:
                sides[k] = side
        if sides[k] < 0 and rows[k] >= 0 and count == 2:
            sides[k] = stray
    return sides
