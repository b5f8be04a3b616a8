"""Hosting capacities, beside a bisection with pandapower's or OpenDSS's solver."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ciflow
from ciflow.compiled.arrays import Floats
from ciflow.errors import held_warnings
from ciflow.multiphase.model.feeder import Feeder
from ciflow.studies.margins.search import PRECISION
from ciflow.validation.bench.feeders import folder_for_scripts, made_feeder, title_of
from ciflow.validation.bench.hosted import net_named
from ciflow.validation.bench.race import Line, Peer, Run, Settings, already_warm, race

_FEEDER_BUSES, _PEERS_BUSES = 100, 10


def hosting(settings: Settings) -> Iterator[Line]:
    """A bus of a hosting capacity: all of a net, and 100 of a feeder. Peers bisect 10 of them"""
    with folder_for_scripts() as folder, held_warnings():
        own = settings.cases or ("mv_oberrhein", str(made_feeder(folder / "made.dss")))
        for name in own + settings.added:
            if name.lower().endswith(".dss"):
                yield from _of_feeder(Path(name).absolute(), folder / "settled.dss", settings)
            else:
                yield from _of_net(name, settings)


def _bisected(is_secure: Callable[[float], bool]) -> float:
    """From 1 MW, doubling until it fails, to the precision of ciflow's."""
    low, high = 0.0, 1.0
    while is_secure(high) and high < 1e6:
        low, high = high, 2 * high
    while high - low > PRECISION * low + 1e-7:
        middle = (low + high) / 2
        low, high = (middle, high) if is_secure(middle) else (low, middle)
    return low if high < 1e6 else np.inf


def _widened(base: Floats, low: Any, high: Any, margin: float) -> Callable[[Floats], bool]:
    """Whether values are within the limits, or past them by little more than the base is."""
    low, high = np.where(base < low, base - margin, low), np.where(base > high, base + margin, high)
    return lambda values: not ((values < low) | (values > high)).any()


def _race(name: str, ours: Run, peer: str, theirs: Run, count: int, settings: Settings) -> Line:
    answers = []
    peers = {
        peer: Peer(
            module="ciflow",
            prepare=lambda: lambda: answers.append(theirs()),
            share=_PEERS_BUSES / count,
            same_answer=False,
            warm_up=already_warm,
        )
    }
    (line,) = race(name, lambda: len(ours()), peers, settings, count)
    is_alike = np.isclose(ours()["mw"][:_PEERS_BUSES], answers[0], rtol=5 * PRECISION, atol=1e-6)
    remark = f"{np.count_nonzero(is_alike)} of {_PEERS_BUSES} within 0.5%"
    return line._replace(remark=remark, agrees=is_alike.all() or "acting" in name)


def _of_net(name: str, settings: Settings) -> Iterator[Line]:
    net = net_named(name)
    buses = np.random.default_rng(0).permutation(net.bus.index).tolist()
    ours = partial(ciflow.hosting_capacity, net, buses, progress=False)
    yield _race(
        name, ours, '"nr"', _pandapower(net_named(name), buses[:_PEERS_BUSES]), len(buses), settings
    )


def _pandapower(net: Any, buses: Sequence[int]) -> Run:
    import pandapower as pp

    def loadings() -> Floats:
        return np.concatenate([net[f"res_{name}"]["loading_percent"] for name in ("line", "trafo")])

    unit = pp.create_sgen(net, buses[0], 0.0)
    pp.runpp(net, lightsim2grid=False)
    low, high = (net.bus.get(f"{end}_vm_pu", usual) for end, usual in (("min", 0.9), ("max", 1.1)))
    of_buses = _widened(net.res_bus["vm_pu"].to_numpy(), low, high, 1e-3)
    of_branches = _widened(loadings(), 0, 100, 1)

    def is_secure(bus: int, mw: float) -> bool:
        net.sgen.at[unit, "bus"], net.sgen.at[unit, "p_mw"] = bus, mw
        with suppress(pp.LoadflowNotConverged):
            pp.runpp(net, lightsim2grid=False)
            return of_buses(net.res_bus["vm_pu"].to_numpy()) and of_branches(loadings())
        return False

    return lambda: [_bisected(partial(is_secure, bus)) for bus in buses]


def _of_feeder(path: Path, script: Path, settings: Settings) -> Iterator[Line]:
    """At its three-phase buses. At rest, the controls stand where a solve has left them."""
    from ciflow.validation.checks.feeder_checks import opendss_circuit

    has_controls = bool(getattr(ciflow.load(path), "controls", ()))
    for remark, mode in (("", "off"), (", controls acting", "static"))[: 1 + has_controls]:
        script.write_text(f'redirect "{path}"\nsolve\nset controlmode={mode}\n', encoding="utf-8")
        feeder = ciflow.load(script)
        assert isinstance(feeder, Feeder)
        rows = np.flatnonzero(np.bincount(feeder.nodes.bus, feeder.nodes.number <= 3) == 3)[1:]
        buses = feeder.labels.bus.tables[0].ids[np.random.default_rng(0).permutation(rows)].tolist()
        buses = buses[:_FEEDER_BUSES]
        ours = partial(ciflow.hosting_capacity, feeder, buses, progress=False)
        with opendss_circuit(script) as instance:
            theirs = _OpenDss(instance, buses[:_PEERS_BUSES], acts=mode != "off")
            yield _race(title_of(path) + remark, ours, "OpenDSS", theirs, len(buses), settings)


class _OpenDss:
    """A generator waits at each bus. Each trial begins with the controls where they had settled."""

    def __init__(self, instance: Any, buses: Sequence[str], acts: bool) -> None:
        self._instance, self._circuit, self._buses = instance, instance.ActiveCircuit, buses
        for k, bus in enumerate(buses):
            self._circuit.SetActiveBus(bus)
            kv = np.sqrt(3) * self._circuit.ActiveBus.kVBase
            instance.Text.Command = (
                f"new generator.new{k} bus1={bus} kv={kv} kw=0 pf=1 vminpu=.5 vmaxpu=2"
            )
        instance.Text.Command = "set tolerance=1e-6 maxiterations=100 maxcontroliter=100"
        self._circuit.Solution.Solve()
        self._taps = [each.TapNumber for each in self._circuit.RegControls] if acts else []
        self._states = [each.States for each in self._circuit.Capacitors] if acts else []
        self._of_nodes = _widened(self._circuit.AllBusVmagPu, 0.95, 1.05, 1e-3)
        self._of_branches = _widened(self._circuit.PDElements.AllPctNorm(), 0, 100, 1)

    def __call__(self) -> list[float]:
        found = []
        for k in range(len(self._buses)):
            found.append(_bisected(partial(self._is_secure, k)))
            self._is_secure(k, 0.0)
        return found

    def _is_secure(self, unit: int, mw: float) -> bool:
        from dss import DSSException

        circuit = self._circuit
        for each, tap in zip(circuit.RegControls, self._taps, strict=False):
            if each.TapNumber != tap:
                each.TapNumber = tap
        for each, states in zip(circuit.Capacitors, self._states, strict=False):
            if (each.States != states).any():
                each.States = states
        circuit.Generators.Name = f"new{unit}"
        circuit.Generators.kW = 1000 * mw
        with suppress(DSSException):  # The controls hunt.
            circuit.Solution.Solve()
        is_within = circuit.Solution.Converged and self._of_nodes(circuit.AllBusVmagPu)
        return bool(is_within and self._of_branches(circuit.PDElements.AllPctNorm()))
