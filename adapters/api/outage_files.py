"""Where a list of outages is taken, so is the path of one."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ciflow.adapters.lists.entries import Named
from ciflow.adapters.lists.outages import read_outages
from ciflow.errors import CaseError, warn
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder

File = str | PathLike[str]
_MOST_NAMED = 5


def from_file(
    grid: Network | Feeder, outages: Any, subsystems: File | None = None
) -> tuple[Any, list[str]]:
    """The entries, and a sentence for each that is skipped. Any but a path stays as it is."""
    if not isinstance(outages, str | PathLike) or isinstance(grid, Feeder):
        return outages, []
    if not Path(outages).suffix:
        raise CaseError("outages must be a list, with an entry for each outage, or a file's path")
    found = read_outages(Path(outages), grid, Path(subsystems) if subsystems else None)
    skipped = [f"{each.label} ({each.place}): {each.cause}" for each in found.skipped]
    return [Named(label, outage) for label, outage in found.outages], skipped


def followed(grid: Network | Feeder, outages: Any, subsystems: File | None = None) -> Any:
    """For a study without a verdict, in which to name what is skipped."""
    entries, skipped = from_file(grid, outages, subsystems)
    warn_of_skipped(skipped)
    return entries


def warn_of_skipped(skipped: Sequence[str]) -> None:
    if skipped:
        warn(f"skipped: {listing(skipped, len(skipped), _MOST_NAMED)}")
