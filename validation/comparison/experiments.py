"""The experiments of da Costa, Martins and Pereira (1999), and two on harder conditions.

Every solve is from the flat start.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from ciflow.adapters.api.analysis import trace_pv_curve
from ciflow.adapters.api.solving import solve
from ciflow.adapters.api.sources import load_balanced
from ciflow.compiled.arrays import Floats
from ciflow.errors import CaseError, ConvergenceError
from ciflow.grid.elements import PV
from ciflow.grid.network import Network
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.validation.comparison.report import TextTable
from ciflow.validation.comparison.trials import DEFAULT_ALGORITHMS, Trial, interleaved
from ciflow.validation.comparison.variants import with_loading, with_pv_share, with_resistance

_PAPER = Options("flat", tolerance=1e-3)
_TIGHT = Options("flat", keep_iterates=True)
_PV_SHARES = 0.2, 0.3, 0.4
_LOADINGS = 0.5, 0.9, 0.99, 0.999, 0.9999
_RESISTANCES = 1, 2, 4, 8
# More resistance lowers the limit; at this share of it a solution is sure to exist.
_RESISTIVE_LOADING = 0.7


def experiments(cases: Mapping[str, Mapping[str, Any]], repeats: int) -> Iterator[TextTable]:
    networks = {name: load_balanced(case) for name, case in cases.items()}
    for network in networks.values():
        solve(network)  # A grid without a solution ends here, with its diagnosis.
    yield grids(networks)
    yield mismatches(networks)
    yield total_times(networks, repeats)
    yield iteration_times(cases, repeats)
    yield near_the_limit(networks)
    yield resistive(networks)


def grids(networks: Mapping[str, Network]) -> TextTable:
    rows = []
    for name, network in networks.items():
        counts = len(network.island), network.live_branches.sum()
        megawatts = network.buses.load.real.sum() * network.base_mva
        rows.append((name, *map(str, counts), _pv_share(network), f"{megawatts:.0f}"))
    return TextTable(
        header=("Case", "Buses", "Branches", "PV buses", "Load MW"),
        rows=rows,
        title="Grids (table 1)",
    )


def mismatches(networks: Mapping[str, Network]) -> TextTable:
    algorithms, rows = ("ci_nr", "polar_nr", "ci_nr_scheduled"), []
    for name, network in networks.items():
        records = [StartSearch(network, a).solve(_TIGHT).record for a in algorithms]
        pairs = zip(records[0].iterates or (), records[1].iterates or (), strict=False)
        gaps = [f"{np.abs(ours - polar).max():.0e}" for ours, polar in pairs]
        columns = [[f"{mismatch:.6e}" for mismatch in record.mismatches] for record in records]
        for count, cells in enumerate(zip_longest(*columns, gaps, fillvalue="")):
            rows.append((name if count == 0 else "", str(count), *cells))
    header = "Case", "Iteration", *algorithms, "|V ci_nr - V polar_nr|"
    return TextTable(header=header, rows=rows, title="Largest mismatch in pu (table 2)")


def total_times(networks: Mapping[str, Network], repeats: int) -> TextTable:
    algorithms, rows = ("polar_nr", "ci_nr", "ci_nr_scheduled", "rect_nr"), []
    for name, network in networks.items():
        trials = interleaved([(network, algorithm, _PAPER) for algorithm in algorithms], repeats)
        polar = trials[0]
        for algorithm, trial in zip(algorithms, trials, strict=True):
            ours, theirs = trial.milliseconds, polar.milliseconds
            both = trial.attempt.converged and polar.attempt.converged
            ratios = [
                _ratio(ours[:, phases].sum(axis=1), theirs[:, phases].sum(axis=1)) if both else "-"
                for phases in ([1], [2], [1, 2, 3], [0, 1, 2, 3])
            ]
            share = f"{np.median(ours[:, 1] / ours.sum(axis=1)):.0%}"
            rows.append((name * (trial is polar), algorithm, _count(trial.attempt), *ratios, share))
    phases = "Assembly", "Factorisation", "Without ordering", "Total", "Assembly's share"
    title = "Time as a ratio to polar_nr, to 0.001 pu (table 3)"
    return TextTable(
        header=("Case", "Algorithm", "Iterations", *phases), rows=rows, title=title, left=2
    )


def iteration_times(cases: Mapping[str, Mapping[str, Any]], repeats: int) -> TextTable:
    rows = []
    for name, case in cases.items():
        variants = [
            load_balanced(case),
            *filter(None, (with_pv_share(case, s) for s in _PV_SHARES)),
        ]
        runs = [(network, a, _PAPER) for network in variants for a in ("ci_nr", "polar_nr")]
        trials = interleaved(runs, repeats)
        for network, ours, polar in zip(variants, trials[::2], trials[1::2], strict=True):
            ratios = [_ratio(_per_iteration(ours), _per_iteration(t)) for t in (trials[0], polar)]
            rows.append((name * (ours is trials[0]), _pv_share(network), *ratios))
    header = "Case", "PV buses", "To the case as given", "To polar_nr"
    return TextTable(
        header=header, rows=rows, title="ci_nr's time per iteration, as a ratio (table 4)"
    )


def near_the_limit(networks: Mapping[str, Network]) -> TextTable:
    rows = []
    for name, network in networks.items():
        for share, cells in zip(_LOADINGS, _loaded(network, _LOADINGS), strict=True):
            rows.append((name * (share == _LOADINGS[0]), f"{100 * share:g}%", *cells))
    header = "Case", "Of the limit", "Loading", *DEFAULT_ALGORITHMS
    return TextTable(header=header, rows=rows, title="Iterations as the loading nears its limit")


def resistive(networks: Mapping[str, Network]) -> TextTable:
    rows = []
    for name, network in networks.items():
        for factor in _RESISTANCES:
            variant = with_resistance(network, factor)
            z = variant.branches.impedance[0, variant.live_branches]
            ratio = np.median(z.real[z.imag != 0] / np.abs(z.imag[z.imag != 0]))
            (cells,) = _loaded(variant, [_RESISTIVE_LOADING])
            rows.append((name * (factor == _RESISTANCES[0]), str(factor), f"{ratio:.2f}", *cells))
    header = "Case", "R times", "Median R/X", "Loading", *DEFAULT_ALGORITHMS
    title = f"Iterations as R/X grows, at {_RESISTIVE_LOADING:.0%} of each variant's limit"
    return TextTable(header=header, rows=rows, title=title)


def _pv_share(network: Network) -> str:
    return f"{np.mean(network.equations.kind == PV):.1%}"


def _per_iteration(trial: Trial) -> Floats:
    """All but the ordering, over the iterations."""
    each: Floats = trial.milliseconds[:, 1:].sum(axis=1) / max(trial.attempt.record.iterations, 1)
    return each


def _ratio(ours: Floats, theirs: Floats) -> str:
    """The median over the rounds. A start that is already a solution has no time to compare."""
    return f"{np.median(ours / theirs):.2f}" if theirs.all() else "-"


def _loaded(network: Network, shares: Sequence[float]) -> list[list[str]]:
    """For each share of the grid's limit: the loading, and every algorithm's iterations."""
    try:
        limit = trace_pv_curve(network).max_scale
    except (CaseError, ConvergenceError):
        return [["no limit found", *["-"] * len(DEFAULT_ALGORITHMS)]] * len(shares)
    return [[f"{s * limit:.4f}", *_counts(with_loading(network, s * limit))] for s in shares]


def _counts(network: Network) -> list[str]:
    cells = []
    for algorithm in DEFAULT_ALGORITHMS:
        try:
            cells.append(_count(StartSearch(network, algorithm).solve(Options("flat"))))
        except CaseError:
            cells.append("refuses")
    return cells


def _count(attempt: StartAttempt) -> str:
    if not attempt.converged:
        return "fails"
    return "low-voltage" if attempt.low_voltage else str(attempt.record.iterations)
