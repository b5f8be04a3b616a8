"""What a script has done that OpenDSS's objects do not show."""

import re
from dataclasses import dataclass, field

from ciflow.adapters.opendss.coordinates import CoordinateFile
from ciflow.errors import CaseError


@dataclass
class History:
    """`places` has the file and line that made each object, by its name in full.

    `touched` has the (kind, property) of all that the script sets. `cautions` are to be warned of.
    """

    places: dict[str, str] = field(default_factory=dict)
    touched: set[tuple[str, str]] = field(default_factory=set)
    # Of pf and kvar, the one that was set last counts: the kvar, or None if that was pf.
    reactive: dict[str, float | None] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    topics: set[str] = field(default_factory=set)  # Of the cautions that are given only once.
    coordinates: list[CoordinateFile] = field(default_factory=list)
    has_bases: bool = False
    # As the script has set them. OpenDSS itself stays in snapshot mode.
    mode: str = "snapshot"
    is_time_driven: bool = False
    timed_solves: int = 0
    # As the last Solve has left them: the units whose P a curve may have limited, the PV systems
    # that have cut out, and the regulators in reverse.
    curtailed: set[str] = field(default_factory=set)
    cut_out: set[str] = field(default_factory=set)
    reversed: set[str] = field(default_factory=set)

    def refusal(self, name: str, cause: str) -> CaseError:
        """For an object, as "line.650632"."""
        return CaseError(self.sentence(name, cause))

    def sentence(self, name: str, cause: str) -> str:
        place = self.places.get(name.lower())
        return f"{place}: {name} {cause}" if place else f"{name} {cause}"

    def made(self, *kinds: str) -> bool:
        return any(name.partition(".")[0] in kinds for name in self.places)

    def matching(self, kind: str, pattern: str) -> list[str]:
        """The objects that a BatchEdit is for."""
        own = (name for name in self.places if name.startswith(f"{kind}."))
        try:
            return [name for name in own if re.search(pattern, name[len(kind) + 1 :], re.I)]
        except re.error as error:
            raise ValueError(f"{pattern} is no pattern: {error}") from None
