"""A keyword means the same in every function, and the manual's table says who takes which."""

import copy
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import ciflow
from ciflow.adapters.api.keywords import keywords_of
from ciflow.adapters.cli.app import app
from tests import built_in
from tests.grids import case

ROOT = Path(__file__).parents[3]
CALLS = {
    name: getattr(ciflow, name)
    for name in ciflow.__all__
    if name[0].islower() and name not in ("newtonpf", "runpf", "read_case")
} | {
    "Solver": ciflow.Solver.__init__,
    "Solver.solve": ciflow.Solver.solve,
    "BusImpedance": ciflow.BusImpedance.__init__,
}
COMMANDS = {
    "solve": "solve",
    "series": "solve_series",
    "contingencies": "check_security",
    "pv-curve": "trace_pv_curve",
    "hosting-capacity": "hosting_capacity",
    "nomogram": "trace_nomogram",
}
FLAGS = (
    *("tolerance", "q_limits", "release_q_limits", "distributed_slack", "new_slack", "outage"),
    *("ratings", "margin_percent", "margin_pu", "workers", "dclines", "file_controls"),
)


def test_the_manuals_table_of_keywords_is_true():
    page = (ROOT / "docs" / "keywords.md").read_text(encoding="utf-8")
    head, _, *rows = (line.split("|")[1:-1] for line in page.splitlines() if line[:1] == "|")
    listed = []
    for functions, *marks in rows:
        for name in re.findall(r"`(\S+)`", functions):
            listed.append(name)
            for keywords, mark in zip(head[1:], marks, strict=True):
                for keyword in re.findall(r"`(\S+)`", keywords):
                    assert (keyword in keywords_of(CALLS[name])) == ("✓" in mark), (name, keyword)
    assert sorted(listed) == sorted(CALLS)


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_has_a_flag_for_each_keyword_of_its_function(command):
    flags = {x for p in typer.main.get_command(app).commands[command].params for x in p.opts}
    for keyword in set(FLAGS) & set(keywords_of(CALLS[COMMANDS[command]])):
        assert f"--{keyword.replace('_', '-')}" in flags


@pytest.mark.parametrize("name", CALLS)
def test_an_unknown_keyword_is_refused_before_the_source_is_read(name):
    call = ciflow.Solver("case9").solve if name == "Solver.solve" else getattr(ciflow, name)
    known = keywords_of(CALLS[name])[-1]
    with pytest.raises(TypeError, match=rf"{name}\(\).*'{known}x'; did you mean '{known}'"):
        call(*["no such file"] * (name != "Solver.solve"), **{f"{known}x": 1})


def test_the_hint_knows_pandapowers_word():
    with pytest.raises(TypeError, match="did you mean 'q_limits'"):
        ciflow.check_security("case9", enforce_q_lims=True)


def test_a_dict_by_table_takes_out_that_tables_elements():
    def labels(outages):
        return ciflow.solve_contingencies(net, outages=outages).labels

    net = built_in.case14()
    wanted = ciflow.solve(net, outage=("trafo", 0)).voltage
    for name in ("outages", "branches"):
        study = ciflow.solve_contingencies(net, **{name: {"trafo": [0]}})
        np.testing.assert_allclose(study.voltage[0], wanted, atol=1e-7)
    by_index = {"line": {"index": [1, 2]}, "trafo": {"index": net.trafo.index[:1]}}
    assert labels(by_index) == ["line 1", "line 2", "trafo 0"]
    with pytest.warns(ciflow.CaseWarning, match="'trafo' takes its 2 elements out together"):
        assert labels({"trafo": [0, 1]}) == ["trafo"]
    with pytest.raises(ciflow.CaseError, match="an outage is an element such as"):
        labels([{"trafo": [0]}])


@pytest.mark.parametrize("shared", [False, True])
def test_a_pv_curve_with_an_outage_is_that_of_the_case_without_the_branch(shared):
    without = copy.deepcopy(data := case("case30"))
    without["branch"][4, 10] = 0
    curve = ciflow.trace_pv_curve(data, outage=4, distributed_slack=shared)
    wanted = ciflow.trace_pv_curve(without, distributed_slack=shared)
    assert curve.max_scale == pytest.approx(wanted.max_scale, rel=1e-6)
    without["bus"][:, 2:4] *= curve.scale[3]
    without["gen"][:, 1] *= curve.scale[3]
    solved = ciflow.solve(without, distributed_slack=shared)
    np.testing.assert_allclose(curve.voltage[3], solved.voltage, atol=1e-6)


def test_a_new_slack_serves_a_pv_curve_and_sensitivities():
    lost = {"outage": 0, "new_slack": True}
    solved = ciflow.solve("case9", **lost)
    np.testing.assert_allclose(ciflow.trace_pv_curve("case9", **lost).voltage[0], solved.voltage)
    more = ciflow.solve("case9", load_p={5: 90.001}, **lost)
    slopes = ciflow.sensitivities("case9", ("gen", "p_mw"), "load_p", columns=[5], **lost)
    np.testing.assert_allclose(slopes[5], (more.gen.p_mw - solved.gen.p_mw) / 0.001, atol=1e-4)
    by_p, _ = ciflow.voltage_sensitivities("case9", [5], **lost)
    np.testing.assert_allclose(by_p[5], (solved.bus.vm_pu - more.bus.vm_pu) / 0.001, atol=1e-7)


def test_a_solve_lists_the_violations_of_its_own_tables():
    data = case("case30")
    data["bus"][:, 12], data["branch"][:, 6] = 0.97, 1.05 * data["branch"][:, 5]
    result = ciflow.solve(data)
    found = result.violations.set_index(["kind", "index"])["value"]
    loading, vm_pu = result.branch.loading_percent, result.bus.vm_pu
    assert found["overload"].to_dict() == pytest.approx(loading[loading > 100].to_dict())
    assert found["undervoltage"].to_dict() == pytest.approx(vm_pu[vm_pu < 0.97].to_dict())
    assert ciflow.solve(data, ratings="B").violations["limit"].max() == pytest.approx(105)
    data["bus"][:, 12] = 1.01
    assert set(ciflow.solve(data, algorithm="dc").violations["kind"]) <= {"overload"}


def test_figures_that_are_equal_but_for_rounding_come_in_the_order_of_their_rows():
    found = ciflow.solve_contingencies("case39").violations
    rows = found["row"][(found["index"] == 36) & (found["kind"] == "overvoltage")]  # A set-point.
    assert len(rows) > 30
    assert rows.is_monotonic_increasing
    report = ciflow.check_security("case39", range(20), load_p=pd.DataFrame({3: [322.0, 300]}))
    assert report.by_element.loc[("bus", 36), ["outage", "step"]].tolist() == ["branch 0", 0]
