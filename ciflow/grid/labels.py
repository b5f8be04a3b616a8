"""The source's own rows, ids and names for the engine's buses, branches and generators."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Ints
from ciflow.errors import CaseError


class Elements(NamedTuple):
    """One table of the source. `position` is each row's index in the engine, or -1 for none."""

    kind: str
    ids: Array
    position: Ints
    names: Sequence[object] | Array | None = None

    def describe(self, row: int) -> str:
        """'bus 7', or 'line 3 "North"'."""
        name = None if self.names is None else self.names[row]
        line = " ".join(name.splitlines()) if isinstance(name, str) else ""
        return f"{self.kind} {self.ids[row]}" + (f' "{line}"' if line.strip() else "")


@dataclass(frozen=True)
class Rows:
    """Tables of the source, one after another.

    A bare id means a row of the `default` kind; with `has_unique_ids`, the first row that has it.
    """

    tables: tuple[Elements, ...]
    default: str
    has_unique_ids: bool = False

    @classmethod
    def numbered(cls, kind: str, count: int) -> "Rows":
        rows = np.arange(count)
        return cls((Elements(kind=kind, ids=rows, position=rows),), kind)

    @cached_property
    def position(self) -> Ints:
        return np.concatenate([table.position for table in self.tables])

    @cached_property
    def keys(self) -> list[Hashable]:
        """How users name each row: its id, or (kind, id) where there are several tables."""
        if len(self.tables) == 1:
            return list(self.tables[0].ids.tolist())
        return [(table.kind, id_) for table in self.tables for id_ in table.ids.tolist()]

    @cached_property
    def _row_of(self) -> dict[Hashable, int]:
        keys = ((table.kind, id_) for table in self.tables for id_ in table.ids.tolist())
        return {key: row for row, key in enumerate(keys)}

    def row(self, key: object, default: str | None = None) -> int:
        """The row that an id, or (kind, id), names."""
        is_pair = isinstance(key, tuple) and len(key) == 2
        kind, id_ = key if isinstance(key, tuple) and is_pair else (default or self.default, key)
        if len(self.tables) == 1 and not is_pair:
            kind = self.default
        if self.has_unique_ids and not is_pair and isinstance(id_, str):
            kind = next((x.kind for x in self.tables if (x.kind, id_) in self._row_of), kind)
        if not isinstance(id_, Hashable) or (kind, id_) not in self._row_of:
            kinds = [table.kind for table in self.tables]
            hint = "" if kind in kinds else f" here; the kinds are {', '.join(kinds)}"
            raise CaseError(
                f"there is no {kind} {repr(id_) if isinstance(id_, str) else id_}{hint}"
            )
        return self._row_of[kind, id_]

    def find_one(self, key: tuple[str, object]) -> int:
        """Like `find`, where it matters that no second row has this id."""
        row = self.row(key)
        if len(self._row_of) < len(self.position) and key in self._repeated:
            raise CaseError(f"two rows of {key[0]} have the index {key[1]}; give each its own")
        return int(self.position[row])

    @cached_property
    def _repeated(self) -> set[Hashable]:
        keys = ((table.kind, id_) for table in self.tables for id_ in table.ids.tolist())
        return {key for row, key in enumerate(keys) if self._row_of[key] != row}

    def find(self, key: object, default: str | None = None) -> int:
        """The engine's index of the row that an id, or (kind, id), names."""
        return int(self.position[self.row(key, default)])

    def key_at(self, position: int) -> tuple[str, Hashable]:
        """The kind and the id of the first row at an index of the engine."""
        table = next(table for table in self.tables if position in table.position)
        return table.kind, table.ids[table.position == position].tolist()[0]

    def __contains__(self, key: object) -> bool:
        return key in self._row_of

    def describe(self, position: int) -> str | None:
        """The first row at an index of the engine; None if the source has no row for it."""
        for table in self.tables:
            for row in np.flatnonzero(table.position == position)[:1]:
                return table.describe(int(row))
        return None

    def first_rows(self) -> dict[str, int]:
        """Where each kind's table begins."""
        firsts = accumulate((len(table.ids) for table in self.tables), initial=0)
        return {table.kind: first for table, first in zip(self.tables, firsts, strict=False)}

    def describe_row(self, row: int) -> str | None:
        for table in self.tables:
            if 0 <= row < len(table.ids):
                return table.describe(row)
            row -= len(table.ids)
        return None

    def gather(self, values: Array, missing: complex = 0) -> Array:
        """Put values of the engine, along their last axis, in the source's row order."""
        if self.is_identity(values.shape[-1]):
            return values
        if not values.shape[-1]:
            return np.full((*values.shape[:-1], len(self.position)), missing, values.dtype)
        rows = values.take(self.position, axis=-1)
        rows[..., self.position < 0] = missing
        return rows

    def is_identity(self, size: int) -> bool:
        """Whether the rows are the engine's `size` elements, in its order."""
        return size == len(self.position) and self._is_in_order

    @cached_property
    def _is_in_order(self) -> bool:
        return np.array_equal(self.position, np.arange(len(self.position)))


class Labels(NamedTuple):
    bus: Rows
    branch: Rows
    gen: Rows


class Terminals(NamedTuple):
    """The row of the source's bus at each branch's two ends and at each generator; -1 for none.

    Buses that closed switches fuse are one bus to the engine, and can be told apart only here.
    """

    branch: Ints
    gen: Ints


def listing(items: Iterable[str], total: int, most: int = 5) -> str:
    """'a, b, c and 7 more', reading no more of `items` than it shows."""
    shown = [item for _, item in zip(range(most), items, strict=False)]
    return ", ".join(shown) + (f" and {total - len(shown)} more" if total > len(shown) else "")
