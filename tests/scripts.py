"""Random scripts for pandapower's run_timeseries, and what each leaves behind."""

import copy
import logging
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.control.basic_controller import Controller
from pandapower.control.controller.shunt_control import DiscreteShuntController
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import ciflow
from tests.nets import assert_same_results
from tests.profiles import assert_close, random_profiles

IS_OLD = pp.__version__.startswith("3.4")
RESULTS = {
    "res_bus": "vm_pu va_degree p_mw",
    "res_line": "loading_percent i_ka pl_mw",
    "res_trafo": "loading_percent p_hv_mw",
    "res_trafo3w": "loading_percent",
    "res_load": "p_mw",
    "res_gen": "q_mvar",
    "res_shunt": "q_mvar",
}
GIVEN = ("trafo", "tap_pos"), ("trafo3w", "tap_pos"), ("shunt", "step"), ("load", "p_mw")
LEFT_FOR_THE_END = {
    "res_bus": "vm_pu va_degree",
    "res_line": "loading_percent i_ka i_to_ka",
    "res_trafo": "loading_percent i_ka i_hv_ka",
    "res_trafo3w": "loading_percent i_m",
}


class Follower(Controller):
    """A user's own: it notes each call, and acts on a result."""

    def __init__(self, net, **keywords):
        super().__init__(net, **keywords)
        self.calls, self.has_acted = [], False

    def time_step(self, net, time):
        self.calls.append(("time_step", time, round(net.load.p_mw.sum(), 6)))
        self.has_acted = False

    def is_converged(self, net):
        self.calls.append(("is_converged", round(net.res_bus.vm_pu.min(), 4)))
        return self.has_acted

    def control_step(self, net):
        net.sgen.loc[net.sgen.index[0], "q_mvar"] = np.round(1 - net.res_bus.vm_pu.min(), 2)
        self.has_acted = True

    def finalize_step(self, net, time):
        self.calls.append(("finalize_step", time))


der = import_module("pandapower.control.controller.DERController")


def feed(net, profiles, rng):
    """In each of the ways that users make their ConstControls."""
    for (table, column), frame in profiles.items():
        source, style = DFData(frame.add_prefix("of ")), rng.integers(3)
        place = {"level": int(rng.integers(-2, 1)), "order": int(rng.integers(-3, 3))}
        if frame.dtypes.iloc[0].kind == "f" and column.endswith(("_mw", "_mvar")):
            place["scale_factor"] = rng.choice([1.0, 0.9])
            if rng.random() < 0.3:  # One profile for all, before or after the others.
                name, other = source.df.columns[0], int(rng.choice([-9, 9]))
                ConstControl(
                    net,
                    table,
                    column,
                    frame.columns,
                    name,
                    source,
                    level=place["level"],
                    order=other,
                )
        groups = [list(frame.columns)] if style else list(frame.columns)
        for ids in groups:
            names = [f"of {id_}" for id_ in ids] if style else f"of {ids}"
            ConstControl(net, table, column, ids, names, source, **place)


def add_movers(net, rng):
    def place():
        return {"level": int(rng.integers(2)), "order": 10 + len(net.controller)}

    def band():
        middle = rng.uniform(0.98, 1.03)
        return middle - 0.012, middle + 0.012

    trafos = net.trafo.index[net.trafo.tap_side.notna()]
    DiscreteTapControl(net, trafos if rng.random() < 0.5 else int(trafos[0]), *band(), **place())
    if rng.random() < 0.5:
        DiscreteTapControl(net, 0, *band(), side="lv", element="trafo3w", **place())
    if rng.random() < 0.6:
        aim, tolerance, resets = (
            rng.uniform(1.0, 1.03),
            rng.uniform(0.001, 0.004),
            rng.random() < 0.3,
        )
        DiscreteShuntController(net, 0, aim, tol=tolerance, reset_at_init=resets, **place())


def add_ders(net, rng, steps):
    net.sgen["sn_mva"] = 1.1 * net.sgen.p_mw.abs() + 0.1
    models = [
        der.QModelQVCurve({"vm_points_pu": (0.95, 1.0, 1.05), "q_points_pu": (0.4, 0, -0.4)}),
        der.QModelCosphiPCurve({"p_points_pu": (0, 0.5, 1), "cosphi_points": (1, 1, -0.9)}),
        der.QModelCosphiVCurve({"vm_points_pu": (0.96, 1.04), "cosphi_points": (0.9, -0.9)}),
        der.QModelCosphiPQ(-0.95),
        der.QModelConstQ(0.45),
        None,
    ]
    areas = [None, None, der.PQVArea4120V2(), der.PQAreaSTATCOM(-0.1, 0.2)]
    supplied = net.sgen.index[np.isfinite(ciflow.solve(net).bus.vm_pu[net.sgen.bus].to_numpy())]
    for ids in filter(len, np.array_split(supplied, rng.integers(1, 3))):
        options = {"level": int(rng.integers(2)), "order": 10 + len(net.controller)}
        if rng.random() < 0.5:
            frame = pd.DataFrame(rng.uniform(0, 1, (len(steps), len(ids))), steps, ids)
            options |= {"data_source": DFData(frame), "p_profile": list(ids), "ts_absolute": False}
        if rng.random() < 0.5:
            most = 0.9 * net.sgen.sn_mva[ids].to_numpy()
            options |= {"saturate_sn_mva": most, "q_prio": bool(rng.integers(2))}
        model, area = models[rng.integers(len(models))], areas[rng.integers(len(areas))]
        der.DERController(net, ids, q_model=model, pqv_area=area, max_q_error=1e-4, **options)


