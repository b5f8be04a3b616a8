"""The public ways to solve one power flow."""

from collections.abc import Iterable
from functools import partial
from threading import Lock

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.api.sources import Source, load
from ciflow.adapters.results.result import Result
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Complexes
from ciflow.diagnosis.inquiry import diagnose
from ciflow.errors import CaseError, ConvergenceError
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.cautions import warn_of_dead_islands, warn_of_low_voltage
from ciflow.solving.options import Options, all_controls
from ciflow.solving.search import StartSearch


class Solver:
    """Keeps a grid's ordering and workspace from one solve to the next.

    Threads that share a Solver take turns; give each its own to solve in parallel.
    """

    def __init__(self, network: Source, *, algorithm: str = "ci_nr") -> None:
        self._search = StartSearch(load(network), algorithm)
        self._lock = Lock()
        warn_of_dead_islands(self._search.network)

    def __reduce__(self) -> tuple[object, tuple[Network]]:
        return partial(Solver, algorithm=self._search.algorithm.name), (self._search.network,)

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
    ) -> Result:
        """Solve, with the options of `ciflow.solve`."""
        network = self._search.network
        if acceleration != 1 and self._search.algorithm.name != "gauss_seidel":
            raise ValueError(f"acceleration is for gauss_seidel, not {self._search.algorithm.name}")
        controls = all_controls(network, controls, q_limits, release_q_limits, distributed_slack)
        start = start if isinstance(start, str) else engine_voltage(network, start)
        options = Options(start, tolerance, max_iterations, controls, acceleration, keep_iterates)
        with self._lock:
            return Result(solution(self._search, options))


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
) -> Result:
    """Solve a power flow. The source is left as it is.

    Args:
        source: a path, a built-in case name, a PYPOWER dict, a pandapower net or a Network.
        algorithm: ci_nr, rect_nr, ci_nr_scheduled, polar_nr, fd_xb, fd_bx, gauss_seidel or dc.
        start: "auto" tries the better of the stored voltages and the estimate, then the other,
            then damped steps. "estimate", "stored", "flat", "dc" and a complex voltage for each
            bus are tried alone.
        tolerance: on the largest |ΔP| and |ΔQ|, in per unit.
        max_iterations: for each start and each round of limits; by default the algorithm's own.
        q_limits: keep generators within their Q limits; 2 limits only the worst in each round.
        release_q_limits: let a limited generator return to its set-point. Implies `q_limits`.
        distributed_slack: share the slack by the source's weights, or by one for each generator.
        controls: TapChanger, PhaseShifter, RemoteVoltage, LineFlow, AreaInterchange, HvdcLink.
        acceleration: gauss_seidel's factor, between 0 and 2.
        keep_iterates: keep the voltages of every iteration in `Result.iterates`.
        dclines, per_load_zip: as for `load`.

    Raises:
        CaseError: the input is wrong.
        ConvergenceError: no solution was found; its `diagnosis` says why.
    """
    network = load(source, dclines=dclines, per_load_zip=per_load_zip)
    return Solver(network, algorithm=algorithm).solve(
        start=start,
        tolerance=tolerance,
        max_iterations=max_iterations,
        q_limits=q_limits,
        release_q_limits=release_q_limits,
        distributed_slack=distributed_slack,
        controls=controls,
        acceleration=acceleration,
        keep_iterates=keep_iterates,
    )


def solution(search: StartSearch, options: Options) -> StartAttempt:
    """Solve, or raise a ConvergenceError."""
    attempt = search.solve(options)
    if not attempt.converged:
        raise ConvergenceError(partial(diagnose, attempt))
    warn_of_low_voltage(attempt)
    return attempt


def engine_voltage(network: Network, voltage: ArrayLike) -> Complexes:
    """From the source's buses to the engine's. One that it has no row for copies a neighbour."""
    given, position = np.asarray(voltage, np.complex128), network.labels.bus.position
    if given.shape != position.shape:
        raise CaseError(
            f"the voltages have shape {given.shape}; the grid has {len(position)} buses"
        )
    if network.labels.bus.is_identity(len(network.island)):
        return given
    result = np.full(len(network.island), np.nan, np.complex128)
    result[position[position >= 0]] = given[position >= 0]
    branches, live = network.branches, network.live_branches
    turn = branches.ratio * np.exp(1j * branches.shift)
    for near, far, factor in (
        (branches.from_bus, branches.to_bus, 1 / turn),
        (branches.to_bus, branches.from_bus, turn),
    ):
        unset = live & np.isnan(result[far])
        result[far[unset]] = result[near[unset]] * factor[unset]
    return result
