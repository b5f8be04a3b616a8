"""run_timeseries leaves the same behind as a batch, as a loop, and with "nr"."""

import copy
import functools
import inspect
import subprocess
import sys
import types

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl
from pandapower.control.basic_controller import BasicCtrl
from pandapower.timeseries import DFData, OutputWriter, output_writer, run_time_series

import ciflow
from ciflow.adapters.pandapower import hook, runpp
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.studies.study import Study
from tests import built_in
from tests.dc_nets import dc_net, link, with_weather
from tests.full_nets import MODEL_OPTIONS, SOLVE_OPTIONS, full_net, options_of
from tests.grids import seeds
from tests.nets import random_net, ring
from tests.phase_nets import phase_net
from tests.scripts import (
    IS_OLD,
    Follower,
    Script,
    assert_same_net,
    assert_same_output,
    random_script,
    run,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::RuntimeWarning", "ignore::FutureWarning"
)
KINDS = "default", "any", "movers", "ders", "own"
VOLTAGES = [("res_bus", "vm_pu"), ("res_ext_grid", "p_mw")]
FACTORS = [0.5, 1.0, 1.6, 0.2, 1.9, 0.7, 1.1]


def daily(net=None, logs=VOLTAGES, factors=FACTORS, **options):
    net = ring() if net is None else net
    frame = pd.DataFrame(np.outer(factors, net.load.p_mw), columns=net.load.index)
    ConstControl(net, "load", "p_mw", net.load.index, net.load.index, DFData(frame))
    return Script(net, range(len(factors)), logs, options)


def assert_is_the_loop(script, way="as a batch", **options):
    ours, loop = run(script, **options), run(script, batch=False)
    assert_same_output(ours, loop)
    assert_same_net(ours, loop)
    (line,) = ours.lines or [way]  # An error in the first step comes before the choice.
    assert way in line
    return ours


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seeds)
def test_random_time_series_log_what_nr_does(kind, seed):
    net = random_net(seed)
    net.load[[name for name in net.load if name.startswith("const_")]] = 0.0
    net.dcline = net.dcline.iloc[:0]  # With one, "nr" changes net.gen, and cannot recycle.
    # For its default writer, "nr" takes no notice if a step after the first fails. In
    # pandapower 3.4 it does not recover from that one either.
    may_fail = range(0 if IS_OLD else 1) if kind == "default" else None
    script = random_script(net, seed, 7, kind, may_fail)
    ours = assert_is_the_loop(script, "Follower" if kind == "own" else "as a batch")
    theirs = run(script, algorithm="nr", lightsim2grid=False, numba=False, init="dc")
    assert_same_output(ours, theirs)
    # For its default writer, "nr" leaves the voltages of the first step, and no flows.
    assert_same_net(ours, theirs, with_results=kind != "default")


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=pytest.mark.slow if k in ("ders", "own") else ()) for k in KINDS]
)
@settings(max_examples=6)
@given(seeds, options_of(MODEL_OPTIONS, SOLVE_OPTIONS), st.sampled_from(["ci_nr", "rect_nr"]))
def test_random_series_with_any_option_match_the_loop(kind, seed, options, algorithm):
    net = random_net(seed) if kind in ("movers", "ders") else full_net(seed)
    net.tcsc["controllable"] = False  # Its target can have two solutions.
    script = random_script(net, seed, 20, kind)
    pp.set_user_pf_options(net, algorithm=algorithm, **options)
    script.options["algorithm"] = "nr"  # runpp takes that for "not given".
    is_shared = kind in ("movers", "ders") and options.get("distributed_slack")
    way = "Follower" if kind == "own" else "distributed slack" if is_shared else "as a batch"
    sources = (getattr(each, "data_source", None) for each in net.controller.object)
    if kind == "any" and any(isinstance(each.df.iloc[0, 0], str) for each in sources if each):
        way = "not of plain numbers"  # As a profile of tap_side is.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Study, "chunk_rows", lambda *_: 11)
        assert_is_the_loop(script, way, workers=1 + seed % 2)


@pytest.mark.parametrize("heated", [False, True])
def test_a_batch_with_converters_or_tdpf_matches_the_loop(heated):
    net = with_weather(dc_net(3), 3) if heated else dc_net(3)
    script = random_script(net, 3, 8, "any")
    script.options["tdpf"] = heated
    assert assert_is_the_loop(script).is_batch


