"""pandapower's time series and outage loops, as its users write them."""

import copy
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from pandapower.contingency import run_contingency
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.control.basic_controller import Controller
from pandapower.control.controller.DERController import DERController, QModelQVCurve
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

from ciflow.validation.bench.hosted import OURS, net_named, rivals, warmed_by
from ciflow.validation.bench.race import Line, Peer, Run, Settings, Staged, race

_GRID, _YEAR = "1-MV-rural--2-sw", 35_136
_STEPS = range(14_000, 18_000)  # Early summer, when the taps have most to do.
_LOGGED = (
    ("res_bus", "vm_pu"),
    ("res_line", "loading_percent"),
    ("res_line", "i_ka"),
    ("res_load", "p_mw"),
    ("res_ext_grid", "q_mvar"),
)
_TAP_BAND = 1.005, 1.025
_PEERS_STEPS, _PEERS_OUTAGES = 80, 40
_FEWER_STEPS = {"continuous": 2000, "own": 1000, "volt-var": 1000}


@cache
def _simbench() -> tuple[Any, dict[tuple[str, str], Any]]:
    import simbench

    net = simbench.get_simbench_net(_GRID)
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    net.trafo["tap_changer_type"] = "Ratio"
    return net, {key: frame for key, frame in year.items() if len(frame.columns)}


class _FollowsTheSlack(Controller):  # type: ignore[misc]
    """As users write them: it reads one result of the last step, and writes one cell."""

    def time_step(self, net: Any, time: int) -> None:
        exported = net.res_ext_grid.at[0, "p_mw"] if time > _STEPS[0] else 0.0
        net.storage.at[0, "q_mvar"] = exported / 100

    def is_converged(self, net: Any) -> bool:
        return True


def _volt_var(net: Any) -> None:
    points = {"vm_points_pu": (0, 0.97, 1.03, 1.06, 2), "q_points_pu": (0.3, 0, 0, -0.3, -0.3)}
    DERController(net, net.sgen.index[-8:], q_model=QModelQVCurve(points), order=1)


_SCRIPTS: dict[str, Callable[[Any], object]] = {
    "plain": lambda net: None,
    "each": lambda net: None,
    "taps": lambda net: DiscreteTapControl(net, 0, *_TAP_BAND),
    "continuous": lambda net: ContinuousTapControl(net, net.trafo.index, 1.015),
    "own": _FollowsTheSlack,
    "volt-var": _volt_var,
}


def _script(name: str, steps: range, options: dict[str, Any]) -> Run:
    source, year = _simbench()
    net = copy.deepcopy(source)
    for (table, column), frame in year.items():
        data = DFData(frame)
        for ids in frame.columns if name == "each" else [frame.columns]:
            ConstControl(net, table, column, ids, profile_name=ids, data_source=data)
    _SCRIPTS[name](net)

    def restore() -> None:
        net.trafo["tap_pos"] = source.trafo["tap_pos"].copy()
        net.sgen[["p_mw", "q_mvar"]] = source.sgen[["p_mw", "q_mvar"]]
        for controller in net.controller["object"]:
            if isinstance(controller, DERController):  # It aims at the P of its last step.
                controller.initialize_control(net)

    return Staged(restore, partial(logged_voltages, net, steps, options))


def logged_voltages(net: Any, steps: range, options: dict[str, Any]) -> Any:
    writer = OutputWriter(net, output_path=None, log_variables=list(_LOGGED))
    run_timeseries(net, steps, verbose=False, check_controllers=False, **options)
    return writer.output["res_bus.vm_pu"]


def loops(settings: Settings) -> Iterator[Line]:
    """A step of pandapower's run_timeseries, and an outage of its run_contingency"""
    names = settings.cases or (*_SCRIPTS, "case118", "case1354pegase")
    if find_spec("simbench"):
        yield from _series([name for name in names if name in _SCRIPTS], settings)
    elif not settings.cases:
        yield Line("run_timeseries", "", remark="skipped: simbench is not installed")
    yield from _contingencies([name for name in names if name not in _SCRIPTS], settings)


def _series(names: list[str], settings: Settings) -> Iterator[Line]:
    for name in names:
        steps = _STEPS[: _FEWER_STEPS.get(name)]
        sample = steps[: _PEERS_STEPS if name in ("plain", "each", "taps") else _PEERS_STEPS // 4]
        peers = {
            peer: rival._replace(share=len(sample) / len(steps), same_answer=name != "continuous")
            for peer, rival in rivals(partial(_script, name, sample), _simbench()[0]).items()
        }
        peers = warmed_by(peers, rivals(partial(_script, name, steps[:2]), _simbench()[0]))
        yield from race(name, _script(name, steps, OURS), peers, settings, len(steps))
    if not settings.cases:
        tenth = partial(_script, "plain", range(_YEAR // 10), OURS)
        peers = {"ciflow, a tenth of it": Peer("ciflow", tenth, share=(_YEAR // 10) / _YEAR)}
        yield from race(
            "plain, a year", _script("plain", range(_YEAR), OURS), peers, settings, _YEAR
        )


def outage_loop(source: Any, cases: dict[str, Any], options: dict[str, Any]) -> Run:
    net = copy.deepcopy(source)
    return lambda: run_contingency(net, cases, **options)["bus"]["min_vm_pu"]


def _contingencies(names: list[str], settings: Settings) -> Iterator[Line]:
    for name in names:
        net = net_named(name)
        cases = {table: {"index": net[table].index.to_numpy()} for table in ("line", "trafo")}
        count = sum(len(each["index"]) for each in cases.values())
        every = max(1, count // _PEERS_OUTAGES)
        sample = {table: {"index": each["index"][::every]} for table, each in cases.items()}
        share = (1 + sum(len(each["index"]) for each in sample.values())) / (1 + count)
        # Extremes over other outages cannot be compared, so the sample is also solved apart.
        ours, theirs = outage_loop(net, sample, OURS)(), outage_loop(net, sample, {})()
        error = float(np.nanmax(np.abs(ours - theirs)))
        peers = {
            peer: rival._replace(share=share, same_answer=False)
            for peer, rival in rivals(partial(outage_loop, net, sample), net).items()
        }
        few = {table: {"index": each["index"][:1]} for table, each in cases.items()}
        peers = warmed_by(peers, rivals(partial(outage_loop, net, few), net))
        for line in race(f"{name}, N-1", outage_loop(net, cases, OURS), peers, settings, count):
            yield line._replace(remark=line.remark or f"{error:.0e} pu apart", agrees=error < 1e-6)
