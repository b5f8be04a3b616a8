"""Filling an array [row, element] from the blocks of a study, whose grids may differ."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Ints
from ciflow.studies.solutions import as_slice


class Gathered:
    """A variant may have a branch that the source has not, such as a switch that it closes.

    That gets a column after the source's own, and is `absent` in the rows that lack it.
    """

    def __init__(
        self,
        count: int,
        grid: object,
        index_of: Callable[[Any], Any],
        absent: float = np.nan,
        size: int | None = None,
    ) -> None:
        """With the `size` of the grid's index, that is made only if a variant needs it."""
        self._count, self._grid, self._index_of, self._absent = count, grid, index_of, absent
        self._size = len(self.index) if size is None else size
        self._values: Array | None = None
        self._last: tuple[object, Ints | None] = grid, None

    @cached_property
    def index(self) -> Any:
        return self._index_of(self._grid)

    def put(self, at: Ints, grid: object, values: Array) -> None:
        columns, whole = self.columns_of(grid), self._room(values)
        if columns is None:
            whole[as_slice(at)] = values
        else:
            whole[at] = self._absent
            whole[np.ix_(at, columns)] = values

    def columns_of(self, grid: object) -> Ints | None:
        """Where this grid's elements stand; None if they are all that there are, in order."""
        if grid is not self._last[0]:
            own, columns = self._index_of(grid), None
            if not own.equals(self.index):
                self.index = self.index.append(own[~own.isin(self.index)])
                columns, self._size = self.index.get_indexer(own), len(self.index)
            self._last = grid, columns
        return self._last[1]

    def values(self, solved: Bools, dtype: Any = float) -> Array:
        """NaN in the rows that are not `solved`."""
        whole = self._room(np.empty(0, dtype))
        whole[~solved] = complex(np.nan, np.nan) if whole.dtype.kind == "c" else np.nan
        return whole

    def _room(self, like: Array) -> Array:
        if self._values is None:
            dtype = float if like.dtype.kind in "biuf" else like.dtype
            self._values = np.empty((self._count, self._size), dtype)
        if lacking := self._size - self._values.shape[1]:
            self._values = np.hstack((self._values, np.full((self._count, lacking), self._absent)))
        return self._values
