"""An outage's change of values."""

from collections.abc import Hashable
from typing import Any


class Change:
    """New values for one element, as a part of an outage: `Change("switch", 14, closed=True)`.

    The tables, ids and columns are those that `profiles` takes.
    """

    def __init__(self, element: str, index: Hashable, **values: Any) -> None:
        self.element, self.index, self.values = element, index, values