def random_logs(net, rng, by_default_writer):
    tables = LEFT_FOR_THE_END if by_default_writer else RESULTS
    logs = [
        (table, str(rng.choice(names.split())))
        for table, names in tables.items()
        if len(net[table[4:]]) and (table == "res_bus" or rng.random() < 0.7)
    ]
    if not by_default_writer:
        logs += [key for key in GIVEN if len(net[key[0]])]
        logs.append(("res_line", "p_to_mw", list(rng.permutation(net.line.index)[:3]), None, None))
        logs.append(("res_line", "q_to_mvar", None, np.nanstd, "spread"))
        logs.append(("res_line", "q_to_mvar", list(net.line.index[:2]), np.sum, "sum"))
    return logs


@dataclass
class Script:
    net: Any
    steps: Any
    logs: list
    options: dict


def random_script(net, seed, count, kind, may_fail=None):
    """`kind` is "default" for the default writer's path, "any", "movers", "ders" or "own"."""
    rng, first = np.random.default_rng(seed), 5
    profiles = random_profiles(net, rng, count, others=2 * (kind == "any"))
    if kind == "default":
        recycled = "load", "sgen", "storage", "gen", "ext_grid"
        profiles = {key: frame for key, frame in profiles.items() if key[0] in recycled}
    factors = rng.uniform(0.2, 2.5 if kind == "movers" else 1.2, count)
    may_fail = range(1, count - 1) if may_fail is None else may_fail
    if rng.random() < 0.5 and may_fail:
        factors[rng.choice(may_fail)] = 1e4
    profiles["load", "p_mw"] = pd.DataFrame(
        np.outer(factors, net.load.p_mw), columns=net.load.index
    )
    feed(net, {key: frame.set_axis(frame.index + first) for key, frame in profiles.items()}, rng)
    if kind == "movers" or (kind == "ders" and rng.random() < 0.4):
        add_movers(net, rng)
    if kind == "ders":
        add_ders(net, rng, range(first, first + count))
    if kind == "own":
        Follower(net, level=int(rng.integers(-2, 2)), order=20)
    every = range(first, first + count)
    steps = [
        every,
        tuple(every) if IS_OLD else (first, every[-1]),
        [every[0], *rng.permutation(every[1:-1]).tolist(), every[-1]],
    ]
    # What "nr" recycles misses the changes of lines, and of the start of a failed step.
    options = {} if kind == "default" else {"recycle": False}
    options["continue_on_divergence"] = bool(rng.random() < 0.8)
    return Script(net, steps[rng.integers(3)], random_logs(net, rng, kind == "default"), options)


@contextmanager
def log_lines():
    lines, handler, logger = [], logging.Handler(), logging.getLogger("ciflow")
    handler.emit = lambda record: lines.append(record.getMessage())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield lines
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)


@dataclass
class Outcome:
    net: Any
    writer: Any
    error: Any
    lines: list

    @property
    def is_batch(self):
        return any("as a batch" in line for line in self.lines)


def run(script, writer_options=None, **options):
    net, error = copy.deepcopy(script.net), None
    writer = OutputWriter(net, log_variables=list(script.logs), **(writer_options or {}))
    options = {"algorithm": "ci_nr", "verbose": False} | script.options | options
    with log_lines() as lines:
        try:
            run_timeseries(net, script.steps, **options)
        except (pp.LoadflowNotConverged, pp.auxiliary.ControllerNotConverged) as raised:
            error = type(raised)
    return Outcome(net, writer, error, lines)


def assert_same_output(ours, theirs):
    assert ours.error is theirs.error
    assert list(ours.writer.output) == list(theirs.writer.output)
    assert ours.writer.time_step == theirs.writer.time_step
    pd.testing.assert_frame_equal(*(each.writer.output["Parameters"] for each in (ours, theirs)))
    for name, wanted in list(theirs.writer.output.items())[1:]:
        got = ours.writer.output[name]
        assert got.index.equals(wanted.index), name
        assert got.columns.equals(wanted.columns), name
        column = name.partition(".")[2] + "_degree" * name.endswith(".va")
        assert_close(got.to_numpy(), wanted.to_numpy(), column, name)
    assert list(ours.writer.np_results) == list(theirs.writer.np_results)
    if ours.error:
        for name, wanted in theirs.writer.np_results.items():
            np.testing.assert_array_equal(ours.writer.np_results[name].any(1), wanted.any(1))
    assert not any(map(callable, vars(ours.writer).values()))


def assert_same_net(ours, theirs, with_results=True):
    ours, theirs = ours.net, theirs.net
    for name, table in theirs.items():
        is_given = isinstance(table, pd.DataFrame) and not name.startswith(("_", "res_"))
        if is_given and len(table) and "object" not in table:
            pd.testing.assert_frame_equal(ours[name], table, obj=name)
    for own, other in zip(ours.controller.object, theirs.controller.object, strict=True):
        for name in {"values", "applied", "step", "tap_pos", "calls"} & vars(other).keys():
            np.testing.assert_equal(getattr(own, name), getattr(other, name))
    assert ours.converged == theirs.converged
    if with_results and theirs.converged:
        assert_same_results(ours, theirs)
