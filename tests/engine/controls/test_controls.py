"""Each control meets its target or its limit, and equals PYPOWER with the final settings fixed."""

import numpy as np
import pytest

import ciflow
from ciflow import AreaInterchange, LineFlow, PhaseShifter, RemoteVoltage, TapChanger
from tests import built_in
from tests.grids import BOTH, case, pypower_solution, voltage_of
from tests.nets import assert_same_results, solved

both = pytest.mark.parametrize("algorithm", BOTH)


def solve_and_replay(data, controls, algorithm, **options):
    result = ciflow.solve(data, algorithm=algorithm, controls=controls, **options)
    data["gen"][:, 1:3] = result.gen[["p_mw", "q_mvar"]]
    free = result.gen.q_limit.to_numpy() != 0
    for control, (_, row) in zip(controls, result.controls.iterrows(), strict=True):
        if isinstance(control, TapChanger | PhaseShifter):
            data["branch"][control.branch, 8 + isinstance(control, PhaseShifter)] = row.setting
        elif isinstance(control, RemoteVoltage):
            free[control.gens] = True
    data["bus"][np.isin(data["bus"][:, 0], data["gen"][free, 0]), 1] = 1
    replay = pypower_solution(data)
    np.testing.assert_allclose(result.voltage, voltage_of(replay), atol=1e-7)
    np.testing.assert_allclose(result.branch.q_from_mvar, replay["branch"][:, 14], atol=1e-4)
    return result


@both
@pytest.mark.parametrize(("bus", "held"), [(None, 9), (10, 10), (4, 4)])
def test_a_tap_holds_a_local_or_remote_voltage(algorithm, bus, held):
    target = 1.02 if held == 4 else 1.06
    result = solve_and_replay(
        case("case14"), [TapChanger(8, vm_pu=target, bus=bus, min_ratio=0.8)], algorithm
    )
    assert result.bus.vm_pu[held] == pytest.approx(target, abs=1e-8)
    assert not result.controls.at_limit[0]
    assert result.iterations <= 5


@both
def test_a_tap_holds_its_reactive_flow(algorithm):
    result = solve_and_replay(case("case14"), [TapChanger(9, q_mvar=5)], algorithm)
    assert result.branch.q_from_mvar[9] == pytest.approx(5)
    assert result.controls.value[0] == pytest.approx(5)


@both
@pytest.mark.parametrize(("target", "limit"), [(1.2, 0.9), (0.9, 1.1)])
def test_a_tap_stops_at_its_limit(algorithm, target, limit):
    row = solve_and_replay(case("case14"), [TapChanger(8, vm_pu=target)], algorithm).controls.loc[0]
    assert (row.setting, row.at_limit) == (limit, True)


@both
def test_a_stepped_tap_is_rounded_and_solved_again(algorithm):
    exact = ciflow.solve("case14", controls=[TapChanger(8, vm_pu=1.06)]).controls.setting[0]
    stepped = TapChanger(8, vm_pu=1.06, discrete=True, step=0.0125)
    setting = solve_and_replay(case("case14"), [stepped], algorithm).controls.setting[0]
    assert setting == pytest.approx(1 + round((exact - 1) / 0.0125) * 0.0125)


@both
@pytest.mark.parametrize(("deadband", "moves"), [(0.01, False), (0.001, True)])
def test_a_tap_rests_inside_its_deadband(algorithm, deadband, moves):
    tap = TapChanger(8, vm_pu=1.06, deadband=deadband)
    row = solve_and_replay(case("case14"), [tap], algorithm).controls.loc[0]
    assert (row.setting != 0.969) == moves
    assert abs(row.value - 1.06) < deadband


@both
def test_many_taps_each_end_on_target_or_pushing_against_a_limit(algorithm):
    data = case("case300")
    base = ciflow.solve(data).bus.vm_pu
    pq = set(data["bus"][data["bus"][:, 1] == 1, 0])
    rows = {int(b[1]): k for k, b in enumerate(data["branch"]) if b[8] not in (0, 1) and b[1] in pq}
    taps = [TapChanger(k, vm_pu=base[bus] + 0.02, min_ratio=0.95) for bus, k in rows.items()]
    table = solve_and_replay(data, taps, algorithm).controls
    error = table.value - table.target
    assert 3 < table.at_limit.sum() < len(taps) - 3
    assert (error[~table.at_limit].abs() < 1e-8).all()
    assert (np.sign(error) == np.sign(table.setting - 1))[table.at_limit].all()


