"""A security check, beside the bare outages and beside PowSyBl's."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from timeit import timeit
from typing import Any

import numpy as np

import ciflow
from ciflow.adapters.api.sources import load_balanced
from ciflow.grid.network import Network
from ciflow.validation.bench.batches import profiles
from ciflow.validation.bench.peers import powsybl_grid
from ciflow.validation.bench.race import (
    Line,
    Missing,
    Peer,
    Run,
    Settings,
    allocated_mb,
    beside,
    case_named,
    race,
)

_OUTAGES, _PEERS_OUTAGES, _LIMITED_OUTAGES = 2000, 40, 96
_SAMPLE_WITH_DEFAULTS = 800


def _sample(network: Network, count: int) -> list[int]:
    rows: list[int] = np.random.default_rng(0).permutation(len(network.two_ports)).tolist()
    return rows[:count]


def _report(network: Any, outages: list[Any] | None, **options: Any) -> Any:
    report = ciflow.check_security(network, outages, progress=False, **options)
    return len(report.violations) + len(report.by_outage) + len(report.by_element)


def _bare(network: Network, outages: list[int], **options: Any) -> Any:
    return ciflow.solve_contingencies(
        network, branches=outages, progress=False, **options
    ).converged


def _powsybl(case: dict[str, Any], count: int) -> Run:
    import pypowsybl

    grid, analysis = powsybl_grid(case), pypowsybl.security.create_analysis()
    lines = np.random.default_rng(0).permutation(grid.get_branches().index)[:count]
    analysis.add_single_element_contingencies(list(lines))
    alike = pypowsybl.loadflow.Parameters(distributed_slack=False, use_reactive_limits=False)
    return lambda: len(analysis.run_ac(grid, parameters=alike).limit_violations)


def _own(run: Run) -> Peer:
    return Peer("ciflow", lambda: run, same_answer=False)


def security(settings: Settings) -> Iterator[Line]:
    """An outage of check_security with its tables; its memory; and a row with Q limits"""
    for name in settings.cases or ("case1354pegase", "case9241pegase"):
        network = load_balanced(case := case_named(name))
        sample = _sample(network, _OUTAGES)
        count = _PEERS_OUTAGES * (1 if len(network.island) > 5000 else 5)
        peers = {
            "ciflow, the bare outages": _own(partial(_bare, network, sample)),
            "pypowsybl": Peer(
                "pypowsybl",
                partial(_powsybl, case, count),
                share=count / len(sample),
                same_answer=False,
            ),
        }
        yield from race(name, partial(_report, network, sample), peers, settings, len(sample))
    if not settings.cases:
        yield from _memory("case2869pegase")
        for name in ("case_ACTIVSg10k", "case_ACTIVSg70k"):
            network = load_balanced(case_named(name))
            sample = _sample(network, _LIMITED_OUTAGES * (1 if "70k" in name else 5))
            ours = partial(_report, network, sample, release_q_limits=True)
            peers = {"ciflow, no limits": _own(partial(_report, network, sample))}
            yield from race(f"{name}, Q limits with release", ours, peers, settings, len(sample))


def _memory(name: str) -> Iterator[Line]:
    network, day = load_balanced(case := case_named(name)), profiles(case, 24, smooth=True)
    for steps in (1, 6):
        given = {key: values[-steps:] for key, values in day.items()}
        peak = allocated_mb(partial(_report, network, None, **given))
        yield Line(f"{name}, all outages at {steps} of 24 steps", "", remark=f"peak {peak:.0f} MB")


def powsybl(settings: Settings) -> Iterator[Line]:
    """From an XIIDM file to the verdict on all its branches; pypowsybl's outages are a sample"""
    if not find_spec("pypowsybl"):
        raise Missing("pypowsybl is not installed")
    with TemporaryDirectory() as folder:
        for name in settings.cases or ("case9241pegase",):
            powsybl_grid(case_named(name)).save(path := Path(folder, "grid.xiidm"), "XIIDM")
            ciflow.check_security(path, [], progress=False)  # Both load their code.
            for title, as_default in (("plain", False), ("pypowsybl's defaults", True)):
                yield _from_the_file(f"{name}, {title}", path, as_default)


def _from_the_file(work: str, path: Path, as_default: bool) -> Line:
    """By default it has Q limits and a distributed slack. Then ours are a sample too."""
    import pypowsybl

    started, grid = perf_counter(), pypowsybl.network.load(path)
    reading = perf_counter() - started
    branches = np.random.default_rng(0).permutation(grid.get_branches().index).tolist()
    alike = pypowsybl.loadflow.Parameters(
        distributed_slack=as_default, use_reactive_limits=as_default
    )

    def theirs(count: int) -> object:
        analysis = pypowsybl.security.create_analysis()
        analysis.add_single_element_contingencies(branches[:count])
        return analysis.run_ac(grid, parameters=alike).limit_violations

    def ours(count: int) -> object:
        options = {"release_q_limits": as_default, "distributed_slack": as_default}
        return _report(ciflow.load(path), branches[:count], ratings="A", **options)

    whole = len(branches)
    return beside(
        work,
        "pypowsybl",
        ours=_scaled(ours, _SAMPLE_WITH_DEFAULTS if as_default else whole, whole),
        theirs=reading + _scaled(theirs, 2 * _PEERS_OUTAGES, whole),
    )._replace(remark=f"{whole} outages")


def _scaled(run: Callable[[int], object], count: int, whole: int) -> float:
    """The seconds for all outages. What is done only once is not scaled up."""
    count = min(count, whole)
    fixed, sample = (timeit(partial(run, each), number=1) for each in (0, count))
    return fixed + (sample - fixed) * whole / count
