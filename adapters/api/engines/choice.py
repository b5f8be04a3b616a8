"""What `Solver` and the studies know of an engine, and the choice of one."""

from collections.abc import Mapping
from typing import Any, Protocol

from ciflow.adapters.api.engines.balanced import BalancedEngine
from ciflow.adapters.api.engines.phases import PhaseEngine
from ciflow.adapters.profiles.steps import InjectionReader
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.result import Result
from ciflow.compiled.arrays import Ints
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder
from ciflow.studies.options import StudyOptions
from ciflow.studies.study import Study


class Engine(Protocol):
    """One grid with its ordering. It serves one call at a time."""

    batch_result: type[BatchResult]

    def solve(self, options: StudyOptions, profiles: Mapping[str, Any], outage: Any) -> Result:
        """`profiles` has keywords of ProfileKeywords, with the values of one step."""

    def study(self, options: StudyOptions) -> Study: ...

    def injections(self, options: StudyOptions) -> InjectionReader: ...

    def own_steps(self) -> Any:
        """The source's own profiles, as StepValues; or None."""


def engine_for(
    grid: Network | Feeder, algorithm: str = "ci_nr", new_units: Ints | None = None
) -> Engine:
    """It warns of what no source supplies. `new_units` are rows of buses that get a unit more."""
    if isinstance(grid, Network):
        return BalancedEngine(grid, algorithm, new_units)
    return PhaseEngine(grid, algorithm, new_units)
