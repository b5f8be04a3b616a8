"""Where a script puts its buses on a map. The files are read only when one is drawn."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.files import read_text
from ciflow.adapters.opendss.paths import find
from ciflow.compiled.arrays import Floats
from ciflow.errors import warn
from ciflow.grid.origin import Origin


class CoordinateFile(NamedTuple):
    """Each line has a bus, and its x and y; or else its latitude and longitude."""

    folder: Path
    name: str
    is_latitude_first: bool


class ScriptOrigin(Origin):
    def __init__(self, files: Sequence[CoordinateFile]) -> None:
        self._files = files

    def coordinates(self, grid: Any) -> Floats | None:
        points: dict[str, tuple[float, float]] = {}
        for file in self._files:
            try:
                points |= _points(file)
            except ValueError as error:
                warn(f"the buses' coordinates cannot be read: {error}")
        buses = grid.labels.bus.tables[0].ids.tolist()
        return np.array([points.get(bus, (np.nan, np.nan)) for bus in buses]).T if points else None


def _points(file: CoordinateFile) -> dict[str, tuple[float, float]]:
    points = {}
    for line in read_text(find(file.folder, file.name)).splitlines():
        with suppress(ValueError):  # A comment, a heading or a blank line.
            bus, first, second, *_ = re.findall(r"""[^\s,;"']+""", line)
            x, y = (second, first) if file.is_latitude_first else (first, second)
            points[bus.lower()] = float(x), float(y)
    return points