@both
@pytest.mark.parametrize(("p_mw", "at_limit"), [(60, False), (400, True)])
def test_a_shifter_holds_its_flow_or_stops(algorithm, p_mw, at_limit):
    shifter = PhaseShifter(7, p_mw=p_mw, min_degree=-20)
    result = solve_and_replay(case("case14"), [shifter], algorithm)
    assert result.controls.at_limit[0] == at_limit
    reached = result.controls.setting[0] if at_limit else result.branch.p_from_mw[7]
    assert reached == pytest.approx(-20 if at_limit else p_mw)


@both
def test_generators_hold_a_remote_voltage_and_share(algorithm):
    control = RemoteVoltage([3, 4], bus=9, vm_pu=1.05, shares=[1, 2])
    result = solve_and_replay(case("case14"), [control], algorithm)
    assert result.bus.vm_pu[9] == pytest.approx(1.05, abs=1e-8)
    assert result.gen.q_mvar[4] == pytest.approx(2 * result.gen.q_mvar[3])


@both
@pytest.mark.parametrize(("target", "full"), [(1.068, [False, True]), (1.15, [True, True])])
def test_generators_drop_out_at_their_q_limits(algorithm, target, full):
    control = RemoteVoltage([3, 4], bus=9, vm_pu=target, shares=[1, 5])
    result = solve_and_replay(case("case14"), [control], algorithm)
    assert np.isclose(result.gen.q_mvar[[3, 4]], 24).tolist() == full
    assert result.controls.at_limit[0] == all(full)
    assert (result.bus.vm_pu[9] == pytest.approx(target)) != all(full)


@both
@pytest.mark.parametrize(("p_mw", "at_limit"), [(100, False), (-200, True)])
def test_generators_hold_a_line_flow_or_stop(algorithm, p_mw, at_limit):
    result = solve_and_replay(case("case14"), [LineFlow([1, 2], branch=0, p_mw=p_mw)], algorithm)
    assert result.controls.at_limit[0] == at_limit
    reached = result.gen.p_mw[[1, 2]].tolist() if at_limit else result.branch.p_from_mw[0]
    assert reached == pytest.approx([140, 100] if at_limit else p_mw)


@both
@pytest.mark.parametrize("by_number", [True, False])
def test_generators_hold_an_areas_interchange(algorithm, by_number):
    data = case("case30")
    buses = data["bus"][data["bus"][:, 6] == 2, 0].astype(int).tolist()
    control = AreaInterchange([4, 5], area=2 if by_number else buses, p_mw=10)
    branch = solve_and_replay(data, [control], algorithm).branch
    at_from, at_to = branch.from_bus.isin(buses), branch.to_bus.isin(buses)
    assert branch.p_from_mw[at_from & ~at_to].sum() + branch.p_to_mw[
        at_to & ~at_from
    ].sum() == pytest.approx(10)


@both
@pytest.mark.parametrize("p_mw", [-5, 60])
def test_redispatched_units_keep_their_limits_beside_a_shared_slack(algorithm, p_mw):
    data = case("case30")
    data["bus"][:, 2] *= 1.3
    control = AreaInterchange([4, 5], area=2, p_mw=p_mw)
    result = solve_and_replay(data, [control], algorithm, distributed_slack=True)
    assert (result.gen.p_mw[[4, 5]] <= data["gen"][[4, 5], 8] + 1e-9).all()
    assert result.controls.setting[0] == pytest.approx(result.gen.p_mw[[4, 5]].sum())


