"""A feeder with PV systems on a volt-var curve, through a day, beside OpenDSS."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ciflow
from ciflow.validation.bench.batches import daily_factors
from ciflow.validation.bench.feeders import folder_for_scripts, scripts_of, title_of
from ciflow.validation.bench.race import Line, Peer, Run, Settings, Staged, race

_UNITS, _STEPS = 400, 96
_CURVE = "xarray=[.5 .92 .98 1.02 1.08 1.5] yarray=[.44 .44 0 0 -.44 -.44]"
_TIGHT = "varchangetolerance=1e-5 voltagechangetolerance=1e-6"


def with_pv(path: Path, folder: Path) -> Path:
    """Together the systems have half the feeder's load. Its regulators rest where a solve ends."""
    result = ciflow.solve(path)
    loads = result.conductor.loc["load"].xs(1, level="conductor")
    nodes = np.random.default_rng(0).permutation(loads["node"].to_numpy())[:_UNITS]
    kw = 500 * result.conductor.loc["load", "p_mw"].sum() / len(nodes)
    sun = np.maximum(np.sin(np.pi * (np.arange(1, _STEPS + 1) / _STEPS - 0.25) * 2), 0) ** 1.5
    day, size = daily_factors(_STEPS), f"pmpp={kw} kva={1.1 * kw}"
    kv = result.node["v_kv"] / result.node["vm_pu"]
    lines = [
        f'redirect "{path}"\nsolve',
        *(f"batchedit {kind}..* enabled=no" for kind in ("regcontrol", "capcontrol")),
        f"new loadshape.sun npts={_STEPS} minterval=15 mult={sun.round(4).tolist()}",
        f"new loadshape.day npts={_STEPS} minterval=15 mult={day.round(4).tolist()}",
        "batchedit load..* daily=day status=variable",
        *(
            f"new pvsystem.p{k} bus1={node} phases=1 kv={kv[node]} {size} daily=sun"
            for k, node in enumerate(nodes)
        ),
        f"new xycurve.var npts=6 {_CURVE}",
        "new invcontrol.var mode=voltvar vvc_curve1=var refreactivepower=varmax",
        f"set mode=daily stepsize=15m number={_STEPS}\n",
    ]
    (folder / "sunny.dss").write_text("\n".join(lines), encoding="utf-8")
    return folder / "sunny.dss"


def inverters(settings: Settings) -> Iterator[Line]:
    """A step of a day with 400 PV systems on volt-var, beside OpenDSS at its default tolerances"""
    with folder_for_scripts() as folder:
        for path in scripts_of(settings, folder):
            yield from _race(title_of(path), with_pv(path, folder), settings)


def _race(name: str, script: Path, settings: Settings) -> Iterator[Line]:
    from ciflow.validation.checks.feeder_checks import opendss_circuit

    day = partial(ciflow.solve_series, ciflow.load(script), progress=False)
    with opendss_circuit(script) as instance:
        peers = {"OpenDSS": Peer("dss", partial(_day, instance), same_answer=False)}
        (line,) = race(name, lambda: day().voltage[-1], peers, settings, _STEPS)
        error = _error(instance, day())
    yield line._replace(remark=f"{error:.0e} pu from it at tight tolerances", agrees=error < 1e-4)


def _day(instance: Any) -> Run:
    def rewind() -> None:
        instance.Text.Command = "set tolerance=1e-4 maxiterations=100 maxcontroliter=1000"
        instance.Text.Command = f"set mode=daily stepsize=15m number={_STEPS}"

    return Staged(rewind, instance.ActiveCircuit.Solution.Solve)


def _error(instance: Any, series: Any) -> float:
    circuit, worst = instance.ActiveCircuit, 0.0
    instance.Text.Command = f"edit invcontrol.var {_TIGHT}"
    instance.Text.Command = "set mode=daily stepsize=15m number=1 tolerance=1e-7"
    columns = series.nodes.get_indexer(circuit.AllNodeNames)
    for voltage in series.voltage:
        circuit.Solution.Solve()
        worst = max(worst, np.nanmax(np.abs(np.abs(voltage[columns]) - circuit.AllBusVmagPu)))
    return float(worst)
