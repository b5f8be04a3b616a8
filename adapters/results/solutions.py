"""All that a study keeps of its rows."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ciflow.compiled.arrays import Bytes, Ints
from ciflow.grid.origin import Cells
from ciflow.sparse.workspace import Orderings
from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.rows.description import RowSet
from ciflow.studies.rows.variants import Variants


class Part(NamedTuple):
    """Rows that were solved together, on the grid with these `cells`."""

    at: Ints  # Their places in the result, rising.
    cells: tuple[Cells, ...]
    rows: RowSet[Any]
    chunk: Chunk
    out: int = 0  # So many of the cells, at their end, are the rows' outage.


class GivenProfile(NamedTuple):
    """As a gradient answers it. The injections come first, in the order of the rows' values."""

    key: str | tuple[str, str]
    width: int
    columns: Any  # Of a DataFrame, else None.
    cells: int | None  # Its place among a part's, unless it is of injections.


class Solutions(NamedTuple):
    """A row whose grid could not be read has a status, and is in no part."""

    variants: Variants[Any]
    parts: list[Part]
    status: Bytes
    q_limited: bool
    is_series: bool
    ratings: str | None = None  # Of an outage study.
    intact: Callable[[], Any] | None = None  # Gives its result without an outage.
    # What a gradient needs too.
    profiles: tuple[GivenProfile, ...] = ()
    options: Any = None
    orderings: Orderings | None = None

    @property
    def only_part(self) -> Part | None:
        """If all rows are in one, on the source's own grid."""
        return self.parts[0] if len(self.parts) == 1 and not self.parts[0].cells else None

    def grids(self) -> Iterator[tuple[Part, Any]]:
        return ((part, self.variants.with_cells(part.cells)) for part in self.parts)


def as_slice(at: Ints) -> slice | Ints:
    """Rows that follow each other can be written without an index."""
    return slice(at[0], at[-1] + 1) if len(at) and at[-1] - at[0] == len(at) - 1 else at