@both
def test_all_kinds_together_with_q_limits_and_a_shared_slack(algorithm):
    controls = [
        TapChanger(7, vm_pu=1.0, bus=5),
        PhaseShifter(7, p_mw=330),
        RemoteVoltage([11], bus=30, vm_pu=0.99),
        LineFlow([39], branch=136, p_mw=-90),
        TapChanger(35, vm_pu=1.0, discrete=True),
    ]
    result = solve_and_replay(
        case("case118"), controls, algorithm, q_limits=True, distributed_slack=True
    )
    table = result.controls[:4]
    np.testing.assert_allclose(table.value, table.target, atol=1e-5)
    assert result.gen.q_limit.any()


@both
@pytest.mark.parametrize("side", ["hv", "lv"])
def test_in_runpp_a_tap_ends_where_pandapower_would_put_it(algorithm, side):
    net = built_in.mv_oberrhein()
    net.trafo.tap_side = side
    taps = [TapChanger(trafo, vm_pu=1.0, discrete=True) for trafo in net.trafo.index]
    ours = solved(net, algorithm, controls=taps)
    assert ours.trafo.tap_pos.equals(net.trafo.tap_pos)
    assert (ours.res_control.tap_pos % 1 == 0).all()
    assert (abs(ours.res_control.value - 1) < 0.009).all()
    net.trafo.tap_pos = ours.res_control.tap_pos.to_numpy()
    assert_same_results(ours, solved(net, "nr"))
    assert "res_control" not in solved(ours, algorithm)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (
            [TapChanger(7, vm_pu=1, bus=9), TapChanger(8, vm_pu=1)],
            "branch 7 and TapChanger of branch 8 both control the voltage",
        ),
        ([TapChanger(8, vm_pu=1), TapChanger(8, q_mvar=0)], "both control the ratio"),
        ([TapChanger(9, vm_pu=1)], r"gen 3 \(at bus 6\) and TapChanger of branch 9 both"),
        (
            [RemoteVoltage([4], bus=9, vm_pu=1), TapChanger(8, vm_pu=1)],
            "RemoteVoltage of bus 9.* and TapChanger",
        ),
        (
            [PhaseShifter(7, p_mw=9), LineFlow([1], branch=7, p_mw=9)],
            "LineFlow.* and PhaseShifter.* the active flow",
        ),
        ([PhaseShifter(13, p_mw=9)], "PhaseShifter of branch 13 cannot affect its target"),
        ([LineFlow([1], branch=13, p_mw=9)], "LineFlow of branch 13.* cannot affect its target"),
        ([TapChanger(99, vm_pu=1)], "TapChanger of branch 99: there is no branch 99"),
        ([RemoteVoltage([0], bus=9, vm_pu=1)], "gen 0 is the slack"),
        ([RemoteVoltage([3], bus=9, vm_pu=1, shares=[1, 2])], "shares must be one number"),
        ([AreaInterchange([1], area=1, p_mw=0)], "has no ties"),
    ],
)
@both
def test_impossible_controls_are_named(controls, message, algorithm):
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.solve("case14", controls=controls, algorithm=algorithm)


@pytest.mark.parametrize(
    "options", [{}, {"vm_pu": 1, "q_mvar": 0}, {"vm_pu": np.nan}, {"vm_pu": 1, "step": 0.01}]
)
def test_a_senseless_tap_changer_is_refused_when_made(options):
    with pytest.raises(ciflow.CaseError, match="TapChanger of branch 7"):
        TapChanger(7, **options)


@both
@pytest.mark.parametrize(
    ("options", "mvar"),
    [({"vm_pu": 1.06}, 10), ({"vm_pu": 1.3}, 15), ({"vm_pu": 1.04, "deadband": 0.01}, 0)],
)
def test_a_switched_shunt_takes_the_nearest_level(algorithm, options, mvar):
    data, bank = case("case14"), ciflow.SwitchedShunt(14, levels_mvar=[-5, 0, 10, 15], **options)
    result = ciflow.solve(data, algorithm=algorithm, controls=[bank])
    assert result.controls.setting[0] == pytest.approx(mvar)
    data["bus"][13, 5] = mvar
    np.testing.assert_allclose(result.voltage, voltage_of(pypower_solution(data)), atol=1e-7)