def tapped():
    net = built_in.create_cigre_network_mv()
    taps = {"tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": 0, "tap_step_percent": 1.5}
    net.trafo = net.trafo.assign(**taps, tap_side=["hv", "lv"], tap_changer_type="Ratio")
    return net


def test_a_batch_leaves_only_three_steps_to_the_loop(monkeypatch):
    script = daily(tapped(), [("trafo", "tap_pos")], np.tile(FACTORS, 5))
    DiscreteTapControl(script.net, [0, 1], 1.0, 1.02)
    taps = assert_is_the_loop(script).writer.output["trafo.tap_pos"]
    assert (taps.diff().abs().sum() > 1).all()
    steps = _steps_of_the_loop(monkeypatch)
    run(script)
    assert steps == [0, 1, 34]


def _give_failed_rows(monkeypatch, share):
    shares = property(lambda result: np.where(result.converged, 1.0, share))
    monkeypatch.setattr(BatchResult, "solved_share", shares)


def _steps_of_the_loop(monkeypatch):
    steps, own = [], run_time_series.run_time_step
    monkeypatch.setattr(
        run_time_series, "run_time_step", lambda *a, **k: steps.append(a[1]) or own(*a, **k)
    )
    return steps


@pytest.mark.parametrize(
    ("labels", "logs"),
    [
        (range(8), [("res_bus", "vm_pu"), ("res_line", "i_ka")]),
        (range(3, 11), [*VOLTAGES, ("res_line", "i_ka", None, np.max, "most")]),
        (pd.date_range("2030-01-01", periods=8, freq="h"), [*VOLTAGES, ("load", "p_mw")]),
    ],
)
def test_a_collapsed_step_is_flagged_and_logged_as_in_the_loop(labels, logs, monkeypatch, caplog):
    script = daily(None, logs, [1, 0.5, 90, 80, np.nan, 1.2, 70, 1], continue_on_divergence=True)
    script.net.controller.object[0].data_source.df.index = script.steps = list(labels)
    _give_failed_rows(monkeypatch, 0.5)
    monkeypatch.setattr(runpp, "diagnose", lambda *_: pytest.fail("it was diagnosed"))
    steps = _steps_of_the_loop(monkeypatch)
    assert_is_the_loop(script)
    assert steps == [labels[0], labels[1], labels[4], labels[7], *labels]
    errors = [record.getMessage() for record in caplog.records if record.levelname == "ERROR"]
    assert errors == [f"CalculationNotConverged at time step {labels[k]}" for k in (2, 3, 4, 6)] * 2


@pytest.mark.parametrize("cause", ["no collapse", "raises", "tap"])
def test_pandapower_runs_a_failed_step_that_the_batch_cannot_stand_in_for(cause, monkeypatch):
    script = daily(tapped(), factors=[1, 0.9, 90, 1, 1], continue_on_divergence=cause != "raises")
    if cause == "tap":
        ContinuousTapControl(script.net, 0, 1.0)
    _give_failed_rows(monkeypatch, np.nan if cause == "no collapse" else 0.5)
    steps = _steps_of_the_loop(monkeypatch)
    assert bool(run(script).error) == (cause == "raises")
    assert steps[:3] == [0, 1, 2]


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_tap_that_hunts_fails_its_step_as_in_the_loop(goes_on):
    script = daily(tapped(), [("trafo", "tap_pos")], [0.5, 0.5, 0.5, 0.9, 0.5, 0.5])
    script.options = {"continue_on_divergence": goes_on, "max_iter": 4}
    vm_pu = run(daily(tapped(), factors=[0.5])).net.res_bus.vm_pu[1]
    DiscreteTapControl(script.net, 0, vm_pu - 1e-3, vm_pu + 1e-3)
    ours = assert_is_the_loop(script)
    assert ours.writer.output["Parameters"].controller_unstable[3] if goes_on else ours.error


