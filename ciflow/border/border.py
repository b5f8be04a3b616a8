"""The controls' unknowns and equations, as a border of the block matrix.

Two unknowns make one more node, eliminated after all buses. What is left of those nodes by then
is the Schur complement, so the one block LU forms and solves it, sparsely and with its guard
against bad pivots. An unknown that touches few buses has a node to itself, which is ordered among
them.
"""

from collections.abc import Sequence
from functools import cache, partial
from itertools import accumulate, pairwise

import numpy as np

from ciflow.border.chain_rule import ChainRule, Linearisation
from ciflow.border.protocol import Loop
from ciflow.compiled.arrays import Complexes, Floats, Indices, Ints, sum_at
from ciflow.formulations.common import Formulation
from ciflow.sparse.block_lu import BlockLU
from ciflow.sparse.joining import with_joining_nodes
from ciflow.sparse.ordering import minimum_degree
from ciflow.sparse.pattern import Pattern, graph_pattern
from ciflow.sparse.symbolic import Structure, analyse
from ciflow.sparse.workspace import Workspace


class Border:
    """The loops that have unknowns, seen as one."""

    def __init__(self, loops: Sequence[Loop], workspace: Workspace) -> None:
        self.loops = list(loops)
        edges = list(accumulate((len(loop.unknowns) for loop in loops), initial=0))
        self.spans = [slice(*span) for span in pairwise(edges)]
        self.size = edges[-1]
        self._workspace = workspace
        is_local = np.repeat([loop.is_local for loop in loops], np.diff(edges))
        joins = np.repeat([loop.joins_buses for loop in loops], np.diff(edges))
        self._locals, self._joining = (int(np.count_nonzero(each)) for each in (is_local, joins))
        alone = self._locals + self._joining
        # Each unknown's place among the numbers of the border's nodes.
        self.slots: Ints = np.cumsum(~(is_local | joins)) - 1 + 2 * alone
        self.slots[is_local] = 2 * np.arange(self._locals)
        self.slots[joins] = 2 * np.arange(self._locals, alone)
        self.nodes = (self.size + alone + 1) // 2
        self._rule: ChainRule | None = None

    def residual(self) -> Floats:
        return np.concatenate([np.where(loop.held, 0.0, loop.residual()) for loop in self.loops])

    def is_met(self, tolerance: float) -> bool:
        return all(
            (loop.held | (np.abs(loop.residual()) <= loop.allowed(tolerance))).all()
            for loop in self.loops
        )

    def rests(self) -> bool:
        """Whether the buses' own equations are all that there is to solve."""
        return all(loop.is_passive and loop.held.all() for loop in self.loops)

    def unknowns(self) -> Floats:
        return np.concatenate([loop.unknowns for loop in self.loops])

    def move(self, unknowns: Floats) -> None:
        for loop, span in zip(self.loops, self.spans, strict=True):
            loop.move(unknowns[span])

    def advance(self, change: Floats) -> None:
        for loop, span in zip(self.loops, self.spans, strict=True):
            loop.advance(change[span])

    def veto(self, step: Complexes, is_first: bool) -> bool:
        """`step` is the whole one, as last assembled."""
        own, changes = self._own_part(step), cache(partial(self.changes, step))
        vetoes = [
            loop.veto(own[span], lambda span=span: changes()[span], is_first)  # type: ignore[misc]
            for loop, span in zip(self.loops, self.spans, strict=True)
        ]
        return any(vetoes)

    def _own_part(self, step: Complexes) -> Floats:
        return step[len(self._workspace.tangents) :].view(np.float64)[self.slots]

    def assemble(self, formulation: Formulation, rhs: Complexes) -> BlockLU:
        """Fill the bordered Jacobian and its right-hand side, whose padding stays as it is."""
        state, tangents = self.loops[0].state, self._workspace.tangents
        parts = [loop.derivatives() for loop in self.loops]
        rule = self._rule
        if rule is None or not rule.fits(parts):
            self._rule = ChainRule(state, parts, self.spans)
        assert self._rule is not None
        columns, rows, corner = self._linearisation = self._rule.apply(state, parts)
        if self._rule is not rule:
            self._take_layout()
        formulation.assemble(state, tangents, self._lu.blocks, rhs)
        rhs[len(tangents) :].view(np.float64)[self.slots] = -self.residual()
        held, stays = np.concatenate([loop.held for loop in self.loops]), np.ones(2 * self.nodes)
        stays[self.slots] = held
        values = (
            formulation.equations(state, columns.at, columns.value).view(np.float64),
            (tangents[rows.at] * (rows.value.conj() * ~held[rows.own])[:, None]).real.ravel(),
            corner.value * ~held[corner.own],
            stays,
        )
        numbers = self._lu.blocks[len(state.admittance) :].view(np.float64).reshape(-1)
        numbers[:] = np.bincount(self._targets, np.concatenate(values), len(numbers))
        return self._lu

    def changes(self, step: Complexes) -> Floats:
        """How much a step changes each equation, held or not, as last assembled."""
        _, rows, corner = self._linearisation
        tangents, moved = self._workspace.tangents[rows.at], step[rows.at]
        change = tangents[:, 0] * moved.real + tangents[:, 1] * moved.imag
        through_voltages = sum_at(rows.own, (rows.value.conj() * change).real, self.size)
        direct = sum_at(corner.own, corner.value * self._own_part(step)[corner.at], self.size)
        return np.asarray(through_voltages + direct, float)

    def _take_layout(self) -> None:
        """The workspace keeps the last, since the next solve mostly has the same controls."""
        places = self.slots, *(index for part in self._linearisation for index in part[:2])
        key = [self.nodes, self._locals, self._joining, *(index.tobytes() for index in places)]
        if self._workspace.bordered is None or self._workspace.bordered[0] != key:
            self._workspace.bordered = key, *self._lay_out(self._linearisation)
        _, self._targets, structure = self._workspace.bordered
        self._lu = BlockLU(structure)

    def _lay_out(self, linearisation: Linearisation) -> tuple[Ints, Structure]:
        """Where each number goes in the border's blocks, and the bordered matrix's structure."""
        columns, rows, corner = (part._replace(own=self.slots[part.own]) for part in linearisation)
        inner = self._workspace.pattern
        buses = len(inner.indptr) - 1
        size = buses + self.nodes
        diagonal = np.arange(2 * (size - buses))
        equation, unknown = np.r_[corner.own, diagonal], np.r_[self.slots[corner.at], diagonal]
        tails = np.concatenate((columns.at, buses + rows.own // 2, buses + equation // 2))
        heads = np.concatenate((buses + columns.own // 2, rows.at, buses + unknown // 2))
        outer, entries = graph_pattern(size, tails, heads)
        # The buses' diagonal blocks are the inner matrix's.
        kept = np.ones(len(outer.indices), bool)
        kept[outer.indptr[:buses]] = False
        first = 4 * (np.cumsum(kept) - 1)[entries[0]]
        at_column, at_row, at_corner = np.split(first, np.cumsum([len(columns.at), len(rows.at)]))
        targets = np.concatenate(
            (
                ((at_column + 2 * (columns.own % 2))[:, None] + (0, 1)).ravel(),
                ((at_row + rows.own % 2)[:, None] + (0, 2)).ravel(),
                at_corner + 2 * (unknown % 2) + equation % 2,
            )
        )
        row = np.concatenate((inner.rows, outer.rows[kept]))
        blocks = np.argsort(row, kind="stable").astype(np.uint32)
        indptr = np.concatenate(([0], np.cumsum(np.bincount(row)))).astype(np.uint32)
        merged = Pattern(
            indptr=indptr,
            indices=np.concatenate((inner.indices, outer.indices[kept]))[blocks],
            rows=row[blocks],
        )
        return targets, analyse(merged, self._order(merged, buses), blocks)

    def _order(self, merged: Pattern, buses: int) -> Indices:
        first, stop = buses + self._locals, buses + self._locals + self._joining
        order = minimum_degree(merged) if self._locals else self._workspace.lu.structure.order
        order = order[order < first]
        if self._joining:
            order = with_joining_nodes(merged, order, np.arange(first, stop))
        return np.concatenate((order, np.arange(stop, buses + self.nodes, dtype=np.uint32)))
