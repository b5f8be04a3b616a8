"""The boundary of secure operation in a plane."""

from dataclasses import dataclass
from typing import Any

# The columns that say what binds.
BINDING = ["violation", "element", "index", "outage"]


@dataclass(frozen=True, eq=False)
class Nomogram:
    """What `trace_nomogram` gives. The grid as it is lies at x = y = 0.

    Attributes:
        points: a DataFrame of secure points on the boundary, anticlockwise from the x axis. `x` and
            `y` are in units of the two directions, and infinite where the region is open. The
            other columns say what binds, as those of `hosting_capacity` do.
    """

    points: Any


def bindings(table: Any) -> list[str]:
    """In words, for each row of a table that has the columns BINDING."""
    return [
        (f"{violation} of {element} {id_}" if element else violation)
        + f", without {outage}" * (outage != "none")
        for violation, element, id_, outage in table[BINDING].to_numpy().tolist()
    ]
