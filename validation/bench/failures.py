"""Studies and pandapower's loops in which some rows have no solution."""

import copy
import logging
from collections.abc import Iterator
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import ciflow
from ciflow.adapters.api.sources import load_balanced
from ciflow.validation.bench.hosted import OURS, net_named, rivals, warmed_by
from ciflow.validation.bench.race import Line, Peer, Run, Settings, race
from ciflow.validation.bench.scripts import logged_voltages, outage_loop

_POWERS = (
    ("load", "p_mw"),
    ("load", "q_mvar"),
    ("sgen", "p_mw"),
    ("sgen", "q_mvar"),
    ("gen", "p_mw"),
)
# Factors on all powers: near the grid's nose, and for the series past that of case118.
_STRESS, _PAST_THE_NOSE = {"case118": 3.1, "case1354pegase": 1.45}, 3.5
_STEPS, _PEERS_STEPS = 2000, 50


def failures(settings: Settings) -> Iterator[Line]:
    """A row without a solution: its cost in solved ones, and pandapower's loops with such rows"""
    names, disabled = settings.cases or tuple(_STRESS), logging.root.manager.disable
    logging.disable(logging.ERROR)  # The loops log each failure.
    try:
        for name in names:
            yield from _cost_of_a_failure(name, settings)
        if "case1354pegase" in names:
            net = net_named("case1354pegase")
            yield from _loop("case1354pegase, 150 lines", net, net.line.index[:150], settings)
        if "case118" in names:
            net = _stressed("case118")
            yield from _loop("case118 stressed, all lines", net, net.line.index, settings)
            yield from _series(net_named("case118"), settings)
    finally:
        logging.disable(disabled)


def _stressed(name: str) -> Any:
    net = net_named(name)
    for table, column in _POWERS:
        net[table][column] *= _STRESS.get(name, 1.0)
    return net


def _cost_of_a_failure(name: str, settings: Settings) -> Iterator[Line]:
    net = _stressed(name)
    study = partial(ciflow.solve_contingencies, load_balanced(net), progress=False)
    every = [(table, id_) for table in ("line", "trafo") for id_ in net[table].index.tolist()]
    solvable = list(compress(every, study(outages=every).converged))
    failing = len(every) - len(solvable)
    work = f"{name} at {_STRESS.get(name, 1):g}, {failing} of {len(every)} fail"
    if not (failing and solvable):
        yield Line(work, "", remark="skipped: it takes outages with and without a solution")
        return

    def run(outages: list[tuple[str, int]]) -> Run:
        return lambda: study(outages=outages).converged

    peers = {"ciflow, with those": Peer("ciflow", partial(run, every), same_answer=False)}
    for line in race(work, run(solvable), peers, settings):
        assert line.ratio is not None
        cost = (line.ratio - 1) * len(solvable) / failing
        yield line._replace(remark=f"a failure costs {cost:.1f} solved outages")


def _loop(work: str, net: Any, lines: Any, settings: Settings) -> Iterator[Line]:
    prepare = partial(outage_loop, net, {"line": {"index": lines.to_numpy()}})
    few = partial(outage_loop, net, {"line": {"index": lines.to_numpy()[:2]}})
    peers = warmed_by(rivals(prepare, net), rivals(few, net))
    yield from race(work, prepare(OURS), peers, settings, len(lines))


def _series(net: Any, settings: Settings) -> Iterator[Line]:
    factors = 1 + 0.2 * np.sin(np.arange(_STEPS) * 2 * np.pi / 96)
    factors[2::5] = _PAST_THE_NOSE
    for table, column in _POWERS:
        if len(ids := net[table].index):
            data = DFData(pd.DataFrame(np.outer(factors, net[table][column]), columns=ids))
            ConstControl(net, table, column, ids, profile_name=ids, data_source=data)

    def prepare(count: int, options: dict[str, Any]) -> Run:
        options = options | {"continue_on_divergence": True}
        return partial(logged_voltages, copy.deepcopy(net), range(count), options)

    peers = {
        name: peer._replace(share=_PEERS_STEPS / _STEPS)
        for name, peer in rivals(partial(prepare, _PEERS_STEPS), net).items()
    }
    peers = warmed_by(peers, rivals(partial(prepare, 5), net))
    work = "case118, a fifth of the steps fail"
    yield from race(work, prepare(_STEPS, OURS), peers, settings, _STEPS)
