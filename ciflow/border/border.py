"""The controls' unknowns and equations, as a border of the block matrix.

Two unknowns make one more node, eliminated after all buses. What is left of those nodes by then
is the Schur complement, so the one block LU forms and solves it, sparsely and with its guard
against bad pivots. A local unknown has a node to itself, which is ordered with the buses.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from ciflow.border.chain_rule import ChainRule, Linearisation
from ciflow.border.protocol import Loop
from ciflow.compiled.arrays import Complexes, Floats, Indices, Ints
from ciflow.formulations.common import Formulation
from ciflow.sparse.block_lu import BlockLU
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
        self._locals = int(np.count_nonzero(is_local))
        # Each unknown's place among the numbers of the border's nodes.
        self.slots: Ints = np.cumsum(~is_local) - 1 + 2 * self._locals
        self.slots[is_local] = 2 * np.arange(self._locals)
        self.nodes = (self.size + self._locals + 1) // 2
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

    def veto(self, step: Floats) -> bool:
        vetoes = [loop.veto(step[span]) for loop, span in zip(self.loops, self.spans, strict=True)]
        return any(vetoes)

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

    def slope(self, equation: int, step: Complexes) -> float:
        """How much a step changes an equation, held or not, as last assembled."""
        _, rows, corner = self._linearisation
        mine, tangents = rows.own == equation, self._workspace.tangents
        buses = rows.at[mine]
        change = tangents[buses, 0] * step[buses].real + tangents[buses, 1] * step[buses].imag
        direct, unknowns = (
            corner.own == equation,
            step[len(tangents) :].view(np.float64)[self.slots],
        )
        through_voltages = np.vdot(rows.value[mine], change).real
        return float(through_voltages + corner.value[direct] @ unknowns[corner.at[direct]])

    def _take_layout(self) -> None:
        """The workspace keeps the last, since the next solve mostly has the same controls."""
        places = self.slots, *(index for part in self._linearisation for index in part[:2])
        key = [self.nodes, *(index.tobytes() for index in places)]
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
        last = np.arange(buses + self._locals, buses + self.nodes, dtype=np.uint32)
        order = minimum_degree(merged) if self._locals else self._workspace.lu.structure.order
        return np.concatenate((order[order < buses + self._locals], last))
