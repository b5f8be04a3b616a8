import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings

import ciflow
from ciflow.adapters.api.sources import matpower_cases
from tests.grids import case, cases, pypower_solution, scaled, two_buses, voltage_of
from tests.limit_states import LimitStates, random_grid
from tests.nets import ring

# By MATPOWER 8.1's runcpf on its own files, with all PD, QD and PG scaled.
LOADABILITY = {
    "case9": 2.641240,
    "case14": 4.060253,
    "case30": 5.478842,
    "case118": 3.187100,
    "case300": 1.429341,
    "case1354pegase": 1.528227,
}


@pytest.mark.parametrize(("name", "wanted"), LOADABILITY.items())
def test_the_nose_is_matpowers(name, wanted):
    path = matpower_cases()[name]
    assert ciflow.trace_pv_curve(path).max_scale == pytest.approx(wanted, abs=2e-6)


def test_both_branches_of_two_buses_follow_the_closed_form():
    curve = ciflow.trace_pv_curve(two_buses(), past_nose=True)
    p, q, square = 0.2 * curve.scale, 0.1 * curve.scale, abs(curve.voltage[:, 1]) ** 2
    np.testing.assert_allclose((square + q) ** 2 + p**2, square, atol=1e-8)
    assert curve.max_scale == pytest.approx(0.5 / (0.1 + 0.05**0.5), abs=1e-6)
    assert (np.diff(square) < 0).all()
    assert curve.scale[-1] <= 1
    assert curve.weakest_buses.tolist() == [2]


def test_a_limit_of_angles_alone():
    data = two_buses(2.0)
    data["bus"][1, 1], data["gen"] = 2, data["gen"].repeat(2, axis=0)
    data["gen"][1, 0] = 2
    curve = ciflow.trace_pv_curve(data)
    assert curve.max_scale == pytest.approx(5, abs=1e-6)
    assert curve.weakest_buses.tolist() == [2]


def test_a_direction_of_the_users():
    assert ciflow.trace_pv_curve(two_buses(2.0), load_p=[0, 100]).max_scale == pytest.approx(
        4, abs=1e-6
    )
    curve = ciflow.trace_pv_curve("case14", load_q=pd.Series({14: 10.0}), gen_p=[0, 5, 0, 0, 0])
    data, extra = case("case14"), curve.scale[3] - 1
    data["bus"][13, 3] += 10 * extra
    data["gen"][1, 1] += 5 * extra
    np.testing.assert_allclose(curve.voltage[3], voltage_of(pypower_solution(data)), atol=1e-7)
    assert curve.weakest_buses[0] == 14
    with pytest.raises(ciflow.CaseError, match="never collapse"):
        ciflow.trace_pv_curve("case14", load_q=pd.Series({1: 10.0}))


@pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
@pytest.mark.parametrize("name", ["case9", "case14", "case30", "case39", "case57", "case118"])
def test_with_q_limits_it_solves_up_to_the_nose_and_no_further(name):
    data = case(name)
    data["gen"][data["gen"][:, 0] == data["bus"][data["bus"][:, 1] == 3, 0], 3:5] = np.inf, -np.inf
    curve = ciflow.trace_pv_curve(data, q_limits=True, past_nose=True)
    assert curve.scale[-1] < curve.max_scale < ciflow.trace_pv_curve(data).max_scale
    assert not ciflow.solve(scaled(data, curve.max_scale - 1e-4), release_q_limits=True).low_voltage
    with pytest.raises(ciflow.ConvergenceError):
        ciflow.solve(scaled(data, curve.max_scale + 1e-4), release_q_limits=True)


@pytest.mark.parametrize("step", [0.02, 0.05, 0.2])
def test_a_local_collapse_is_found_while_all_angles_swing(step):
    assert ciflow.trace_pv_curve("case1888rte", step=step).max_scale == pytest.approx(
        1.6418, abs=1e-4
    )


@settings(max_examples=20)
@given(cases)
def test_on_random_grids_it_solves_up_to_the_nose_and_no_further(data):
    curve = ciflow.trace_pv_curve(data)
    ciflow.solve(scaled(data, curve.max_scale * 0.9999))
    with pytest.raises(ciflow.ConvergenceError):
        ciflow.solve(scaled(data, curve.max_scale * 1.0001), start=curve.voltage[-1])


def test_a_net_with_zip_loads():
    net = ring()
    net.load.const_i_p_percent = 40.0
    curve = ciflow.trace_pv_curve(net)
    net.load.scaling = curve.scale[-3]
    np.testing.assert_allclose(
        ciflow.solve(net, start=curve.voltage[-4]).voltage, curve.voltage[-3], atol=1e-6
    )


@pytest.mark.parametrize("seed", [*range(20), 55, 121, 348, 517])
def test_with_remote_plants_the_nose_is_that_of_a_search_of_all_limit_states(seed):
    grid = random_grid(np.random.default_rng(seed))
    curve = ciflow.trace_pv_curve(grid.case, controls=grid.controls, q_limits=True)
    assert curve.max_scale == pytest.approx(LimitStates(grid).nose(most_switches=2), rel=1e-4)
    half = len(curve.scale) // 2
    assert LimitStates(grid.scaled(curve.scale[half])).objection(curve.voltage[half]) is None


def test_inverters_follow_their_curves_and_ratings_as_their_power_grows():
    net = ring()
    unit = pp.create_sgen(net, net.load.bus.iloc[-1], p_mw=net.load.p_mw.sum() / 4)
    rating = 2 * net.sgen.p_mw[unit]
    controls = [ciflow.VoltVar([unit], vm_pu=[0.8, 1.0], q_pu=[0.6, 0], sn_mva=rating)]
    curve = ciflow.trace_pv_curve(net, controls=controls)
    assert curve.max_scale > 2
    for k in range(1, len(curve.scale) // 2 + 1):
        net.load.scaling = net.sgen.scaling = curve.scale[k]
        solved = ciflow.solve(net, controls=controls, start=curve.voltage[k - 1])
        np.testing.assert_allclose(solved.voltage, curve.voltage[k], atol=1e-6)


def test_a_continuous_shunt_leaves_one_limit_and_reaches_the_other():
    shunt = ciflow.SwitchedShunt(14, vm_pu=1.0, levels_mvar=[-5, 30], discrete=False)
    data = case("case14")
    data["bus"][13, 5] = 30
    assert ciflow.trace_pv_curve("case14", controls=[shunt]).max_scale == pytest.approx(
        ciflow.trace_pv_curve(data).max_scale, abs=1e-5
    )


def test_a_stepped_shunt_keeps_its_first_setting_and_is_warned_of():
    shunt = ciflow.SwitchedShunt(14, vm_pu=1.035, levels_mvar=[0, 30])
    with pytest.warns(ciflow.CaseWarning, match="settings of scale 1: SwitchedShunt at bus 14"):
        curve = ciflow.trace_pv_curve("case14", controls=[shunt])
    assert curve.max_scale == pytest.approx(LOADABILITY["case14"], abs=2e-6)
