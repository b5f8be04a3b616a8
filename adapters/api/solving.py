"""The public ways to solve one power flow."""

from collections.abc import Iterable, Mapping
from functools import partial
from threading import Lock
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ciflow.adapters.api.feeders import FeederSolver, feeder_options
from ciflow.adapters.api.outages import outage_list
from ciflow.adapters.api.shortcut import Shortcut
from ciflow.adapters.api.sources import Source, load
from ciflow.adapters.profiles.rows import KEYWORDS, ProfileOptions, one_row
from ciflow.adapters.results.result import Result
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Complexes
from ciflow.diagnosis.inquiry import diagnose
from ciflow.errors import CaseError, ConvergenceError, warn
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.cautions import warn_of_dead_islands, warn_of_low_voltage
from ciflow.solving.options import Options, all_controls
from ciflow.solving.search import StartSearch
from ciflow.studies.inputs import NO_INPUTS, Inputs
from ciflow.studies.outages import solve_with_what_is_left, without
from ciflow.studies.repeat import can_repeat

# A loop has a few kinds of call. Each shortcut holds some arrays of the grid's size.
_MOST_SHORTCUTS = 8


class Solver:
    """Keeps a grid's ordering and workspace from one solve to the next.

    Threads that share a Solver take turns; give each its own to solve in parallel.
    """

    def __init__(
        self, network: Source, *, algorithm: str = "ci_nr", three_phase: bool = False
    ) -> None:
        grid = self._grid = load(network, three_phase=three_phase)
        self._algorithm, self._lock = algorithm, Lock()
        self._unbalanced = FeederSolver(grid, algorithm) if isinstance(grid, Feeder) else None
        if isinstance(grid, Network):
            self._search = StartSearch(grid, algorithm)
            self._last: Complexes | None = None
            self._shortcuts: dict[object, Shortcut] = {}
            warn_of_dead_islands(grid)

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
        **profiles: Unpack[ProfileOptions],
    ) -> Result:
        """Solve with the options of `ciflow.solve`. An outage and new values hold for this call.

        Keyword Args:
            start: also "last", the last solution; if that fails or there is none, as "auto".
            outage: an element, or a list of those, as in `solve_contingencies`.
            load_p and the other profiles of `solve_series`: a value for each element, or a dict
                or Series by the ids of some.
        """
        if self._unbalanced:
            _refuse_unknown(profiles)
            asked = feeder_options(
                *(self._unbalanced.feeder, tolerance, max_iterations, q_limits, keep_iterates),
                release_q_limits=release_q_limits,
                distributed_slack=distributed_slack,
                controls=bool(controls),
                acceleration=acceleration != 1,
                outage=outage is not None,
            )
            with self._lock:
                return self._unbalanced.solve(start, asked, profiles)
        name, key = start if isinstance(start, str) else None, None
        is_plain = distributed_slack is False and acceleration == 1 and outage is None
        if is_plain and not (controls or keep_iterates):
            key = (name, tolerance, max_iterations, q_limits, release_q_limits, *profiles)
        with self._lock:
            network, last = self._search.network, self._last
            voltage = engine_voltage(network, start) if name is None else last
            if (shortcut := self._shortcuts.get(key)) and (result := shortcut(voltage, profiles)):
                self._last = result._voltage
                return result
            controls = all_controls(
                network, controls, q_limits, release_q_limits, distributed_slack
            )
            given = name if name not in (None, "last") else "auto" if voltage is None else voltage
            settings = tolerance, max_iterations, controls, acceleration, keep_iterates
            options = Options(given, *settings, retry=name == "last")
            inputs, result = self._solve(options, outage, profiles)
            if name == "last" and result.start == "given":
                result.start = name
            if key and last is not None:  # Only a second solve shows that there is a loop.
                self._prepare_shortcut(key, options, inputs, profiles, name)
            return result

    def _solve(
        self, options: Options, outage: Any, profiles: Mapping[str, Any]
    ) -> tuple[Inputs, Result]:
        search, name, inputs = self._search, self._search.algorithm.name, NO_INPUTS
        if options.acceleration != 1 and name != "gauss_seidel":
            raise ValueError(f"acceleration is for gauss_seidel, not {name}")
        if profiles:
            _refuse_unknown(profiles)
            inputs, values = one_row(search.network, profiles)
            search = StartSearch(inputs.network_at(search.network, values), name, search.workspace)
        solved = solution(search, options) if outage is None else _after(outage, search, options)
        if not solved.low_voltage:
            network, voltage = solved.state.network, solved.state.voltage
            if not network.is_whole and self._last is not None:
                voltage = np.where(network.island >= 0, voltage, self._last)
            self._last = voltage
        return inputs, Result(solved)

    def _prepare_shortcut(
        self,
        key: tuple[object, ...],
        options: Options,
        inputs: Inputs,
        profiles: Mapping[str, Any],
        start: str | None,
    ) -> None:
        is_moved = profiles and start in ("estimate", "dc")  # These change with the values.
        if key in self._shortcuts or is_moved or not can_repeat(self._search, options, inputs):
            return
        if len(self._shortcuts) == _MOST_SHORTCUTS:
            del self._shortcuts[next(iter(self._shortcuts))]
        self._shortcuts[key] = Shortcut(self._search, options, inputs, profiles, start)


