"""Hard cases are decided: the operating point, or how far the grid solves on the way."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as built_in
import pytest

import ciflow
from ciflow.controls.q_limits import QLimits
from ciflow.solving import continuing
from ciflow.solving.continuing import Continuation
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.studies.batches.batch import Batch
from tests.grids import case, make_case, scaled, two_buses

# Of the load 2 + j pu, behind a reactance of 0.1 pu.
NOSE_OF_TWO_BUSES = 0.5 / (0.1 + 0.05**0.5)
CURVE = {"vm_pu": [1.03, 1.04], "p_pu": [1, 0]}


@pytest.mark.parametrize("q_limits", [False, True], ids=["compiled", "in Python"])
def test_a_row_tells_the_share_of_the_way_at_which_the_nose_is(q_limits):
    data = two_buses()
    factors = NOSE_OF_TWO_BUSES * np.array([0.9, 0.9999, 1.0001, 1.1, 3, 1e4])
    load = np.outer(factors, data["bus"][:, 2] + 1j * data["bus"][:, 3])
    rows = ciflow.solve_series(data, load_p=load.real, load_q=load.imag, q_limits=q_limits)
    assert rows.status.tolist() == ["solved"] * 2 + ["no solution"] * 4
    wanted = np.minimum((NOSE_OF_TWO_BUSES - 1) / (factors - 1), 1)
    np.testing.assert_allclose(rows.solved_share, wanted, rtol=2e-3)


def test_a_search_that_meets_no_nose_does_not_claim_that_there_is_no_solution(monkeypatch):
    monkeypatch.setattr(continuing, "_MOST_STEPS", 1)
    rows = ciflow.solve_series(two_buses(), load_p=[[0, 2500]], q_limits=True)
    assert (rows.status[0], np.isnan(rows.solved_share[0])) == ("undecided", True)


def test_compiled_hard_rows_are_those_of_single_solves(monkeypatch):
    data = scaled(case("case118"), 3.1)
    listed = {"branches": range(186), "gens": range(0, 54, 3)}
    with monkeypatch.context() as patch:
        patch.setattr(Batch, "_solve_in_lanes", lambda *_: None)
        patch.setattr(Continuation, "run", None)
        compiled = ciflow.solve_contingencies(data, **listed)
    monkeypatch.setattr(Batch, "_decide_hard_rows", lambda *_: None)
    alone = ciflow.solve_contingencies(data, **listed)
    assert compiled.status.tolist() == alone.status.tolist()
    assert (compiled.status == "no solution").sum() >= 30
    np.testing.assert_allclose(compiled.voltage, alone.voltage, atol=1e-6)
    np.testing.assert_allclose(compiled.solved_share, alone.solved_share, atol=5e-3)
    for column in ("p_mw", "q_mvar"):
        np.testing.assert_allclose(
            compiled.table("gen", column), alone.table("gen", column), atol=1e-3
        )


def test_an_outage_that_leaves_the_intact_voltages_on_the_lower_branch_finds_the_upper():
    lines = [(1, 2, 0, 0.01), (1, 2, 0, 1.0)]
    data = make_case([0, 0.3 + 0.05j], [(1, 0, 1.0)], lines)
    rows = ciflow.solve_contingencies(data, branches=[0] * 4)
    half = 0.5 - 0.05
    wanted = np.sqrt(half + np.sqrt(half**2 - abs(0.3 + 0.05j) ** 2))
    np.testing.assert_allclose(abs(rows.voltage[:, 1]), wanted, atol=1e-7)


@pytest.fixture(scope="module")
def oberrhein():
    net = built_in.mv_oberrhein("generation")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.05
    return net


@pytest.mark.parametrize("bus", [147, 195, 271, 303])
def test_a_large_volt_watt_unit_gives_the_first_output_that_its_curve_allows(oberrhein, bus):
    net, sizes = copy.deepcopy(oberrhein), np.array([20.0, 70, 100, 200, 1000])
    unit = pp.create_sgen(net, bus, p_mw=0.0)
    for size in sizes:
        net.sgen.loc[unit, ["p_mw", "sn_mva"]] = size
        controls = [ciflow.VoltWatt([unit], **CURVE)]
        pp.runpp(net, algorithm="ci_nr", controls=controls)
        assert net.res_sgen.p_mw[unit] < 15
        assert 1.03 < net.res_bus.vm_pu[bus] < 1.04
        wanted, net.sgen.loc[unit, "p_mw"] = net.res_bus.vm_pu.to_numpy(), 0.0
        profile = np.tile(net.sgen.p_mw, (8, 1))
        profile[:, -1] = size
        rows = ciflow.solve_series(net, sgen_p=profile, controls=controls)
        np.testing.assert_allclose(abs(rows.voltage[-1]), wanted, atol=1e-6)


def test_a_curtailed_unit_of_any_size_is_told_of_no_collapse(oberrhein):
    found = ciflow.hosting_capacity(oberrhein, [147], curve=ciflow.VoltWatt([], **CURVE))
    assert found.violation[147] == "none"


@pytest.mark.parametrize("branch", [-1, 1], ids=["lower", "upper"])
def test_far_above_its_set_point_a_limited_unit_may_be_on_either_branch(branch):
    data = make_case([0, 2.5], [(1, 0, 1.0), (2, 0, 1.0)], [(1, 2, 0, 0.5)])
    data["bus"][1, 5], data["gen"][1, 3:5] = 125, (10, 0)
    source, reactance = 1 / 0.375, 0.5 / 0.375  # Thévenin's, with the capacitor.
    vm = np.sqrt(source**2 / 2 + branch * np.sqrt(source**4 / 4 - (2.5 * reactance) ** 2))
    voltage = np.array([1, vm * np.exp(-1j * np.arcsin(2.5 * reactance / (source * vm)))])
    options = Options(controls=[QLimits(release=True)])
    attempt = StartSearch(ciflow.load(data), "ci_nr")._continue(options, voltage)
    np.testing.assert_allclose(attempt.state.voltage, voltage, atol=1e-7)
    assert attempt.is_operating_point() == (branch > 0)