@pytest.mark.parametrize("parallel", [False, True])
def test_a_continuous_tap_ends_within_its_tolerance_or_at_its_limit(parallel):
    net = tapped()
    if parallel:
        net.trafo.loc[1, ["lv_bus", "tap_side"]] = 1, "hv"
    net.trafo["tap_min"] = lowest = -2.4 if parallel else -3
    script = daily(net, [("res_bus", "vm_pu"), ("trafo", "tap_pos")], [*FACTORS, 0.3])
    ContinuousTapControl(net, [0, 1], 1.05, tol=1e-4)
    ours, loop = run(script), run(script, batch=False)
    assert ours.is_batch
    vm, taps = (ours.writer.output[name] for name in ("res_bus.vm_pu", "trafo.tap_pos"))
    at_limit = taps[0] == lowest
    assert 0 < at_limit.sum() < len(taps)
    assert (abs(1 - 1.05 / vm[1][~at_limit]) < 1e-4).all()
    np.testing.assert_allclose(vm, loop.writer.output["res_bus.vm_pu"], atol=3e-4)
    for step in (2, 3):  # The taps that are logged give the voltages that are.
        net.load["p_mw"] = net.controller.object[0].data_source.df.loc[step]
        net.trafo["tap_pos"] = taps.loc[step]
        pp.runpp(net, numba=False)
        np.testing.assert_allclose(net.res_bus.vm_pu, vm.loc[step], atol=1e-7)


def test_a_tap_changer_starts_each_step_from_the_nets_tap():
    controls = [ciflow.TapChanger(0, vm_pu=1.0, discrete=True, deadband=0.02)]
    assert_is_the_loop(daily(tapped(), controls=controls))


def test_a_three_phase_batch_matches_the_loop():
    net = phase_net(4)
    logs = [("res_bus_3ph", "vm_b_pu"), ("res_line_3ph", "loading_percent")]
    script, loads = daily(net, logs, run=pp.runpp_3ph), net.asymmetric_load
    frame = pd.DataFrame(np.outer(FACTORS[::-1], loads.p_b_mw), columns=loads.index)
    ConstControl(net, "asymmetric_load", "p_b_mw", loads.index, loads.index, DFData(frame))
    ours = run(script)
    assert ours.is_batch
    assert ours.writer.output["res_bus_3ph.vm_b_pu"].nunique().max() == 7
    assert_same_output(ours, run(script, batch=False))


@pytest.mark.parametrize("logs", [[("res_bus", "vm_pu"), ("res_line", "i_ka")], VOLTAGES])
@pytest.mark.parametrize("suffix", [".csv", ".json", ".p"])
def test_the_writers_files_match_those_of_nr(tmp_path, logs, suffix):
    read = {".csv": lambda p: pd.read_csv(p, sep=";"), ".json": pd.read_json, ".p": pd.read_pickle}
    for name in ("ci_nr", "nr"):
        options = {"output_path": str(tmp_path / name), "output_file_type": suffix}
        run(daily(logs=logs, factors=FACTORS[:4]), options, algorithm=name)
    ours, theirs = (sorted((tmp_path / name).glob("*/*")) for name in ("ci_nr", "nr"))
    assert [path.parts[-2:] for path in ours] == [path.parts[-2:] for path in theirs] != []
    for own, other in zip(ours, theirs, strict=True):
        pd.testing.assert_frame_equal(read[suffix](own), read[suffix](other), atol=1e-6)


def test_write_time_dumps_files_during_a_batch(tmp_path):
    run(daily(), {"output_path": str(tmp_path), "write_time": 0})
    assert len(list(tmp_path.glob("res_bus/vm_pu_*.p"))) > 1


def test_the_progress_bar_counts_every_step(monkeypatch):
    bars, make = [], run_time_series.tqdm.tqdm
    monkeypatch.setattr(run_time_series.tqdm, "tqdm", lambda **k: bars.append(make(**k)) or bars[0])
    _give_failed_rows(monkeypatch, 0.5)
    script = daily(factors=[*FACTORS[:4], 90, 1, 1], continue_on_divergence=True)
    assert run(script, verbose=True).is_batch
    assert bars[0].n == bars[0].total == 7


