"""Seeded faults: each message must name the guilty element or place."""

import pickle
import re

import numpy as np
import pandapower as pp
import pytest
from pypower.api import ppoption

import ciflow
from ciflow.adapters.api.engines import balanced
from ciflow.adapters.matpower.write import write_case
from ciflow.studies.continuation import Continuation
from tests import built_in
from tests.adapters.test_cli import run
from tests.grids import QUIET, case, make_case, scaled
from tests.limit_states import LimitStates, random_grid


def diagnosis_of(data, **options):
    with pytest.raises(ciflow.ConvergenceError) as caught:
        ciflow.solve(data, **options)
    assert str(caught.value) == caught.value.diagnosis.text
    return caught.value.diagnosis


@pytest.mark.parametrize(
    ("table", "place", "value", "named"),
    [
        ("branch", np.s_[6, 2:4], (2.9, 36.3), r"branch 6 \(bus 8 to bus 9\).*in ohms"),
        ("branch", np.s_[183, 8], 100, r"branch 183 \(bus 12 to bus 117\): its ratio is 100"),
        ("branch", np.s_[6, 8], 0.01, r"branch 6 \(bus 8 to bus 9\): its ratio is 0.01"),
        ("branch", np.s_[21, 4], 466, r"branch 21 \(bus 16 to bus 17\): its charging"),
        ("branch", np.s_[3, 2:4], (0, 1e-17), r"branch 3 \(bus 3 to bus 5\).*too small"),
        ("gen", np.s_[4, 5], 345, r"gen 4 \(at bus 10\): its voltage set-point is 345"),
        ("gen", np.s_[4, 5], 0.05, r"gen 4 \(at bus 10\): its voltage set-point"),
        ("gen", np.s_[11, 1], 314000, r"gen 11 \(at bus 26\).*in kW"),
        ("bus", np.s_[43, 2], 160000, r"bus 44: its load.*in kW"),
        ("bus", np.s_[43, 4], 10000, r"bus 44: its shunt"),
    ],
)
def test_suspect_data_is_named(table, place, value, named):
    data = case("case118")
    data[table][place] = value
    diagnosis = diagnosis_of(data)
    assert re.search(named, diagnosis.text), diagnosis.text
    assert (diagnosis.cause, len(diagnosis.elements)) == ("data", 1)


def test_opposed_set_points_across_a_tiny_impedance():
    branches = [(1, 2, 0.01, 0.1), (2, 3, 1e-5, 1e-6), (3, 4, 0.01, 0.1)]
    data = make_case([0, 0, 0, 0.5], [(1, 0, 1.0), (2, 0.2, 1.05), (3, 0.2, 0.98)], branches)
    assert re.search(
        r"branch 1 \(bus 2 to bus 3\): the opposed set-points 1.05 and 0.98",
        diagnosis_of(data).text,
    )


def test_a_winding_of_the_wrong_vector_group():
    net = built_in.create_cigre_network_mv()
    net.switch.closed = True
    net.trafo.loc[1, "shift_degree"] = 180
    net.line.length_km *= 0.1
    with pytest.raises(pp.LoadflowNotConverged, match=r'trafo 1 "Trafo 0-12".*phase shift of 180'):
        pp.runpp(net, algorithm="ci_nr")


def test_a_set_point_in_kv_is_not_blamed_on_the_line_to_its_neighbour():
    data = case("case14")
    data["gen"][1, 5] = 135
    assert diagnosis_of(data).elements == ("gen 1 (at bus 2)",)


def test_two_faults_at_once():
    data = case("case118")
    data["branch"][35, 8], data["gen"][4, 5] = 0.01, 345
    assert sorted(e.split(" (")[0] for e in diagnosis_of(data).elements) == ["branch 35", "gen 4"]


def test_an_overloaded_feeder_among_healthy_ones():
    ends = [(1, 2), (2, 3), (1, 4), (4, 5), (1, 6), (6, 7)]
    data = make_case([0, 0.2, 0.2, 0.2, 3, 0.2, 0.2], [(1, 0, 1)], [(*e, 0, 0.1) for e in ends])
    data["bus_name"] = ["Source", "A1", "A2", "B1", "B2", "C1", "C2"]
    diagnosis = diagnosis_of(data)
    assert (diagnosis.cause, diagnosis.elements) == ("overload", ('bus 5 "B2"', 'bus 4 "B1"'))
    share = int(re.search(r"solves up to (\d+)% of this loading", diagnosis.text)[1])
    ciflow.solve(scaled(data, share / 100))
    diagnosis_of(scaled(data, (share + 1) / 100))


def test_an_overloaded_grid_is_measured():
    assert diagnosis_of(scaled(case("case300"), 2)).max_scale == pytest.approx(
        1.429341 / 2, abs=1e-5
    )
    assert diagnosis_of(scaled(case("case14"), 1000)).max_scale == pytest.approx(
        4.060253e-3, rel=1e-3
    )


def test_a_slight_overload_is_not_blamed_on_an_unusual_branch():
    assert diagnosis_of(scaled(case("case_ACTIVSg200"), 3.9)).cause == "overload"


def test_too_few_iterations_come_with_the_history():
    diagnosis = diagnosis_of("case300", max_iterations=2)
    assert diagnosis.cause == "iterations"
    assert re.search(r"the limit is 2, and it converges in \d\. Largest mismatch", diagnosis.text)
    assert len(diagnosis.mismatch_history) == 3