def _refuse_unknown(profiles: Mapping[str, Any]) -> None:
    for unknown in profiles.keys() - KEYWORDS.keys():
        raise TypeError(f"Solver.solve() got an unexpected keyword argument {unknown!r}")


def _after(outage: Any, search: StartSearch, options: Options) -> StartAttempt:
    (label,), (elements,) = outage_list(search.network, [outage], None)
    network = without(search.network, elements)
    if not (network.island >= 0).any():
        raise CaseError(f"without {label}, no slack is left")
    if len(network.unsupplied) > len(search.network.unsupplied):
        warn_of_dead_islands(network)
    if options.controls:  # What is wrong with them in the whole grid is an error.
        search.attempt(options, search.start("flat"))
    search = StartSearch(network, search.algorithm.name, search.workspace)
    return _believed(solve_with_what_is_left(search, options))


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
) -> Result:
    """Solve a power flow. The source is left as it is.

    Args:
        source: a path, a built-in case name, a PYPOWER dict, a pandapower net, or what `load` gave.
        algorithm: ci_nr, rect_nr, ci_nr_scheduled, polar_nr, fd_xb, fd_bx, gauss_seidel or dc.
        start: "auto" tries the better of the stored voltages and the estimate, then the other,
            then damped steps. "estimate", "stored", "flat", "dc" and a complex voltage for each
            bus are tried alone.
        tolerance: on the largest |ΔP| and |ΔQ|, in per unit.
        max_iterations: for each start and each round of limits; by default the algorithm's own.
        q_limits: keep generators within their Q limits; 2 limits only the worst in each round.
        release_q_limits: let a limited generator return to its set-point. Implies `q_limits`.
        distributed_slack: share the slack by the source's weights, or by one for each generator.
        controls: TapChanger, PhaseShifter, SwitchedShunt, RemoteVoltage, LineFlow,
            AreaInterchange, HvdcLink.
        acceleration: gauss_seidel's factor, between 0 and 2.
        keep_iterates: keep the voltages of every iteration in `Result.iterates`.
        dclines, per_load_zip, file_controls, three_phase, tdpf and its options: as for `load`.

    Raises:
        CaseError: the input is wrong.
        ConvergenceError: no solution was found; its `diagnosis` says why.
    """
    network = load(
        source,
        dclines=dclines,
        per_load_zip=per_load_zip,
        file_controls=file_controls,
        tdpf=tdpf,
        tdpf_delay_s=tdpf_delay_s,
        tdpf_update_r_theta=tdpf_update_r_theta,
        three_phase=three_phase,
    )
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
    return _believed(search.solve(options))


def _believed(attempt: StartAttempt) -> StartAttempt:
    if not attempt.converged:
        raise ConvergenceError(partial(diagnose, attempt))
    warn_of_low_voltage(attempt)
    for idle in attempt.options.idle:
        warn(f"{idle.reason}, so it is idle")
    return attempt


def engine_voltage(network: Network, voltage: ArrayLike) -> Complexes:
    """From the source's buses to the engine's. One that it has no row for copies a neighbour."""
    given, position = np.array(voltage, np.complex128), network.labels.bus.position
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
