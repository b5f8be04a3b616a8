"""`load`, `solve` and `Solver` on cases."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pytest

import ciflow
from tests import built_in
from tests.grids import case, pypower_solution, voltage_of
from tests.nets import ring


def test_rows_come_back_in_the_sources_order_with_its_ids():
    data, wanted = case("case14"), ciflow.solve("case14")
    order = np.random.default_rng(0).permutation(14)
    data["bus"] = data["bus"][order]
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        data[table][:, columns] *= 10**9
    before = copy.deepcopy(data)
    result = ciflow.solve(data)
    np.testing.assert_allclose(result.voltage, wanted.voltage[order], atol=1e-8)
    assert result.bus.index.tolist() == data["bus"][:, 0].tolist()
    assert result.branch.to_bus.tolist() == data["branch"][:, 1].tolist()
    np.testing.assert_equal(data, before)
    assert data["bus"].flags.writeable


def test_rows_out_of_service_and_isolated_buses():
    data = case("case30")
    data["gen"][3, 7], data["branch"][5, 10], data["bus"][25, 1] = 0, 0, 4
    wanted = pypower_solution(data)
    data["branch"][5, 2:4], data["gen"][3, 1], data["bus"][25, 2] = 0, np.nan, np.nan
    result = ciflow.solve(data)
    assert result.de_energised.tolist() == [26]
    np.testing.assert_allclose(
        np.delete(result.voltage, 25), np.delete(voltage_of(wanted), 25), atol=1e-8
    )
    np.testing.assert_allclose(result.gen.q_mvar, wanted["gen"][:, 2], atol=1e-5)
    np.testing.assert_allclose(result.branch.p_to_mw, wanted["branch"][:, 15], atol=1e-5)
    assert result.bus.p_injected_mw.sum() == pytest.approx(result.losses_mw)


def test_an_island_without_a_source_is_de_energised_and_reported():
    data = case("case14")
    data["branch"][[16, 19], 10] = 0
    with pytest.warns(ciflow.CaseWarning, match="no slack supplies bus 14.*14.9 MW") as caught:
        result = ciflow.solve(data)
    assert caught[0].filename == __file__
    assert result.de_energised.tolist() == [14]
    assert result.gen.p_mw.sum() == pytest.approx(259 - 14.9 + result.losses_mw)


def test_two_islands_with_a_slack_each():
    data, other = case("case9"), case("case14")
    wanted = np.concatenate([ciflow.solve(each).voltage for each in (data, other)])
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        other[table][:, columns] += 100
        data[table] = np.vstack((data[table], other[table]))
    np.testing.assert_allclose(ciflow.solve(data).voltage, wanted, atol=1e-8)


@pytest.mark.parametrize(
    ("table", "place", "value", "message"),
    [
        ("bus", (4, 2), np.nan, "bus 5: its load is NaN"),
        ("bus", (4, 0), 3, "bus rows 2 and 4 have the duplicate number 3"),
        ("bus", (4, 0), 4.5, "bus row 4: its number is not a whole number"),
        ("bus", (4, 1), 7, "bus 5: its type"),
        ("bus", np.s_[:3, 1], 1, "no slack bus"),
        ("bus", (0, 8), np.nan, "bus 1: its slack angle is NaN"),
        ("gen", np.s_[:, 7], 0, "bus 1: this slack bus has no generator in service"),
        ("gen", (1, 0), 77, "gen 1 is connected to bus 77, which is missing"),
        ("gen", (1, 5), 0, r"gen 1 \(at bus 2\): its voltage set-point"),
        ("branch", (2, 1), np.nan, "branch 2 is connected to bus nan"),
        ("branch", (2, 3), np.inf, r"branch 2 \(bus 5 to bus 6\): its impedance is NaN or inf"),
        ("branch", (0, 3), 0, r"branch 0 \(bus 1 to bus 4\): it has zero impedance"),
        ("branch", (0, 8), -1, "branch 0 .*ratio"),
    ],
)
def test_bad_data_names_the_row_and_the_cause(table, place, value, message):
    data = case("case9")
    data[table][place] = value
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.solve(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"baseMVA": 0}, "baseMVA"),
        ({"gen": [[1, 2]]}, "needs 8 columns"),
        ({"bus": "x"}, "not a matrix"),
        ({"bus": []}, "no buses"),
    ],
)
def test_a_malformed_dict_is_refused(change, message):
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.load(case("case9") | change)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "nr"},
        {"start": "warm"},
        {"start": [1, 1]},
        {"tolerance": 0},
        {"max_iterations": 2.5},
        {"q_limits": "yes"},
        {"acceleration": 1.5},
        {"distributed_slack": [1]},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options)).replace("start", "start|voltages")):
        ciflow.solve("case9", **options)


def test_names_and_files_as_sources(tmp_path):
    pp.to_json(ring(), tmp_path / "ring.JSON")
    np.testing.assert_allclose(
        ciflow.solve(tmp_path / "ring.JSON").voltage, ciflow.solve(ring()).voltage
    )
    assert len(ciflow.solve("case33bw").voltage) == 33
    assert len(ciflow.solve("example_simple").voltage) == 7
    with pytest.raises(ciflow.CaseError, match=r"did you mean .*case118"):
        ciflow.load("case181")
    for text, message in (("{", "line 1: not JSON"), ("[1]", "holds no pandapower net")):
        (tmp_path / "bad.json").write_text(text)
        with pytest.raises(ciflow.CaseError, match=message):
            ciflow.load(tmp_path / "bad.json")


def test_dc_lines_are_ignored_with_a_warning_or_modelled():
    data = case("case14")
    data["dcline"] = [[2, 14, 1, 20, 0, 0, 0, 1.045, 1.03, 0, 50, -30, 30, -30, 30, 1, 0.05]]
    with pytest.warns(ciflow.CaseWarning, match="dcline"):
        np.testing.assert_array_equal(ciflow.solve(data).voltage, ciflow.solve("case14").voltage)
    result = ciflow.solve(data, dclines=True)
    assert result.gen.p_mw[[("dcline_from", 0), ("dcline_to", 0)]].tolist() == pytest.approx(
        [-20, 18]
    )
    assert result.bus.loc[14, ["vm_pu", "p_injected_mw"]].tolist() == pytest.approx(
        [1.03, 18 - 14.9]
    )


def test_a_solver_can_be_reused_shared_and_pickled():
    solver = ciflow.Solver(ciflow.load("case118"))
    first = solver.solve(start="flat")
    kept = first.voltage.copy()
    limited = solver.solve(q_limits=True)
    assert abs(limited.voltage - kept).max() > 1e-4
    assert solver.solve(start=first.voltage).iterations == 0
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: solver.solve(start="flat"), range(40)))
    for result in (*results, first, pickle.loads(pickle.dumps(solver)).solve(start="flat")):
        np.testing.assert_allclose(result.voltage, kept, atol=1e-13)
    assert pickle.loads(pickle.dumps(limited)).gen.equals(limited.gen)


def test_a_nets_own_voltages_serve_as_a_start():
    net = built_in.example_multivoltage()
    first = ciflow.solve(net)
    again = ciflow.solve(net, start=first.voltage)
    np.testing.assert_allclose(again.voltage, first.voltage, atol=1e-7)


@pytest.mark.parametrize(
    ("table", "place", "value", "message"),
    [
        ("bus", (0, 1), 1, "there is no slack bus; the first PV bus, bus 2, takes"),
        ("gen", (0, 7), 0, "slack bus 1 has no generator in service; the first PV bus, bus 2,"),
    ],
)
def test_the_first_pv_bus_stands_in_for_a_missing_slack(table, place, value, message):
    data = case("case30")
    data[table][place] = value
    with pytest.warns(ciflow.CaseWarning, match=message):
        result = ciflow.solve(data)
    np.testing.assert_allclose(result.voltage, voltage_of(pypower_solution(data)), atol=1e-8)


@pytest.mark.parametrize("name", ["busdc", "dcconv", "branch_dc", "switch", "storage"])
def test_a_table_of_other_physics_gets_a_warning(name, recwarn):
    ciflow.solve(case("case9") | {name: np.empty((0, 3))})
    assert not recwarn
    with pytest.warns(ciflow.CaseWarning, match=f"{name} would change the flow"):
        ciflow.solve(case("case9") | {name: np.ones((1, 3))})
