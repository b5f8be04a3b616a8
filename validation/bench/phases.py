"""A pandapower net in three phases, beside pandapower and power-grid-model."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp

import ciflow
from ciflow.compiled.arrays import Floats
from ciflow.validation.bench.hosted import OURS, net_named
from ciflow.validation.bench.race import Line, Peer, Run, Settings, race
from ciflow.validation.bench.radial import calculation, filled_table

_EUROPEAN = "ieee_european_lv_asymmetric"
_STEPS = 480


def _phase_voltages(net: Any) -> Any:
    table = net.res_bus_3ph
    return table.filter(regex="^vm_").to_numpy() * np.exp(
        1j * np.radians(table.filter(regex="^va_"))
    )


def _whole_call(source: Any, options: dict[str, Any]) -> Run:
    net = copy.deepcopy(source)
    return lambda: pp.runpp_3ph(net, **options) or partial(_phase_voltages, net)


def phases(settings: Settings) -> Iterator[Line]:
    """The whole pp.runpp_3ph call; and a step with random loads on each phase"""
    net = net_named(_EUROPEAN)
    net.sn_mva = 1.0  # On its own base, pandapower stops 1e-5 pu short.
    peers = {"runpp_3ph": Peer("pandapower", partial(_whole_call, net, {}))}
    yield from race(_EUROPEAN, _whole_call(net, OURS), peers, settings)
    # Both programs then have the same models: an ideal source, and a transformer without a core.
    net.ext_grid["s_sc_max_mva"], net.trafo["mag0_percent"] = 1e8, 1e12
    net.trafo[["vk0_percent", "vkr0_percent"]] = net.trafo[["vk_percent", "vkr_percent"]]
    net.trafo[["pfe_kw", "i0_percent", "si0_hv_partial"]] = 0.0, 0.0, 0.5
    rated = net.asymmetric_load[[f"p_{phase}_mw" for phase in "abc"]].to_numpy(float)
    p = rated * np.random.default_rng(0).uniform(0.0, 2.0, (_STEPS, *rated.shape))
    feeder = ciflow.load(net, three_phase=True)

    def ours() -> Any:
        voltage = ciflow.solve_series(feeder, asymmetric_load_p=p, progress=False).voltage
        return partial(voltage.reshape, _STEPS, -1, 3)

    peers = {
        f"power-grid-model, {method}": Peer("power_grid_model", partial(_series, net, p, method))
        for method in ("iterative_current", "newton_raphson")
    }
    yield from race("the same, a step", ours, peers, settings, _STEPS)


def _tables(net: Any) -> dict[str, dict[str, Any]]:
    line, trafo, load, size = net.line, net.trafo, net.asymmetric_load, len(net.bus)
    closed = {"from_status": 1, "to_status": 1}
    lines = {"from_node": line.from_bus, "to_node": line.to_bus, "tan1": 0, "tan0": 0}
    for ours, theirs in (("", "1"), ("0", "0")):
        lines |= {f"{x}{theirs}": line[f"{x}{ours}_ohm_per_km"] * line.length_km for x in "rx"}
        lines[f"c{theirs}"] = line[f"c{ours}_nf_per_km"] * line.length_km * 1e-9
    windings = {"from_node": trafo.hv_bus, "to_node": trafo.lv_bus, "sn": trafo.sn_mva * 1e6}
    windings |= {"u1": trafo.vn_hv_kv * 1e3, "u2": trafo.vn_lv_kv * 1e3, "i0": 0, "p0": 0}
    windings |= {"uk": trafo.vk_percent / 100, "pk": trafo.vkr_percent * trafo.sn_mva * 1e4}
    windings |= {"winding_from": 2, "winding_to": 1, "clock": trafo.shift_degree // 30}
    windings |= dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"), 0)
    q = load[[f"q_{phase}_mvar" for phase in "abc"]].to_numpy(float) * 1e6
    loads = {"node": load.bus, "status": 1, "type": 0, "p_specified": 0, "q_specified": q}
    source = {"node": net.ext_grid.bus, "status": 1, "u_ref": net.ext_grid.vm_pu, "sk": 1e14}
    return {
        "node": {"id": net.bus.index, "u_rated": net.bus.vn_kv * 1e3},
        "line": {"id": size + line.index, **closed, **lines},
        "transformer": {"id": 3 * size + trafo.index, **closed, **windings},
        "asym_load": {"id": 4 * size + load.index, **loads},
        "source": {"id": [5 * size], **source},
    }


def _series(net: Any, p_mw: Floats, method: str) -> Run:
    from power_grid_model import PowerGridModel

    tables = {n: filled_table("input", n, len(t["id"]), **t) for n, t in _tables(net).items()}
    model, update = PowerGridModel(tables), {"asym_load": {"p_specified": p_mw * 1e6}}
    return calculation(model, method, update, symmetric=False)