@pytest.mark.parametrize("batch", [True, False])
@pytest.mark.parametrize("nullable", [True, False])
def test_the_default_writer_needs_nothing_of_pandapowers_solver(monkeypatch, batch, nullable):
    net = ring() if nullable else link()
    if nullable:
        net.load, net.line = net.load.convert_dtypes(), net.line.convert_dtypes()
        net.load["p_mw"] = net.load["p_mw"].astype("Float64")
    monkeypatch.setattr(output_writer, "_pd2ppc", None)
    monkeypatch.setattr(output_writer, "v_to_i_s", None)
    logs = [("res_bus", "vm_pu"), ("res_line", "loading_percent"), ("res_line", "i_ka")]
    ours = run(daily(net, logs, [0.5, 0.8, 1.0, 0.9]), batch=batch)
    pp.runpp(net, algorithm="ci_nr")
    assert ours.is_batch == batch
    for table, column in logs:
        got = ours.writer.output[f"{table}.{column}"].loc[2]
        np.testing.assert_allclose(got, net[table][column], atol=1e-6)


class Doubling(DFData):
    def get_time_step_value(self, time_step, profile_name, scale_factor=1.0):
        return 2 * super().get_time_step_value(time_step, profile_name, scale_factor)


class Late(ConstControl):
    def time_step(self, net, time):
        super().time_step(net, max(time - 1, 0))


class Meddler(Follower):
    """It changes a ConstControl, its frame and its list of names, as the steps go by."""

    def finalize_step(self, net, time):
        first = net.controller.object[0]
        if time == 1:
            first.scale_factor = 0.5
        if time == 2:
            first.data_source.df.iloc[4] *= 0.1
        if time == 3:
            first.profile_name = list(first.profile_name)
        if time == 4:
            first.profile_name.reverse()

    def control_step(self, net):
        self.has_acted = True


def _with_own_source(script):
    script.net.controller.object[0].data_source.__class__ = Doubling


def _with_subclass(script):
    script.net.controller.object[0].__class__ = Late


def _with_meddler(script):
    script.net.controller.object[0].data_source.df.iloc[:, 0] *= 2
    Meddler(script.net)


def _with_missing_row(script):
    script.logs = [*VOLTAGES, ("res_line", "i_ka", [0, 99], None, None)]


def _with_a_step_twice(script):
    script.steps = [0, 1, 2, 1, 3, 4]


@pytest.mark.parametrize(
    ("change", "way"),
    [
        (_with_own_source, "controller 0 (ConstControl) has a data source of its own (Doubling)"),
        (_with_subclass, "controller 0 (Late) runs code"),
        (_with_meddler, "controller 1 (Meddler) runs code"),
        (_with_missing_row, "res_line.i_ka"),
        (_with_a_step_twice, "twice"),
        (lambda script: script.options.update(max_iteration=4), "max_iteration"),
        (lambda script: script.options.update(run=lambda n, **k: pp.runpp(n, **k)), "run is"),
    ],
)
def test_what_a_batch_cannot_know_goes_step_by_step_and_is_named(change, way):
    script = daily()
    change(script)
    assert_is_the_loop(script, way)


def test_a_progress_function_sees_each_step_after_the_last_ones_results():
    seen = []

    def note(i, step, steps, ts_variables, **_):
        seen.append((i, step))

    assert_is_the_loop(daily(progress_function=note), "progress_function")
    assert seen == [(k, k) for k in range(7)] * 2


def test_an_eval_function_that_reads_the_net_sees_each_step():
    net = daily().net
    writer = OutputWriter(net, log_variables=[])
    writer.log_variable("res_bus", "vm_pu", eval_function=lambda _: net.load.p_mw[0], eval_name="p")
    run_time_series.run_timeseries(net, range(7), verbose=False, algorithm="ci_nr")
    np.testing.assert_allclose(writer.output["res_bus.vm_pu"]["p"], 10 * np.array(FACTORS))


def _fails_when_high(values):
    return 1 / int(values[0] < 60)


def test_an_eval_functions_error_is_logged_as_in_the_loop(caplog):
    caplog.set_level("INFO", "pandapower")
    script = daily(logs=[*VOLTAGES, ("res_ext_grid", "p_mw", None, _fails_when_high, "own")])
    own = assert_is_the_loop(script, "eval_function").writer.np_results["own"]
    assert 0 < (failures := np.count_nonzero(own == 0)) < 7
    assert caplog.text.count("division by zero") == 2 * failures


@pytest.mark.parametrize("names", ["a", ["a"]])
def test_a_profile_frame_may_have_text_columns_and_timestamps(names):
    net, index = ring(), pd.date_range("2030-01-01", periods=7, freq="h")
    frame = pd.DataFrame({"note": "x", "a": np.float32(FACTORS) * 9}, index)
    ConstControl(net, "load", "p_mw", [0, 1] if names == "a" else [0], names, DFData(frame), 1.1)
    assert_is_the_loop(Script(net, list(index), VOLTAGES, {}))


