"""Whole calls of pandapower, with ciflow's algorithm and with its own."""

import copy
import gc
import pickle
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from importlib.util import find_spec
from itertools import cycle
from typing import Any

import numpy as np
import pandapower as pp

from ciflow.adapters.pandapower.source import built_in_nets
from ciflow.errors import CaseError
from ciflow.validation.bench.race import Line, Peer, Run, Settings, Staged, race

_SIMBENCH = "1-MV-urban--1-sw"
_GRIDS = "case9", "case118", "mv_oberrhein", "example_multivoltage", _SIMBENCH, "case9241pegase"
OURS = {"algorithm": "ci_nr"}
NUMBA = {"algorithm": "nr", "lightsim2grid": False}
_LIGHTSIM = {"algorithm": "nr", "lightsim2grid": True}


def net_named(name: str) -> Any:
    """A copy: some take seconds to make, and several suites use them."""
    return copy.deepcopy(_made_net(name))


@cache
def _made_net(name: str) -> Any:
    if name == _SIMBENCH:
        import simbench

        net = simbench.get_simbench_net(name)
        del net["profiles"]  # They would only make each copy slow.
        return net
    if name not in built_in_nets():
        raise CaseError(f"{name} is no grid of pandapower.networks, which this benchmark needs")
    return built_in_nets()[name]()


def net_voltage(net: Any) -> Any:
    return net.res_bus["vm_pu"] * np.exp(1j * np.radians(net.res_bus["va_degree"]))


def rivals(prepare: Callable[[dict[str, Any]], Run], net: Any) -> dict[str, Peer]:
    peers = {"nr with numba": Peer("pandapower", partial(prepare, NUMBA))}
    if len(net.ext_grid) == 1:  # pandapower hands no other net to lightsim2grid.
        peers["nr with lightsim2grid"] = Peer("lightsim2grid", partial(prepare, _LIGHTSIM))
    return peers


def _edited(source: Any, options: dict[str, Any], calls: int = 1) -> Run:
    net, factors = copy.deepcopy(source), cycle((1.0, 0.99, 0.98))

    def edit() -> None:
        factor, line = next(factors), net.line.index[0]
        net.load["p_mw"] = source.load["p_mw"] * factor
        net.line.at[line, "length_km"] = source.line.at[line, "length_km"] * factor

    return Staged(
        before=edit,
        run=lambda: pp.runpp(net, **options) or partial(net_voltage, net),
        calls=calls,
        cycle=3,
    )


def _unseen(source: Any, options: dict[str, Any]) -> Run:
    saved, nets = pickle.dumps(source), [source]

    def renew() -> None:
        nets[0] = pickle.loads(saved)
        gc.collect(1)  # Else the garbage of the copying is collected in the timed call.

    return Staged(renew, lambda: pp.runpp(nets[0], **options) or partial(net_voltage, nets[0]))


def warmed_by(peers: dict[str, Peer], small: dict[str, Peer]) -> dict[str, Peer]:
    """Each peer warms up on its namesake's smaller work."""
    return {
        name: peer._replace(warm_up=partial(_once, small[name])) for name, peer in peers.items()
    }


def _once(peer: Peer) -> Any:
    return peer.prepare()()


def _whole_calls(
    prepare: Callable[..., Run], settings: Settings, grids: Iterable[str] = _GRIDS
) -> Iterator[Line]:
    for name in settings.cases or grids:
        if name == _SIMBENCH and not find_spec("simbench"):
            yield Line(name, "", remark="skipped: simbench is not installed")
            continue
        net = net_named(name)
        yield from race(name, prepare(net, OURS), rivals(partial(prepare, net), net), settings)


def runpp(settings: Settings) -> Iterator[Line]:
    """The whole pp.runpp call, with the loads and a line changed between calls"""
    return _whole_calls(_edited, settings)


def warm(settings: Settings) -> Iterator[Line]:
    """The same in turns of ten calls, so that the processor's caches stay warm as in a loop"""
    # The largest grid outgrows the caches, so there this would repeat `runpp`.
    return _whole_calls(partial(_edited, calls=10), settings, _GRIDS[:-1])


def unseen(settings: Settings) -> Iterator[Line]:
    """The whole pp.runpp call, on a net not seen before"""
    return _whole_calls(_unseen, settings)


def with_dc_grid(net: Any, nodes: int, terminals: int = 5) -> Any:
    """A meshed DC grid with loads, whose converters stand at load buses without a generator."""
    buses = pp.create_buses_dc(net, nodes, 320)
    ends = [(k, (k + 1) % nodes) for k in range(nodes)]
    ends += [(k, k + 3) for k in range(0, nodes - 3, 4)]
    pp.create_lines_dc_from_parameters(net, *zip(*ends, strict=True), 500 / nodes, 0.02, 1.0)
    pp.create_load_dc(net, buses[-1], 10.0)
    free = np.setdiff1d(net.load["bus"], np.r_[net.gen["bus"], net.ext_grid["bus"]])
    for k in range(terminals):
        dc = ("p_mw", 20.0 * (-1) ** k) if k else ("vm_pu", 1.0)
        place = free[k * len(free) // terminals], buses[k * nodes // terminals]
        pp.create_vsc(net, *place, 0.2, 10, 0.3, 0.1, "q_mvar", 2.0, *dc)
    return net


def dc(settings: Settings) -> Iterator[Line]:
    """The whole pp.runpp call with converters, and with TDPF on all lines"""
    heated = net_named("mv_oberrhein")
    heated.line = heated.line.assign(tdpf=True, conductor_outer_diameter_m=0.02, type="ol")
    for work, net, options in (
        ("case118, five terminals", with_dc_grid(net_named("case118"), 5), {}),
        ("mv_oberrhein, TDPF", heated, {"tdpf": True}),
    ):
        rival = Peer("pandapower", partial(_edited, net, NUMBA | options))
        yield from race(work, _edited(net, OURS | options), {"nr with numba": rival}, settings)
    small = with_dc_grid(net_named("case1354pegase"), 5_000, 50)
    tenth = Peer("ciflow", partial(_edited, small, OURS), same_answer=False)
    large = _edited(with_dc_grid(net_named("case1354pegase"), 50_000, 500), OURS)
    work = "50,000 DC buses, 500 converters"
    yield from race(work, large, {"ciflow, a tenth of both": tenth}, settings)
