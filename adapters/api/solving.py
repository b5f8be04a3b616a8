"""The public ways to solve one power flow."""

from collections.abc import Iterable
from functools import partial
from threading import Lock
from typing import Any, Unpack

from numpy.typing import ArrayLike

from ciflow.adapters.api.engines.choice import engine_for
from ciflow.adapters.api.keywords import Arguments, ReadKeywords, checked, refuse_unknown
from ciflow.adapters.api.sources import Source, load
from ciflow.adapters.profiles.given import ProfileKeywords
from ciflow.adapters.results.result import Result
from ciflow.border.protocol import Control
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder
from ciflow.studies.options import StudyOptions

_PROFILES = frozenset(ProfileKeywords.__annotations__)


class RowKeywords(ProfileKeywords, total=False):
    outage: Any
    new_slack: bool
    ratings: str | None


class Solver:
    """Keeps a grid's ordering and workspace from one solve to the next.

    Threads that share a Solver take turns; give each its own to solve in parallel.

    Args:
        network: any source, as for `solve`.
        algorithm: as for `solve`.
        three_phase, options: those of `load`.
    """

    @checked
    def __init__(
        self,
        network: Source,
        *,
        algorithm: str = "ci_nr",
        three_phase: bool = False,
        **options: Unpack[ReadKeywords],
    ) -> None:
        self._grid, self._algorithm = load(network, three_phase=three_phase, **options), algorithm
        self._engine, self._lock = engine_for(self._grid, algorithm), Lock()

    def __reduce__(self) -> tuple[object, tuple[Network | Feeder]]:
        return partial(Solver, algorithm=self._algorithm), (self._grid,)

    def solve(
        self,
        *,
        start: str | ArrayLike = "auto",
        tolerance: float = 1e-8,
        max_iterations: int | None = None,
        q_limits: bool | int = False,
        release_q_limits: bool = False,
        distributed_slack: bool | ArrayLike = False,
        controls: Iterable[Control] = (),
        acceleration: float = 1.0,
        keep_iterates: bool = False,
        outage: Any = None,
        new_slack: bool = False,
        ratings: str | None = None,
        **profiles: Unpack[ProfileKeywords],
    ) -> Result:
        """Solve with the options of `ciflow.solve`. An outage and new values hold for this call.

        Keyword Args:
            start: also "last", the last solution; if that fails or there is none, as "auto".

        Returns:
            A `Result`, in pu, degrees, MW, Mvar and percent.
        """
        if profiles and not _PROFILES.issuperset(profiles):  # A wrapper would slow small solves.
            refuse_unknown(Solver.solve, profiles)
        options = StudyOptions(
            start=start,
            tolerance=tolerance,
            max_iterations=max_iterations,
            q_limits=q_limits,
            release_q_limits=release_q_limits,
            distributed_slack=distributed_slack,
            controls=controls,
            acceleration=acceleration,
            keep_iterates=keep_iterates,
            new_slack=new_slack,
            ratings=ratings,
        )
        with self._lock:
            return self._engine.solve(options, profiles, outage)


@checked
def solve(
    source: Source,
    *,
    algorithm: str = "ci_nr",
    start: str | ArrayLike = "auto",
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
    q_limits: bool | int = False,
    release_q_limits: bool = False,
    distributed_slack: bool | ArrayLike = False,
    controls: Iterable[Control] = (),
    acceleration: float = 1.0,
    keep_iterates: bool = False,
    dclines: bool = False,
    per_load_zip: bool = False,
    file_controls: bool = False,
    tdpf: bool = False,
    tdpf_delay_s: float | None = None,
    tdpf_update_r_theta: bool = True,
    three_phase: bool = False,
    **options: Unpack[RowKeywords],
) -> Result:
    """Solve a power flow. The source is left as it is.

    Args:
        source: a path, a built-in case name, a PYPOWER dict, a pandapower net, or what `load` gave.
        algorithm: ci_nr, rect_nr, ci_nr_scheduled, polar_nr, fd_xb, fd_bx, gauss_seidel or dc.
        start: "auto" tries the better of the stored voltages and the estimate, then the other,
            then a continuation. "estimate", "stored", "flat", "dc" and a complex voltage for each
            bus are tried alone.
        tolerance: on the largest mismatch of P or Q, in per unit.
        max_iterations: for each start and each round of limits; by default the algorithm's own.
        q_limits: keep generators within their Q limits; 2 limits only the worst in each round.
        release_q_limits: let a limited generator return to its set-point. Implies `q_limits`.
        distributed_slack: share the slack by the source's weights, or by one for each generator.
        controls: TapChanger, PhaseShifter, SwitchedShunt, RemoteVoltage, LineFlow,
            AreaInterchange, HvdcLink, VoltVar, VoltWatt.
        acceleration: gauss_seidel's factor, between 0 and 2.
        keep_iterates: keep the voltages of every iteration in `Result.iterates`.
        dclines, per_load_zip, file_controls, three_phase: as for `load`.
        tdpf, tdpf_delay_s, tdpf_update_r_theta: likewise.

    Keyword Args:
        outage: an element, or a list of those, as in `solve_contingencies`.
        new_slack: let a part of the grid that loses its slack take its largest unit as one.
        ratings: the limits of `violations`. By default the normal ones, and with an outage those
            of `solve_contingencies`.
        load_p: a value for each element, or a dict or Series by the ids of some. So are the
            other keywords of `solve_series`.
        profiles: such values for any column, as {("trafo", "tap_pos"): {0: 2}}.

    Returns:
        A `Result`, with complex voltages in pu, and tables in pu, degrees, MW, Mvar and percent.

    Raises:
        CaseError: the input is wrong.
        ConvergenceError: no solution was found; its `diagnosis` says why.
    """
    asked = Arguments.of(locals())
    engine = engine_for(load(source, **asked.load), algorithm)
    return engine.solve(asked.options, asked.profiles, options.get("outage"))