def test_a_step_missing_from_a_profile_raises_at_that_step():
    script = daily()
    script.steps = range(9)
    with pytest.raises(KeyError, match="7"):
        run(script)


def test_a_pandapower_that_lacks_a_name_gets_its_own_loop(monkeypatch):
    wanted = run(daily())
    monkeypatch.setitem(hook._NEEDED, "pandapower.timeseries.run_time_series", ("not_there",))
    ours = run(daily())
    assert not ours.lines
    assert_same_output(ours, wanted)


def test_a_net_can_be_saved_and_run_again_after_a_batch():
    first = run(daily())
    again = Script(
        pp.from_json_string(pp.to_json(copy.deepcopy(first.net))), range(7), VOLTAGES, {}
    )
    assert_same_output(run(again), first)


@pytest.mark.slow
def test_the_loops_are_hooked_in_either_order_of_imports():
    code = """
import logging, pandapower.networks as pn
from pandapower.timeseries import OutputWriter, run_timeseries
from pandapower.contingency import run_contingency
import ciflow
logging.basicConfig(level="INFO")
OutputWriter(net := pn.case9())
run_timeseries(net, range(5), algorithm="ci_nr")
run_contingency(net, {"line": {"index": [1, 2, 4]}}, algorithm="ci_nr")
"""
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert done.stderr.count("as a batch") == 2


def assert_is_nr(script, way="as a batch"):
    ours, theirs = run(script), run(script, algorithm="nr", numba=False, recycle=False)
    assert_same_output(ours, theirs)
    (line,) = ours.lines
    assert way in line
    return ours, theirs


def test_continuous_taps_on_two_levels_act_one_after_the_other():
    net = pp.create_empty_network()
    ehv, hv, mv = (pp.create_bus(net, kv) for kv in (380, 110, 20))
    pp.create_ext_grid(net, ehv)
    pp.create_transformer(net, ehv, hv, "160 MVA 380/110 kV")
    pp.create_transformer(net, hv, mv, "40 MVA 110/20 kV")
    pp.create_load(net, mv, 20, 5)
    ConstControl(net, "ext_grid", "vm_pu", 0, 0, DFData(pd.DataFrame([1, 1, 0.97, 1.04, 1])))
    ContinuousTapControl(net, 1, 1.0, level=0)
    ContinuousTapControl(net, 0, 1.0, level=1)
    assert_is_nr(Script(net, range(5), VOLTAGES, {}), "several levels")


def test_a_method_replaced_on_a_base_class_is_called_at_each_step(monkeypatch):
    @functools.wraps(BasicCtrl.finalize_step)
    def grow(self, net, time):
        net.load["q_mvar"] *= 1.2

    monkeypatch.setattr(BasicCtrl, "finalize_step", grow)
    assert_is_nr(daily(), "runs code")


def test_an_eval_function_that_holds_a_view_of_a_column_sees_each_step():
    net = daily().net
    writer, load = OutputWriter(net, log_variables=[]), net.load.p_mw.values
    writer.log_variable("res_bus", "vm_pu", eval_function=lambda _: load[0], eval_name="p")
    run_time_series.run_timeseries(net, range(7), verbose=False, algorithm="ci_nr")
    np.testing.assert_allclose(writer.output["res_bus.vm_pu"]["p"], 10 * np.array(FACTORS))


def test_a_reduction_with_bound_numbers_is_in_the_batch():
    assert_is_nr(daily(logs=[(*VOLTAGES[0], None, functools.partial(np.quantile, q=0.3), "low")]))


@pytest.mark.parametrize("column", ["p_mw", "q_mvar"])
def test_a_scale_factor_that_is_a_view_of_a_written_column_follows_it(column, caplog):
    caplog.set_level("INFO", "ciflow")
    found = []
    for algorithm in ("ci_nr", "nr"):
        net, shape = ring(), DFData(pd.DataFrame([0.9] * 6))
        ConstControl(net, "load", "p_mw", net.load.index, 0, shape, net.load.p_mw.values)
        ConstControl(net, "load", column, net.load.index, 0, shape, net.load.p_mw.values, order=1)
        writer = OutputWriter(net, log_variables=[("res_load", column)])
        run_time_series.run_timeseries(
            net, range(6), False, False, algorithm=algorithm, numba=False
        )
        found.append(writer.output[f"res_load.{column}"])
    pd.testing.assert_frame_equal(*found)
    assert "is a view" in caplog.text


