"""The cells of a net that its controllers move."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from ciflow.adapters.loops.feeds import Key, Written
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Bools, Floats
from ciflow.grid.origin import Cells


class Slots:
    """Each such cell has a place in an array of positions."""

    def __init__(self, net: Net) -> None:
        self._net, self._count = net, 0
        self._slots: dict[Key, dict[int, int]] = defaultdict(dict)

    def __len__(self) -> int:
        return self._count

    def of(self, table: str, column: str, id_: Any) -> int:
        own, row = self._slots[table, column], self._net[table].index.get_loc(id_)
        if row not in own:
            own[row], self._count = self._count, self._count + 1
        return own[row]

    def read(self) -> Floats:
        positions = np.empty(self._count)
        for (table, column), own in self._slots.items():
            positions[list(own.values())] = Table(table, self._net[table]).optional(column)[[*own]]
        return positions

    def write(self, positions: Floats) -> None:
        present = self.read()
        for (table, column), own in self._slots.items():
            frame = self._net[table]
            for row, slot in own.items():
                if positions[slot] != present[slot]:
                    if positions[slot] % 1:
                        frame[column] = frame[column].astype(float)
                    frame.at[frame.index[row], column] = positions[slot]

    def written(self, positions: Floats) -> dict[Key, Written]:
        """Of the positions [step, slot]."""
        return {
            key: Written(rows=np.fromiter(own, np.int64), values=positions[:, list(own.values())])
            for key, own in self._slots.items()
        }

    def are_among(self, written: Mapping[Key, Written]) -> Bools:
        among = np.zeros(self._count, bool)
        for key in self._slots.keys() & written.keys():
            among[list(self._slots[key].values())] = np.isin([*self._slots[key]], written[key].rows)
        return among

    def cells(self, positions: Floats) -> list[Cells]:
        return [
            Cells(table=table, column=column, rows=each.rows, values=each.values[0])
            for (table, column), each in self.written(positions[None]).items()
        ]
