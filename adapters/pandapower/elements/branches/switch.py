"""Switches: those that are branches, and those that open a branch's end."""

from typing import Any

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results, Supplying, columns
from ciflow.adapters.pandapower.reading.nodes import BUS, LINE, TRAFO, TRAFO3W
from ciflow.adapters.pandapower.reading.solution import I_FROM, I_MAX, Q_TO, Solution
from ciflow.compiled.arrays import Bools, Floats, Ints, filled
from ciflow.compiled.jit import kernel
from ciflow.errors import CaseError

_TABLES = {LINE: "line", TRAFO: "trafo", TRAFO3W: "trafo3w"}


class Switch(Branch):
    """Read after the branches that it can open. `Nodes` has already fused the buses."""

    name = "switch"
    branches_each = 0
    result_columns = columns("i_ka loading_percent p_from_mw q_from_mvar p_to_mw q_to_mvar")

    def read(self, draft: Draft) -> None:
        nodes = draft.nodes
        self._kind, self._closed, self._coupling = nodes.switched, nodes.closed, nodes.coupling
        self._in_ka = self.table.optional("in_ka")
        self.span = draft.branches.reserve(int(np.count_nonzero(self._coupling)))
        if self.span.stop > self.span.start:
            self._read_couplings(draft)
        self.rows = nodes.rows(self.table, "bus", ~self._closed & (self._kind > BUS))
        # The branch that each switch is at, and the side of its element; -1 for none.
        self._branch, self._side = filled((2, self.table.size), -1, np.int64)
        ids = self.table.references("element")
        for kind, name in _TABLES.items():
            if owner := draft.elements.get(name):
                self._attach(draft, kind, owner, owner.table.rows_of(ids))
        for k in (~self._closed & (self._kind > BUS) & (self._side < 0)).nonzero()[0][:1].tolist():
            name = _TABLES[self._kind[k]]
            raise CaseError(f"{self.table.describe(k)}: no {name} {ids[k]} ends at its bus")

    def _read_couplings(self, draft: Draft) -> None:
        table, branches, span, chosen = self.table, draft.branches, self.span, self._coupling
        own = table.elements(np.arange(span.start, span.stop))
        names = None if own.names is None else np.asarray(own.names)[chosen]
        branches.labels.append(own._replace(ids=own.ids[chosen], names=names))
        rows = np.array([draft.nodes.rows(table, c, chosen)[chosen] for c in ("bus", "element")])
        ends, rx_ratio = draft.nodes.node[rows], draft.options["switch_rx_ratio"]
        branches.rows[:, span], branches.ends[:, span], branches.on[span] = rows, ends, True
        size = table.optional("z_ohm")[chosen] / draft.base_ohm(ends[0])
        branches.impedance[:, span] = size * (complex(rx_ratio, 1) / np.hypot(rx_ratio, 1))
        branches.rating[:, span] = draft.kv[ends] * (np.sqrt(3) * self._in_ka[chosen])

    def _attach(self, draft: Draft, kind: int, owner: Any, rows: Ints) -> None:
        branches = draft.branches
        opened = _find_sides(
            kind=kind,
            kinds=self._kind,
            closed=self._closed,
            bus=self.rows,
            row=rows,
            terminals=branches.rows,
            first=owner.span.start,
            size=owner.table.size,
            branch=self._branch,
            side=self._side,
        )
        if not len(opened):
            return
        branch, side = self._branch[opened], self._side[opened]
        if draft.options["neglect_open_switch_branches"]:
            branches.on[branch] = False
        else:
            parents = draft.nodes.node[self.rows[opened]]
            ends = draft.add_open_ends(owner.name, parents, rows[opened], side)
            branches.ends[np.minimum(side, 1), branch] = ends

    def used(self, network: Supplying) -> Bools:
        return self._coupling

    def results(self, solution: Solution) -> Results:
        return _results(
            kind=self._kind,
            closed=self._closed,
            coupling=self._coupling,
            branch=self._branch,
            side=self._side,
            in_ka=self._in_ka,
            flows=solution.branch,
            own=self.span.start,
        )


@kernel
def _find_sides(
    kind: int,
    kinds: Ints,
    closed: Bools,
    bus: Ints,
    row: Ints,
    terminals: Ints,
    first: int,
    size: int,
    branch: Ints,
    side: Ints,
) -> Ints:
    """Fill `branch` and `side` for the switches of one kind, and return those that are open."""
    opened, count, stride = np.empty_like(row), 0, size if kind == TRAFO3W else 0
    for k in range(len(kinds)):
        if kinds[k] == kind and row[k] >= 0:
            # pandapower takes a switch at another bus to be at a line's from end, a trafo's lv end.
            side[k] = -1 if kind == TRAFO3W else int(kind == TRAFO)
            for each in range(3 if stride else 2):
                if terminals[min(each, 1), first + each * stride + row[k]] == bus[k]:
                    side[k] = each
            if side[k] >= 0:
                branch[k] = first + side[k] * stride + row[k]
                opened[count] = k
                count += not closed[k]
    return opened[:count]


@kernel
def _results(
    kind: Ints,
    closed: Bools,
    coupling: Bools,
    branch: Ints,
    side: Ints,
    in_ka: Floats,
    flows: Floats,
    own: int,
) -> Floats:
    """As in pandapower, a line's switch has the larger of its currents, and a trafo3w's none."""
    table = np.full((6, flows.shape[1], len(kind)), np.nan)
    for row in range(flows.shape[1]):
        ka, loading, coupled = table[0, row], table[1, row], own
        for k in range(len(kind)):
            if not closed[k]:
                ka[k] = 0.0
            elif coupling[k]:
                ka[k] = flows[I_MAX, row, coupled]
                for column in range(Q_TO + 1):
                    table[2 + column, row, k] = flows[column, row, coupled]
                coupled += 1
            elif branch[k] >= 0 and kind[k] != TRAFO3W:
                ka[k] = flows[I_MAX if kind[k] == LINE else I_FROM + side[k], row, branch[k]]
            loading[k] = 100 * ka[k] / in_ka[k]
    return table
