"""What a planner wants judged, where that is not just the source's own limits."""

from typing import NamedTuple

from ciflow.compiled.arrays import Bools, Floats, Ints


class Interface(NamedTuple):
    """Its flow is the sum of the MW into its branches, each at one of its `ends`: 0 from, 1 to."""

    name: str
    branches: Ints
    ends: Ints
    limit_mw: float  # Either way. Infinite if it has none.


class Monitoring(NamedTuple):
    """Branches and buses count by the source's rows: `labels.branch` and `labels.bus`."""

    branches: Bools | None = None  # Those that are judged. None for all.
    # [low or high, bus] in pu; infinite where it is not judged. None for the source's own limits.
    voltage: Floats | None = None
    # [drop or rise, bus] in pu from the intact grid, both above 0; infinite where it is not judged.
    voltage_change: Floats | None = None
    interfaces: tuple[Interface, ...] = ()
    max_load_lost_mw: float | None = None
    skipped: tuple[str, ...] = ()  # Statements that could not be followed: where, and why.