@pytest.mark.parametrize("second", [1.0, 90])
@pytest.mark.parametrize("tap", [None, DiscreteTapControl, ContinuousTapControl])
def test_no_batch_is_taken_that_differs_from_one_more_step_of_the_loop(tap, second, monkeypatch):
    own = run_time_series.control_time_step

    def with_rising_voltage(order, step):
        own(order, step)
        order[0][0][1].ext_grid["vm_pu"] = 1 + 0.02 * step

    monkeypatch.setattr(run_time_series, "control_time_step", with_rising_voltage)
    script = daily(tapped(), factors=[1, second, 0.8, 0.9, 1], continue_on_divergence=True)
    script.options["recycle"] = False
    if tap:
        tap(script.net, 0, *((1.0, 1.03) if tap is DiscreteTapControl else (1.0,)))
    assert_is_nr(script, "gives another res_bus.vm_pu")


def test_a_column_of_integers_ends_with_the_dtype_that_nr_leaves():
    net = ring()
    net.load["p_mw"] = 9
    ConstControl(net, "load", "p_mw", 0, 0, DFData(pd.DataFrame([0, 1, 4.5, 7.25, 0])))
    ours, theirs = assert_is_nr(Script(net, range(5), VOLTAGES, {}))
    pd.testing.assert_frame_equal(ours.net.load, theirs.net.load)


@pytest.mark.parametrize("is_single", [True, False])
@pytest.mark.parametrize("order", [1, -1])
def test_a_series_as_scale_factor_goes_by_its_labels(is_single, order):
    net = ring()
    ids, ratings = net.load.index, net.load.p_mw[::order].copy()
    frame = pd.DataFrame(np.outer(FACTORS, np.linspace(0.5, 1, len(ids))), columns=ids)
    ConstControl(net, "load", "p_mw", ids, ids[0] if is_single else ids, DFData(frame), ratings)
    way = "as a batch" if is_single or order == 1 else "whose index"
    assert_is_nr(Script(net, range(7), VOLTAGES, {}), way)


HOURS = pd.date_range("2030-01-01", periods=7, freq="h")


@pytest.mark.parametrize(
    ("index", "steps"),
    [
        (HOURS, HOURS),
        (HOURS, HOURS.to_numpy()),
        (HOURS, HOURS.to_numpy("datetime64[s]")),
        (HOURS, HOURS.to_pydatetime()),
        (HOURS, list(HOURS.astype(str))),
        (HOURS.tz_localize("UTC"), HOURS.tz_localize("UTC").tz_convert("CET")),
        (HOURS.to_period(), HOURS.to_period()),
        (HOURS - HOURS[0], (HOURS - HOURS[0]).to_numpy()),
        (range(7), np.arange(7.0)),
        (range(7), pd.array(range(7), "Int64")),
    ],
)
def test_steps_of_any_type_of_date_or_array_are_a_batch(index, steps):
    script = daily()
    script.net.controller.object[0].data_source.df.index, script.steps = index, steps
    assert_is_nr(script)


@pytest.mark.parametrize("has_results", [False, True])
def test_a_three_phase_series_with_the_writers_default_variables_is_a_batch(has_results):
    net = phase_net(4)
    if has_results:
        pp.runpp(net, numba=False)
    logs = [("res_bus", "vm_pu"), ("res_line", "loading_percent"), ("res_bus_3ph", "vm_a_pu")]
    script = daily(net, logs, FACTORS[:4], run=pp.runpp_3ph)
    ours = run(script)
    assert ours.is_batch
    assert_same_output(ours, run(script, batch=False))


def test_a_hooked_function_keeps_its_whole_signature():
    module = types.ModuleType("later_release")
    exec("def run(net, cases=1, *, strict: bool = False, **more): return strict", vars(module))
    before = inspect.getfullargspec(module.run)
    hook._take_over("run", hook._run_contingency, module)
    assert inspect.getfullargspec(module.run) == before
    assert (module.run(None), module.run(None, strict=True)) == (False, True)
