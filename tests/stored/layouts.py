"""The shapes, columns and row order of results, a line for each that a program can rely on."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ciflow
from tests.dc_nets import link
from tests.full_nets import full_net

FEEDER = Path(__file__).parents[2] / "examples" / "feeder.dss"
_OF_A_SOLVE = "voltage", "de_energised", "bus", "gen", "branch", "controls"
_OF_A_STUDY = (
    *("voltage", "converged", "status", "s_from_mva", "s_to_mva", "loading_percent"),
    *("branches", "load_lost_mw", "violations"),
)


def _lines(name, value):
    """A table may gain columns at its end, so each column is a line, with its place."""
    if isinstance(value, pd.DataFrame):
        yield from _lines(f"{name}.index", value.index)
        yield from (f"{name} column {k}: {column}" for k, column in enumerate(value.columns))
    elif isinstance(value, pd.Index):
        yield f"{name} {list(value.names)}: {value.tolist()}"
    else:
        yield f"{name}: {value.dtype.kind} {value.shape}"


def _results():
    net, tap = full_net(3, facts=True), ciflow.TapChanger(7, vm_pu=1.06, discrete=True)
    steps = np.outer([0.5, 1.0], net.load.p_mw)
    yield "case", ciflow.solve("case14", controls=[tap]), _OF_A_SOLVE
    yield "net", ciflow.solve(net), _OF_A_SOLVE
    yield "dc", ciflow.solve(link()), ("bus_dc", "vsc", "branch")
    yield "feeder", ciflow.solve(FEEDER), (*_OF_A_SOLVE, "node", "conductor", "violations")
    yield (
        "outages",
        ciflow.solve_contingencies("case14", controls=[tap]),
        (*_OF_A_STUDY, "controls"),
    )
    yield "series", ciflow.solve_series(net, load_p=steps), _OF_A_STUDY
    yield "dc outages", ciflow.solve_contingencies(link(), branches=[1]), ("vm_dc_pu", "vsc")
    yield "curve", ciflow.trace_pv_curve("case9", step=0.5), ("weakest_buses",)


def layouts():
    with warnings.catch_warnings(action="ignore"):
        for source, result, names in _results():
            for name in names:
                yield from _lines(f"{source}.{name}", getattr(result, name))
        net = full_net(3, facts=False)
        yield from _lines("jacobian", ciflow.jacobian(net))
        yield from _lines("dv/dp", ciflow.voltage_sensitivities("case9", [5, 7])[0])
        yield from _lines("impedances", ciflow.BusImpedance("case9").columns([5, 7]))
        yield from _lines("sensitivities", ciflow.sensitivities("case9"))
        yield from _lines("capacity", ciflow.hosting_capacity("case9"))
        nomogram = ciflow.trace_nomogram("case9", {"load_p": {5: 1}}, {"gen_p": {1: 1}})
        yield from _lines("nomogram", nomogram.points[:0])
        yield f"outages.labels: {ciflow.solve_contingencies(net).labels}"
