"""LU factorisation by 2x2 blocks, in a fixed order, with a pivoting fallback."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Complexes, Indices
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import kernel, shared
from ciflow.compiled.simd import element, load_pair, load_quad, prefetch, quad, store
from ciflow.sparse.blocks import applied, inverse, minus_product, new_blocks, product
from ciflow.sparse.ordering import FITS_IN_CACHE
from ciflow.sparse.pivoting import PivotingLU
from ciflow.sparse.symbolic import Structure

# U is scaled by the pivots, so its entries are near 1 unless a pivot is tiny beside its row.
# Entries up to 1e6 leave ten digits in the step; the limit is on the sum of their squares.
_GROWTH_LIMIT = 1e12
_ONE = np.uint32(1)
# A large matrix's rows are scattered over memory, and are asked for so many rows ahead.
_AHEAD = 12


class Factors(NamedTuple):
    """The matrix in `blocks`, its factors, and the room that making them takes."""

    structure: Structure
    blocks: Annotated[Complexes, "entry 2"]
    lower: Annotated[Complexes, "fill 2"]
    pivots: Annotated[Complexes, "node 2"]
    upper: Annotated[Complexes, "fill 2"]
    row: Annotated[Complexes, "node 2"]
    vector: Annotated[Complexes, "node"]


class BlockLU:
    """A matrix of fixed pattern, its factors and their workspace.

    Write the matrix into `blocks`, then call `factorise`. A vector is one complex number for
    each node: its two real equations, or its two real unknowns.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        size, count, fill = len(structure.order), len(structure.a_block), len(structure.l_column)
        # One allocation: a large one gets huge pages, and so far fewer page faults.
        room = new_blocks(count + 2 * fill + 3 * size)
        self.blocks, room = room[:count], room[count:]
        lower, upper, room = room[:fill], room[fill : 2 * fill], room[2 * fill :]
        pivots, row, vector = room[:size], room[size : 2 * size], room[2 * size :].ravel()[:size]
        row[:] = 0
        self.factors = Factors(
            structure=structure,
            blocks=self.blocks,
            lower=lower,
            pivots=pivots,
            upper=upper,
            row=row,
            vector=vector,
        )
        self.pivoting: PivotingLU | None = None

    def factorise(self, rhs: Complexes) -> Complexes:
        """Factorise `blocks`, and solve for `rhs` on the way. NaN if the matrix is singular."""
        solution = np.empty(len(self.structure.order), np.complex128)
        require_shape("the right-hand side", rhs, solution.shape)
        is_safe = factorise_in_order(self.factors, rhs, solution)
        self.pivoting = None if is_safe else PivotingLU(self.structure, self.blocks)
        return solution if self.pivoting is None else self.pivoting.solve(rhs)

    def solve(self, rhs: Complexes) -> Complexes:
        """Solve for another right-hand side with the last factors."""
        if self.pivoting is not None:
            return self.pivoting.solve(rhs)
        solution = np.empty(len(self.structure.order), np.complex128)
        require_shape("the right-hand side", rhs, solution.shape)
        solve_in_order(self.factors, rhs, solution)
        return solution


@shared
def solve_in_order(f: Factors, rhs: Complexes, solution: Complexes) -> None:
    s = f.structure
    _forward(s.order, s.l_ptr, s.l_column, f.lower, f.pivots, rhs, f.vector)
    _backward(s.order, s.u_ptr, s.u_column, f.upper, f.vector, solution)


@shared
def factorise_in_order(f: Factors, rhs: Complexes, solution: Complexes) -> bool:
    """Factorise and solve without pivoting. False if this matrix needs it."""
    s = f.structure
    growth = _factorise(
        order=s.order,
        a_ptr=s.a_ptr,
        a_column=s.a_column,
        a_block=s.a_block,
        l_ptr=s.l_ptr,
        l_column=s.l_column,
        u_ptr=s.u_ptr,
        u_column=s.u_column,
        blocks=f.blocks,
        lower=f.lower,
        pivots=f.pivots,
        upper=f.upper,
        row=f.row,
        rhs=rhs,
        vector=f.vector,
    )
    _backward(s.order, s.u_ptr, s.u_column, f.upper, f.vector, solution)
    return bool(growth < _GROWTH_LIMIT)


@kernel
def _factorise(
    order: Indices,
    a_ptr: Indices,
    a_column: Indices,
    a_block: Indices,
    l_ptr: Indices,
    l_column: Indices,
    u_ptr: Indices,
    u_column: Indices,
    blocks: Complexes,
    lower: Complexes,
    pivots: Complexes,
    upper: Complexes,
    row: Complexes,
    rhs: Complexes,
    vector: Complexes,
) -> Any:
    """Row by row in a dense work row, which is left zero. Returns the growth, or NaN."""
    zero = growth = quad(0.0, 0.0, 0.0, 0.0)
    prefetched = len(order) - _AHEAD if len(order) > FITS_IN_CACHE else 0
    for i in range(len(order)):
        if i < prefetched:
            prefetch(rhs, order[i + _AHEAD])
            for p in range(a_ptr[i + _AHEAD], a_ptr[i + _AHEAD + 1]):
                prefetch(blocks, a_block[p])
        for p in range(a_ptr[i], a_ptr[i + 1]):
            store(row, a_column[p], load_quad(blocks, a_block[p]))
        rest = load_pair(rhs, order[i])
        for p in range(l_ptr[i], l_ptr[i + 1]):
            k = l_column[p]
            left = load_quad(row, k)
            store(row, k, zero)
            store(lower, p, left)
            rest -= applied(left, load_pair(vector, k))
            for q in range(u_ptr[k], u_ptr[k + _ONE]):
                j = u_column[q]
                store(row, j, minus_product(load_quad(row, j), left, load_quad(upper, q)))
        pivot = inverse(load_quad(row, i))
        store(row, i, zero)
        store(pivots, i, pivot)
        store(vector, i, applied(pivot, rest))
        growth += pivot * zero
        for q in range(u_ptr[i], u_ptr[i + 1]):
            right = product(pivot, load_quad(row, u_column[q]))
            store(row, u_column[q], zero)
            store(upper, q, right)
            growth += right * right
    return element(growth, 0) + element(growth, 1) + element(growth, 2) + element(growth, 3)


@kernel
def _forward(
    order: Indices,
    l_ptr: Indices,
    l_column: Indices,
    lower: Complexes,
    pivots: Complexes,
    rhs: Complexes,
    vector: Complexes,
) -> None:
    for i in range(len(order)):
        rest = load_pair(rhs, order[i])
        for p in range(l_ptr[i], l_ptr[i + 1]):
            rest -= applied(load_quad(lower, p), load_pair(vector, l_column[p]))
        store(vector, i, applied(load_quad(pivots, i), rest))


@kernel
def _backward(
    order: Indices,
    u_ptr: Indices,
    u_column: Indices,
    upper: Complexes,
    vector: Complexes,
    solution: Complexes,
) -> None:
    for i in range(len(order) - 1, -1, -1):
        rest = load_pair(vector, i)
        for q in range(u_ptr[i], u_ptr[i + 1]):
            rest -= applied(load_quad(upper, q), load_pair(vector, u_column[q]))
        store(vector, i, rest)
        store(solution, order[i], rest)
