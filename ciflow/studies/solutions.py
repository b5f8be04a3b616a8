"""All that a study keeps of its rows."""

from typing import Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bytes, Floats, Ints
from ciflow.grid.origin import Cells
from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.rows.description import NO_OUTAGE, Outage, RowSet


class Part(NamedTuple):
    """Rows that were solved together, on the grid with these `cells`."""

    at: Ints  # Their numbers among all rows, rising.
    cells: tuple[Cells, ...]
    rows: RowSet[Any]
    chunk: Chunk
    outage_cells: int = 0  # So many of the cells, at their end, can cut load off.
    outage: Outage = NO_OUTAGE  # One of the rows', with the `others` that all of them have.


class Solutions(NamedTuple):
    """A row whose grid could not be read has a status, and is in no part."""

    parts: list[Part]
    status: Bytes
    unreadable: dict[int, str]  # For the first row of each such grid, why.

    @property
    def solved_share(self) -> Floats:
        share = np.full(len(self.status), np.nan)
        for part in self.parts:
            share[part.at] = part.chunk.solved_share
        return share

    @property
    def only_part(self) -> Part | None:
        """If all rows are in one, on the source's own grid."""
        return self.parts[0] if len(self.parts) == 1 and not self.parts[0].cells else None


def as_slice(at: Ints) -> slice | Ints:
    """Rows that follow each other can be written without an index."""
    return slice(at[0], at[-1] + 1) if len(at) and at[-1] - at[0] == len(at) - 1 else at
