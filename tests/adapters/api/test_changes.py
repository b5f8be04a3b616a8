"""An outage with a Change equals a solve of the grid changed by hand."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pypower.api import case14

import ciflow
from ciflow import Change
from tests.adapters.psse.files import EVERYTHING, saved

# Each with the cells of the case that it stands for.
OF_A_CASE = [
    (Change("load", 9, p_mw=5, q_mvar=-3), [("bus", 8, 2, 5), ("bus", 8, 3, -3)]),
    (Change("load", 7, p_mw=12.5), [("bus", 6, 2, 12.5)]),
    (Change("shunt", 9, q_mvar=-4), [("bus", 8, 5, -4)]),
    (Change("shunt", 9, p_mw=3), [("bus", 8, 4, 3)]),
    (Change("gen", 1, p_mw=70, vm_pu=1.03), [("gen", 1, 1, 70), ("gen", 1, 5, 1.03)]),
    (Change("gen", 2, in_service=False), [("gen", 2, 7, 0)]),
    (Change("gen", 3, p_mw=9, in_service=True), [("gen", 3, 1, 9), ("gen", 3, 7, 1)]),
    (Change("branch", 4, in_service=True), [("branch", 4, 10, 1)]),
    (
        Change("branch", 7, ratio=1.02, shift_degree=3),
        [("branch", 7, 8, 1.02), ("branch", 7, 9, 3)],
    ),
    ([2, Change("load", 3, p_mw=0)], [("branch", 2, 10, 0), ("bus", 2, 2, 0)]),
]


def a_case(cells=()):
    case = case14()
    case["branch"][4, 10] = case["gen"][3, 7] = 0
    for table, row, column, value in cells:
        case[table][row, column] = value
    return case


def a_net():
    net = pn.case9()
    spur = pp.create_bus(net, 345)
    pp.create_switch(net, 4, spur, "b", closed=True)
    pp.create_load(net, spur, 10)
    pp.create_load(net, spur, 4)
    pp.create_switch(net, 3, 1, "l", closed=False)
    low = pp.create_bus(net, 110)
    pp.create_transformer(net, 6, low, "160 MVA 380/110 kV")
    net.trafo["tap_changer_type"] = "Ratio"
    pp.create_load(net, low, 20)
    return net


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("workers", [1, 2])
def test_changes_of_a_case_equal_the_case_changed_by_hand(workers):
    entries = [entry for entry, _ in OF_A_CASE]
    expected = [ciflow.solve(a_case(cells)).voltage for _, cells in OF_A_CASE]
    solver, copies = ciflow.Solver(a_case()), pickle.loads(pickle.dumps(entries))
    assert copies == entries
    assert_same([solver.solve(outage=entry).voltage for entry in entries], expected)
    for study in (ciflow.solve_contingencies, ciflow.solve_series):
        assert_same(study(a_case(), outages=entries, workers=workers).voltage, expected)


def test_changes_of_a_net_equal_runpp_of_the_net_changed_by_hand():
    changes = [
        Change("switch", 1, closed=True),
        Change("load", 1, p_mw=40, scaling=0.5),
        Change("load", 1, in_service=False),
        Change("gen", 0, vm_pu=1.02),
        Change("trafo", 0, tap_pos=2, tap_side="lv"),
        Change("line", 4, length_km=2),
    ]
    net = a_net()
    batch = ciflow.solve_contingencies(net, outages=changes)
    for row, change in enumerate(changes):
        by_hand = copy.deepcopy(net)
        for column, value in change.values.items():
            by_hand[change.element].loc[change.index, column] = value
        pp.runpp(by_hand, numba=False)
        assert_same(np.abs(batch.voltage[row]), by_hand.res_bus.vm_pu)
        assert_same(np.abs(ciflow.solve(net, outage=change).voltage), by_hand.res_bus.vm_pu)
    assert not batch.load_lost_mw.any()


def test_a_change_of_a_psse_file_equals_the_same_profile():
    grid = ciflow.load("examples/grid.raw")
    unit, bus = grid.labels.gen.tables[0].ids[-1], 104
    changes = [Change("gen", unit, p_mw=30, vm_pu=1.01), Change("load", bus, p_mw=20)]
    expected = ciflow.solve(grid, gen_p={unit: 30}, gen_vm={unit: 1.01}, load_p={bus: 20})
    assert_same(ciflow.solve(grid, outage=changes).voltage, expected.voltage)
    assert np.nanmax(np.abs(ciflow.solve(grid).voltage - expected.voltage)) > 1e-3


@pytest.mark.parametrize(
    ("change", "before", "after"),
    [
        (Change("trafo3w", "1-4-30-U", in_service=True), "'THREE',0", "'THREE',1"),
        (Change("trafo3w", "1-4-30-U", in_service=False), "'THREE',1", "'THREE',0"),
        (Change("gen", "30-U1", p_mw=25, vm_pu=1.02), "10,0,50,-50,1.03", "25,0,50,-50,1.02"),
        (Change("load", 4, p_mw=12, q_mvar=1), "4,'1',1,2,1,30,10", "4,'1',1,2,1,12,1"),
        (Change("shunt", 2, p_mw=2, q_mvar=-7), "2,'S',1,1,5", "2,'S',1,2,-7"),
    ],
)
@pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
def test_a_change_of_a_psse_file_equals_the_file_changed_by_hand(tmp_path, change, before, after):
    local = EVERYTHING.replace("1.03,4,100", "1.03,0,100")  # The machine holds its own bus.
    (own,) = (text for text in (before, after) if text in local)
    found = ciflow.solve(saved(tmp_path, local.replace(own, before)), outage=change)
    by_hand = ciflow.solve(saved(tmp_path, local.replace(own, after), "by_hand.raw"))
    assert_same(found.voltage, by_hand.voltage)


@pytest.mark.parametrize(
    ("status", "change"),
    [(1, Change("gen", "30-U1", vm_pu=1.02)), (0, Change("trafo3w", "1-4-30-U", in_service=True))],
)
@pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
def test_a_change_that_a_remote_regulator_would_not_follow_is_refused(tmp_path, status, change):
    path = saved(tmp_path, EVERYTHING.replace("'THREE',1", f"'THREE',{status}"))
    with pytest.raises(ciflow.CaseError, match=r"gen 30-U1 \(at .*\) regulates another bus"):
        ciflow.solve_contingencies(path, outages=[change])


def test_a_change_replaces_the_value_of_a_profile():
    load_p = np.outer([1.1, 0.9], a_case()["bus"][:, 2])
    change, kept = Change("load", 3, p_mw=1), load_p.copy()
    series = ciflow.solve_series(a_case(), load_p=load_p, outages=[change, None])
    one = ciflow.solve(a_case(), load_p=load_p[0], outage=change)
    assert (load_p == kept).all()
    load_p[0, 2] = 1
    expected = ciflow.solve_series(a_case(), load_p=load_p).voltage
    assert_same(series.voltage, expected)
    assert_same(one.voltage, expected[0])


def test_load_that_a_change_sheds_is_not_lost_but_load_that_it_cuts_off_is():
    opened, shed = Change("switch", 0, closed=False), Change("load", 3, p_mw=1)
    outages = [shed, opened, [opened, shed], [("switch", 0), Change("load", 3, in_service=False)]]
    assert_same(ciflow.solve_contingencies(a_net(), outages=outages).load_lost_mw, [0, 14, 5, 4])


def test_a_change_has_a_readable_label():
    change = Change("load", np.int64(3), p_mw=0.1 + 0.2)
    batch = ciflow.solve_contingencies(a_case(), outages=[[2, change]])
    assert list(batch.labels) == ["branch 2 + load 3 (p_mw=0.3)"]
    assert repr(Change("switch", np.int64(1), closed=True)) == "Change('switch', 1, closed=True)"


@pytest.mark.parametrize(
    ("source", "change", "cause"),
    [
        (a_case, Change("lode", 3, p_mw=1), "lode"),
        (a_case, Change("load", 99, p_mw=1), "there is no bus 99"),
        (a_case, Change("load", 3, pmw=1), "not pmw"),
        (a_case, Change("load", 3), "gives no value"),
        (a_case, Change("load", 3, p_mw=np.nan), "p_mw must be a finite number"),
        (a_case, Change("gen", 1, vm_pu=0), "vm_pu must be above 0"),
        (a_case, Change("branch", 1, in_service="no"), "in_service must be True or False"),
        (a_case, Change("branch", 99, in_service=False), "there is no branch 99"),
        (a_net, Change("lode", 0, p_mw=1), "no table net.lode"),
        (a_net, Change("load", 0, pmw=1), "no column pmw"),
        (a_net, Change("switch", 9, closed=True), "there is no switch 9"),
        (a_net, Change("trafo", 0, tap_pos="high"), "tap_pos must be a finite number"),
    ],
)
def test_a_bad_change_is_refused_by_name(source, change, cause):
    with pytest.raises(ciflow.CaseError, match=rf"^Change\('{change.element}', .*{cause}"):
        ciflow.solve_contingencies(source(), outages=[change])


def a_rated_case(cells=()):
    case = a_case(cells)
    case["branch"][:, 5], case["bus"][:, 11] = 220, 1.2
    return case


def test_a_verdict_under_a_change_is_that_of_the_case_changed_by_hand():
    report = ciflow.check_security(a_rated_case(), outages=[Change("load", 3, p_mw=190)])
    by_hand = ciflow.solve(a_rated_case([("bus", 2, 2, 190)]))
    assert not report.secure
    assert_same(report.violations["value"].max() / 100, by_hand.branch.loading_percent.max() / 100)


def test_margins_under_a_change_are_those_of_the_case_changed_by_hand():
    change, by_hand = Change("load", 3, p_mw=120), a_rated_case([("bus", 2, 2, 120)])
    options = {"buses": [4], "kind": "load", "margin_percent": 0, "margin_pu": 0}
    found = ciflow.hosting_capacity(a_rated_case(), outages=[change], **options)
    assert found["outage"].tolist() == [str(change)]
    np.testing.assert_allclose(found["mw"], ciflow.hosting_capacity(by_hand, **options)["mw"], 2e-3)


@pytest.mark.slow
def test_changes_reach_the_workers_of_a_dask_cluster():
    from distributed import Client, LocalCluster

    entries = [entry for entry, _ in OF_A_CASE]
    expected = [ciflow.solve(a_case(cells)).voltage for _, cells in OF_A_CASE]
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **local) as cluster, Client(cluster) as client:
        found = ciflow.solve_contingencies(a_case(), outages=entries, workers=client).voltage
    assert_same(found, expected)


def test_a_gradient_by_a_value_that_a_change_replaces_is_refused():
    data = case14()
    outages = [None, Change("load", 5, p_mw=5.0)]
    rows = ciflow.solve_series(data, load_p=np.tile(data["bus"][:, 2], (2, 1)), outages=outages)
    with pytest.raises(NotImplementedError, match="a Change replaces"):
        rows.gradient({("bus", "vm_pu"): 1.0})
