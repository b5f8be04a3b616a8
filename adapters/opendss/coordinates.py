"""Where a script puts its buses on a map. The files are read only when one is drawn."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ciflow.adapters.files import read_text
from ciflow.adapters.opendss.paths import find


class CoordinateFile(NamedTuple):
    """Each line has a bus, and its x and y; or else its latitude and longitude."""

    folder: Path
    name: str
    is_latitude_first: bool


def read_points(file: CoordinateFile) -> dict[str, tuple[float, float]]:
    points = {}
    for line in read_text(find(file.folder, file.name)).splitlines():
        with suppress(ValueError):  # A comment, a heading or a blank line.
            bus, first, second, *_ = re.findall(r"""[^\s,;"']+""", line)
            x, y = (second, first) if file.is_latitude_first else (first, second)
            points[bus.lower()] = float(x), float(y)
    return points
