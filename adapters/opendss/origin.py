"""What a script tells beyond its circuit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ciflow.adapters.opendss.coordinates import CoordinateFile, read_points
from ciflow.compiled.arrays import Floats
from ciflow.errors import warn
from ciflow.grid.origin import Origin


class ScriptOrigin(Origin):
    def __init__(self, files: Sequence[CoordinateFile], ratings_mva: Mapping[str, Floats]) -> None:
        self._files, self._ratings_mva = files, ratings_mva

    def ratings_mva(self, table: str) -> Floats:
        return self._ratings_mva[table]

    def coordinates(self, grid: Any) -> Floats | None:
        points: dict[str, tuple[float, float]] = {}
        for file in self._files:
            try:
                points |= read_points(file)
            except ValueError as error:
                warn(f"the buses' coordinates cannot be read: {error}")
        buses = grid.labels.bus.tables[0].ids.tolist()
        return np.array([points.get(bus, (np.nan, np.nan)) for bus in buses]).T if points else None
