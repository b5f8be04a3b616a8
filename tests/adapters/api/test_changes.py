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
