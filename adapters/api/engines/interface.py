"""What `Solver` and the studies know of an engine."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self

from numpy.typing import ArrayLike

from ciflow.adapters.profiles.steps import InjectionReader
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.result import Result
from ciflow.border.protocol import Control
from ciflow.sparse.workspace import Orderings
from ciflow.studies.batches.chunk import Chunk
from ciflow.studies.rows.description import Outage, RowSet
from ciflow.studies.rows.variants import Variants


@dataclass(slots=True, kw_only=True)
class Request:
    """The options of `ciflow.solve`, as users give them."""

    start: str | ArrayLike = "auto"
    tolerance: float = 1e-8
    max_iterations: int | None = None
    q_limits: bool | int = False
    release_q_limits: bool = False
    distributed_slack: bool | ArrayLike = False
    controls: Iterable[Control] = ()
    acceleration: float = 1.0
    keep_iterates: bool = False
    new_slack: bool = False
    carries_taps: bool = True  # From one row of a study to the next.


class RowSolver(Protocol):
    """Solves the rows of one grid, a chunk at a time. If `in_order`, each goes on from the last."""

    @property
    def grid(self) -> Any: ...
    @property
    def width(self) -> int:
        """The voltages in a row."""

    @property
    def options(self) -> Any: ...

    @property
    def orderings(self) -> Orderings | None: ...

    in_order: bool
    q_limited: bool
    least_voltages: int

    def on(self, grid: Any) -> Self:
        """For a variant of the grid."""

    def new_chunk(self, count: int) -> Chunk: ...

    def solve(self, rows: RowSet[Any], chunk: Chunk) -> None:
        """Fill a new chunk, or the rows of one."""


class Engine(Protocol):
    """One grid with its ordering. It serves one call at a time."""

    batch_result: type[BatchResult]

    @property
    def variants(self) -> Variants[Any]: ...

    def solve(self, request: Request, profiles: Mapping[str, Any], outage: Any) -> Result:
        """`profiles` has keywords of ProfileOptions, with the values of one step."""

    def row_solver(self, request: Request) -> RowSolver: ...

    def injections(self, request: Request) -> InjectionReader: ...

    def own_steps(self) -> Any:
        """The source's own profiles, with the members of Steps that a study reads; or None."""

    def outage(self, entry: Any, default: str | None = None) -> tuple[str, Outage]:
        """The label and the elements of an entry in a list of outages."""