def test_a_poor_start_is_told_from_a_bad_grid():
    diagnosis = diagnosis_of("case1951rte", start="flat")
    assert diagnosis.cause == "start"
    assert '"flat"' in diagnosis.text


def test_a_slack_that_is_past_its_q_limit_with_no_heir():
    assert re.search(
        "slack at bus 0 is past its Q limit", diagnosis_of("case4gs", q_limits=True).text
    )


def test_a_control_that_asks_too_much():
    ends = (ciflow.Converter(bus, valve_kv=400, commutation_ohm=5) for bus in (14, 2))
    link = ciflow.HvdcLink(*ends, resistance_ohm=5, p_mw=900, inverter_kv=100, current_margin=0)
    diagnosis = diagnosis_of("case14", controls=[ciflow.TapChanger(7, vm_pu=1.05), link])
    assert (diagnosis.cause, diagnosis.elements) == ("controls", ("HvdcLink from bus 14 to bus 2",))


def test_the_diagnosis_is_worked_out_once_and_only_when_read(monkeypatch):
    calls, diagnose = [], balanced.diagnose
    monkeypatch.setattr(balanced, "diagnose", lambda failed: calls.append(1) or diagnose(failed))
    with pytest.raises(ciflow.ConvergenceError) as caught:
        ciflow.solve(scaled(case("case9"), 3))
    assert not calls
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert len(calls) == 1


def undispatched():
    data = case("case30")
    data["gen"][1:, 1] *= 10
    return data


def test_a_dispatch_that_misses_the_load_comes_first():
    diagnosis = diagnosis_of(undispatched())
    assert re.search(
        r"solution: the dispatch does not match the load: 1680.2 MW of generation for 189.2 MW.*"
        r"slack at bus 1 must take 1467.5 MW.*limits of 0 to 80 MW.*distributed_slack=True",
        diagnosis.text,
    )
    assert (diagnosis.cause, diagnosis.remedy) == ("overload", {"distributed_slack": True})
    assert 0 < diagnosis.max_scale < 1


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (undispatched(), {}),
        (undispatched(), {"algorithm": "fd_xb"}),
        ("case300", {"max_iterations": 2}),
        ("case1951rte", {"start": "flat"}),
        ("case4gs", {"q_limits": True}),
    ],
)
def test_the_remedy_solves(source, options):
    remedy = diagnosis_of(source, **options).remedy
    assert remedy
    assert not ciflow.solve(source, **options | remedy).low_voltage


def test_an_overload_has_no_remedy():
    assert diagnosis_of(scaled(case("case9"), 5)).remedy == {}


def test_the_remedy_is_in_the_callers_terms(tmp_path):
    write_case(tmp_path / "case.m", undispatched())
    assert "solves with --distributed-slack" in " ".join(
        run("solve", tmp_path / "case.m", code=3).output.split()
    )
    run("solve", tmp_path / "case.m", "--distributed-slack")
    results, _ = ciflow.runpf(case("case300"), ppoption(QUIET, PF_MAX_IT=2))
    assert re.search(r"solves with ppoption\(PF_MAX_IT=\d\)", str(results["error"]))
    net = built_in.case30()
    with pytest.raises(pp.LoadflowNotConverged, match=r"solves with max_iteration=\d"):
        pp.runpp(net, algorithm="ci_nr", max_iteration=1)
    net.gen.p_mw *= 10
    with pytest.raises(pp.LoadflowNotConverged, match=r"take.*0 to 80 MW.*slack_weight of 1"):
        pp.runpp(net, algorithm="ci_nr")
    net.gen.slack_weight = 1.0
    pp.runpp(net, algorithm="ci_nr", distributed_slack=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [55, 121])
def test_an_overload_with_a_remote_plant_has_its_nose_and_names_the_plant(seed):
    grid = random_grid(np.random.default_rng(seed))
    grid = grid.scaled(LimitStates(grid).nose(most_switches=2) / 0.9)
    found = diagnosis_of(grid.case, controls=grid.controls, release_q_limits=True)
    plant = f"gen 1 (at bus {grid.case['gen'][1, 0]:.0f})"
    assert re.search(r"It solves up to (89|90)% of this loading", found.text), found.text
    assert plant in found.elements
    assert all(element in found.text for element in found.elements)


def test_the_nose_of_an_overload_is_that_with_the_distributed_slack():
    weights = [1.0] * 5
    nose = ciflow.trace_pv_curve("case14", distributed_slack=weights).max_scale
    assert abs(nose - ciflow.trace_pv_curve("case14").max_scale) > 0.01
    found = diagnosis_of(scaled(case("case14"), 1.25 * nose), distributed_slack=weights)
    assert found.max_scale == pytest.approx(0.8, abs=1e-5)


def test_without_a_nose_the_text_says_that_a_solution_may_exist(monkeypatch):
    monkeypatch.setattr(Continuation, "begin", lambda self: False)
    with pytest.raises(ciflow.ConvergenceError) as caught:
        ciflow.solve(scaled(case("case14"), 5), start="flat")
    found = caught.value.diagnosis
    assert found.cause == "unknown"
    assert "gave up without meeting a nose, so a solution may exist" in found.text
    assert found.elements
    assert all(element in found.text for element in found.elements)
