"""A security check, beside the bare outages and beside PowSyBl's."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import ciflow
from ciflow.adapters.api.sources import load_balanced
from ciflow.grid.network import Network
from ciflow.validation.bench.batches import profiles
from ciflow.validation.bench.peers import powsybl_grid
from ciflow.validation.bench.race import Line, Peer, Run, Settings, allocated_mb, case_named, race

_OUTAGES, _PEERS_OUTAGES, _LIMITED_OUTAGES = 2000, 40, 96


def _sample(network: Network, count: int) -> list[int]:
    rows: list[int] = np.random.default_rng(0).permutation(len(network.two_ports)).tolist()
    return rows[:count]


def _report(network: Network, outages: list[int] | None, **options: Any) -> Any:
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
