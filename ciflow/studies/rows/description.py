"""What rows are, checked. Every route to a solution takes them in this form."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Annotated, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.compiled.checks import require_shape

# What a row can replace of a demand or a generator.
P, Q, V_SET, SCALING = range(4)


@dataclass(frozen=True, eq=False)
class Inputs:
    """For each column of a row's values, the `quantity` of which demand or generator it is.

    Powers are in MW and Mvar. A generator's set-point is that of its whole bus.
    """

    is_gen: Bools
    element: Ints
    quantity: Ints

    @property
    def width(self) -> int:
        return len(self.element)


NO_INPUTS = Inputs(
    is_gen=np.empty(0, bool), element=np.empty(0, np.int64), quantity=np.empty(0, np.int64)
)


class Input(NamedTuple):
    """One column of `Inputs`."""

    is_gen: bool
    element: int
    quantity: int


class Cell(NamedTuple):
    """A new value in a table of the source."""

    table: str
    column: str
    row: int
    value: float | str
    sets_demand: bool = False  # Load that it takes away is shed, and not lost.
    input: Input | None = None  # Where a row's values could give it too.


class Outage(NamedTuple):
    """`others` are cells with which the source must be read anew. Of two alike, the last counts."""

    branches: tuple[int, ...] = ()
    gens: tuple[int, ...] = ()
    converters: tuple[int, ...] = ()
    others: tuple[Cell, ...] = ()

    def joined(self, other: "Outage") -> "Outage":
        return Outage(
            branches=self.branches + other.branches,
            gens=self.gens + other.gens,
            converters=self.converters + other.converters,
            others=self.others + other.others,
        )


NO_OUTAGE = Outage()


class Outages(NamedTuple):
    """For kernels. Row k is without branches[branch_ptr[k] : branch_ptr[k + 1]], and so on."""

    branch_ptr: Annotated[Ints, "row+1"]
    branches: Annotated[Ints, "_"]
    gen_ptr: Annotated[Ints, "row+1"]
    gens: Annotated[Ints, "_"]


class HasWidth(Protocol):
    @property
    def width(self) -> int:
        """The number of values in a row."""


Meaning = TypeVar("Meaning", bound=HasWidth)


@dataclass(frozen=True, eq=False)
class RowSet(Generic[Meaning]):
    """Rows of one grid. `inputs` say what the columns of `values` stand for.

    `neighbours` [row, node] are for each row the solution of a like one, which a solver may use.
    """

    inputs: Meaning
    values: Floats
    outages: Sequence[Outage] | None = None
    neighbours: Complexes | None = None

    def __post_init__(self) -> None:
        count = len(self.values if self.outages is None else self.outages)
        require_shape("the rows' values", self.values, (count, self.inputs.width))

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: slice | Ints) -> "RowSet[Meaning]":
        outages = self.outages
        if outages is not None:
            outages = outages[rows] if isinstance(rows, slice) else [outages[k] for k in rows]
        near = None if self.neighbours is None else self.neighbours[rows]
        return RowSet(self.inputs, values=self.values[rows], outages=outages, neighbours=near)

    def outage(self, row: int) -> Outage:
        return NO_OUTAGE if self.outages is None else self.outages[row]

    def packed_outages(self, branches: int, gens: int) -> Outages:
        """For a grid with so many of each."""
        outages = self.outages or ()
        branch_ptr, out_branches = self._packed([each.branches for each in outages], branches)
        gen_ptr, out_gens = self._packed([each.gens for each in outages], gens)
        return Outages(branch_ptr=branch_ptr, branches=out_branches, gen_ptr=gen_ptr, gens=out_gens)

    def _packed(self, lists: list[tuple[int, ...]], size: int) -> tuple[Ints, Ints]:
        if not any(lists):
            return np.zeros(len(self) + 1, np.int64), np.empty(0, np.int64)
        once = [each if len(each) < 2 else set(each) for each in lists]
        members = np.fromiter(chain.from_iterable(once), np.int64)
        if not 0 <= members.min() <= members.max() < size:
            raise IndexError("an outage is of an element that this grid does not have")
        return np.fromiter(accumulate(map(len, once), initial=0), np.int64), members
