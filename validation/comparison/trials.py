"""Several algorithms on one grid: where each gets to, and what it costs."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.api.keywords import checked
from ciflow.adapters.api.sources import Source, load_balanced
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.compiled.clock import clock
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.methods.table import find_algorithm
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.cautions import warn_of_dead_islands
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch

# gauss_seidel needs thousands of sweeps, and dc solves other equations.
DEFAULT_ALGORITHMS = "ci_nr", "rect_nr", "ci_nr_scheduled", "polar_nr", "fd_xb", "fd_bx"
PHASES = "ordering_ms", "assembly_ms", "factorisation_ms", "other_ms"
_COLUMNS = (
    *("converged", "solution", "started_from", "iterations", "min_vm_pu", "distance_pu"),
    *(*PHASES, "total_ms", "mismatch_history", "note"),
)
# Distinct solutions lie much further apart than this, in pu; loosely converged ones much closer.
_SAME_SOLUTION = 0.01


class Trial(NamedTuple):
    """The last of several like solves, and their milliseconds as [repeat, phase]."""

    attempt: StartAttempt
    milliseconds: Floats


@checked
def compare(
    source: Source,
    *,
    algorithms: Iterable[str] = DEFAULT_ALGORITHMS,
    starts: Iterable[str] | None = None,
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
    repeats: int = 5,
) -> Any:
    """Solve a grid by several algorithms, on equal terms.

    Args:
        source, tolerance, max_iterations: as for `solve`.
        algorithms: by default the four Newton methods and the two fast decoupled ones.
        starts: names of starts; the index is then (algorithm, start). By default "auto" is used.
        repeats: times are medians of this many interleaved runs.

    Returns:
        A DataFrame with a row for each algorithm; a failure is a row, not an exception. It has
        `converged`, `iterations`, `mismatch_history` and `min_vm_pu`; the kind of `solution`
        ("operating", "low-voltage", "other", "linear" or "none"); the start it `started_from`; its
        `distance_pu` from the voltages that `solve` finds; a first solve's `ordering_ms`,
        `assembly_ms`, `factorisation_ms`, `other_ms` and `total_ms`; and a `note` on a refusal.
    """
    import pandas as pd

    names = [find_algorithm(name).name for name in _names("algorithms", algorithms)]
    options = {
        start: Options(start=start, tolerance=tolerance, max_iterations=max_iterations)
        for start in (["auto"] if starts is None else _names("starts", starts))
    }
    network = load_balanced(source)
    warn_of_dead_islands(network)
    rows, accepted = {}, []
    for name in names:
        refusal = _refusal(network, name)
        for start in options:
            rows[name, start] = {"converged": False, "solution": "none", "note": refusal}
            rows[name, start] |= {"started_from": start, "iterations": 0}
            rows[name, start] |= {"mismatch_history": np.empty(0)}
            accepted += [] if refusal else [(name, start)]
    trials = interleaved([(network, name, options[start]) for name, start in accepted], repeats)
    reference = _operating_point(network)
    for key, trial in zip(accepted, trials, strict=True):
        rows[key] |= _findings(trial, reference)
    index = pd.MultiIndex.from_tuples(rows, names=("algorithm", "start"))
    table = pd.DataFrame(list(rows.values()), index, _COLUMNS)
    return table.droplevel("start") if starts is None else table


def interleaved(runs: Sequence[tuple[Network, str, Options]], repeats: int) -> list[Trial]:
    """Take turns, so that a busy moment slows all alike. An untimed round loads the kernels."""
    if isinstance(repeats, bool) or not isinstance(repeats, Integral) or repeats < 1:
        raise ValueError(f"repeats must be a whole number from 1, not {repeats!r}")
    attempts = [_timed(*run)[0] for run in runs]
    milliseconds = np.empty((len(runs), repeats, len(PHASES)))
    # A run is faster after one that warmed the caches for it, so the order varies.
    random = np.random.default_rng(0)
    for repeat in range(repeats):
        for k in random.permutation(len(runs)):
            attempts[k], milliseconds[k, repeat] = _timed(*runs[k])
    return list(map(Trial, attempts, milliseconds))


def _timed(network: Network, algorithm: str, options: Options) -> tuple[StartAttempt, Floats]:
    options, started = replace(options, timed=True), clock()
    search = StartSearch(network, algorithm)
    attempt = search.solve(options)
    total, record = clock() - started, attempt.record
    known = search.workspace.ordering_seconds, record.assembly_seconds, record.factorisation_seconds
    return attempt, 1e3 * np.array((*known, total - sum(known)))


def _names(keyword: str, given: Iterable[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{keyword} must be a list of one or more names")
    return list(dict.fromkeys(names))


def _refusal(network: Network, algorithm: str) -> str:
    try:
        StartSearch(network, algorithm).solve(Options("flat", max_iterations=0))
    except (CaseError, NotImplementedError) as error:
        return str(error)
    return ""


def _operating_point(network: Network) -> Complexes | None:
    attempt = StartSearch(network, "ci_nr").solve(Options())
    return attempt.state.voltage if attempt.converged and not attempt.low_voltage else None


def _findings(trial: Trial, reference: Complexes | None) -> dict[str, Any]:
    attempt, record = trial.attempt, trial.attempt.record
    row: dict[str, Any] = dict(zip(PHASES, np.median(trial.milliseconds, axis=0), strict=True))
    row |= {
        "total_ms": np.median(trial.milliseconds.sum(axis=1)),
        "converged": attempt.converged,
        "started_from": attempt.start,
        "iterations": record.iterations,
        "mismatch_history": np.array(record.mismatches),
    }
    if not attempt.converged:
        return row
    voltage, supplied = attempt.state.voltage, attempt.state.network.island >= 0
    distance = np.nan if reference is None else np.abs(voltage - reference)[supplied].max()
    if attempt.algorithm.is_linear:
        solution = "linear"
    elif attempt.low_voltage:
        solution = "low-voltage"
    else:
        solution = "other" if distance > _SAME_SOLUTION else "operating"
    lowest = np.abs(voltage[supplied]).min()
    return row | {"solution": solution, "min_vm_pu": lowest, "distance_pu": distance}
