"""Tap changers inside Newton, and the nose of the PV curve."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.control import ContinuousTapControl, run_control

import ciflow
from ciflow.adapters.api.sources import load_balanced
from ciflow.validation.bench.hosted import NUMBA, net_named, net_voltage
from ciflow.validation.bench.race import Line, Peer, Run, Settings, case_named, race

_TAPS = 100


def _net_with_taps() -> tuple[Any, dict[int, float]]:
    """Taps on trafos that each feed a PQ bus of their own, and targets that they can reach."""
    net = net_named("case2869pegase")
    trafo, regulated = net.trafo, {*net.gen["bus"], *net.ext_grid["bus"]}
    fit = trafo[~trafo["lv_bus"].isin(regulated) & (trafo["shift_degree"] == 0)]
    chosen = fit.drop_duplicates("lv_bus", keep=False).index[:_TAPS]
    settings = {"tap_side": "hv", "tap_changer_type": "Ratio", "tap_step_percent": 1.0}
    for column, value in (settings | {"tap_neutral": 0, "tap_min": -10, "tap_max": 10}).items():
        trafo.loc[chosen, column] = value
    trafo.loc[chosen, "tap_pos"] = np.random.default_rng(0).uniform(-3, 3, len(chosen))
    pp.runpp(net, **NUMBA)
    targets = net.res_bus["vm_pu"][trafo["lv_bus"][chosen]]
    trafo.loc[chosen, "tap_pos"] = 0.0
    pp.reset_results(net)
    return net, dict(zip(chosen, targets, strict=True))


def _run_control(source: Any, targets: dict[int, float]) -> Run:
    net = copy.deepcopy(source)
    for trafo, vm_pu in targets.items():
        # Its default. It would need hundreds of power flows to come as close as ciflow does.
        ContinuousTapControl(net, trafo, vm_pu, tol=1e-3)

    def run() -> Any:
        net.trafo["tap_pos"] = source.trafo["tap_pos"].copy()
        run_control(net, max_iter=500, **NUMBA)
        return partial(net_voltage, net)

    return run


def controls(settings: Settings) -> Iterator[Line]:
    """100 voltage-controlling taps on case2869pegase, and the nose of case9241pegase"""
    net, targets = _net_with_taps()
    taps = [ciflow.TapChanger(trafo, vm_pu=vm_pu) for trafo, vm_pu in targets.items()]
    network, hosted = load_balanced(net), copy.deepcopy(net)
    ours = partial(_solve, network, taps)
    plain = {
        "ciflow, a plain solve": Peer(
            "ciflow", lambda: partial(_solve, network, []), same_answer=False
        )
    }
    yield from race("taps, solve", ours, plain, settings)
    rival = Peer("pandapower", partial(_run_control, net, targets), same_answer=False)

    def in_runpp() -> Any:
        pp.runpp(hosted, algorithm="ci_nr", controls=taps)
        return hosted.res_control["value"]

    for line in race("taps, pp.runpp", in_runpp, {"run_control, nr": rival}, settings):
        error = float(np.abs(in_runpp() - list(targets.values())).max())
        yield line._replace(remark=f"{error:.0e} pu off the targets", agrees=error < 1e-6)
    large = load_balanced(case_named("case9241pegase"))
    plain = {
        "ciflow, a plain solve": Peer(
            "ciflow", lambda: partial(_solve, large, []), same_answer=False
        )
    }
    yield from race("nose", lambda: ciflow.trace_pv_curve(large).max_scale, plain, settings)


def _solve(network: ciflow.Network, taps: list[ciflow.TapChanger]) -> Any:
    return ciflow.solve(network, controls=taps).voltage
