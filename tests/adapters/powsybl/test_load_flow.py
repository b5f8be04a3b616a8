"""Beside pypowsybl's own load flow."""

import pickle

import numpy as np
import pandas as pd
import pypowsybl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ciflow
from tests.powsybl_networks import (
    AS_THERE,
    Builder,
    distance,
    frame,
    random_network,
    their_voltages,
)

pytestmark = pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
seeds = st.integers(0, 10**6)
BUNDLED = (
    *(f"ieee{size}" for size in (9, 14, 30, 57, 118, 300)),
    *(f"eurostag_tutorial_example1_{x}" for x in ("network", "with_tie_lines_and_areas")),
    *(f"{x}_network" for x in ("micro_grid_be", "micro_grid_nl", "metrix_tutorial_six_buses")),
    "four_substations_node_breaker_network_with_extensions",
)


def assert_agrees(network, most=1e-6, **options):
    result = ciflow.solve(network, **AS_THERE | options)
    assert distance(result, their_voltages(network)) < most
    return result


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_network_agrees(name):
    assert_agrees(getattr(pypowsybl.network, f"create_{name}")())


@settings(max_examples=12)
@given(seeds)
def test_a_random_network_agrees_in_voltages_outputs_and_flows(seed):
    result = assert_agrees(network := random_network(seed))
    for kind, theirs in (("gen", network.get_generators()), ("battery", network.get_batteries())):
        assert result.gen.loc[kind, "p_mw"].to_numpy() == pytest.approx(-theirs["p"], abs=1e-3)
    for kind, theirs in (
        ("line", network.get_lines()),
        ("trafo", network.get_2_windings_transformers()),
    ):
        ours = result.branch.loc[kind].loc[theirs.index, ["p_from_mw", "q_to_mvar"]].to_numpy()
        assert ours == pytest.approx(theirs[["p1", "q2"]].fillna(0).to_numpy(), abs=1e-3)


def test_where_all_units_regulate_other_buses_the_slack_gives_active_power_alone():
    network = pypowsybl.network.create_eurostag_tutorial_example1_network()
    network.remove_elements("GEN2")
    network.update_generators(id="GEN", regulated_element_id="LOAD", target_v=152.0)
    assert_agrees(network)
    result = ciflow.solve(network)
    assert result.bus.loc["VLLOAD_0", "vm_pu"] == pytest.approx(152 / 150)
    balance = result.gen["p_mw"].sum() - result.losses_mw
    assert (balance, result.gen.loc["gen", "p_mw"].item()) == pytest.approx((600, 607))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"target_p": 0.0, "min_p": 10.0}, "its target_p is 0"),
        ({"target_v": 200.0}, "outside 0.8 to 1.2"),
        ({"min_q": 3.0, "max_q": 3.5}, "under 1 Mvar"),
    ],
)
def test_a_unit_that_pypowsybl_takes_off_voltage_control_is_named(columns, cause):
    network = pypowsybl.network.create_ieee14()
    network.update_generators(id="B2-G", **columns)
    with pytest.warns(ciflow.CaseWarning, match=f"gen B2-G.*{cause}"):
        assert_agrees(network)


def test_fictitious_injections_a_battery_that_regulates_and_a_line_without_impedance_agree():
    network = random_network(3)
    network.update_buses(id="M_0", fictitious_p0=30.0, fictitious_q0=-10.0)
    network.create_extensions(
        "voltageRegulation", id="store", voltage_regulator_on=True, target_v=404.0
    )
    network.update_vsc_converter_stations(id="V1", voltage_regulator_on=False)
    network.create_extensions(
        "standbyAutomaton",
        id="svc",
        standby=False,
        b0=1e-4,
        low_voltage_threshold=380.0,
        low_voltage_setpoint=390.0,
        high_voltage_threshold=420.0,
        high_voltage_setpoint=410.0,
    )
    network.update_lines(id="L45", r=0.0, x=0.0)
    network.update_generators(id="G4", voltage_regulator_on=False)
    assert_agrees(network, most=1e-5)


def test_units_past_their_limits_are_warned_of_with_the_way_to_pypowsybls_answer():
    with pytest.warns(ciflow.CaseWarning, match="past the Q limits.*pypowsybl's answer"):
        ciflow.solve(pypowsybl.network.create_ieee118())


def test_the_network_is_left_as_it_is_and_later_changes_to_it_do_not_reach_a_loaded_grid():
    network = random_network(1)
    before, plain = network.save_to_string(), ciflow.solve(network).voltage
    network.per_unit = True
    grid = pickle.loads(pickle.dumps(ciflow.load(network)))
    assert network.per_unit
    assert network.save_to_string() == before
    network.update_loads(id="D1", p0=9.0)
    assert ciflow.solve(grid).voltage == pytest.approx(plain, abs=1e-12)
    assert ciflow.solve(grid, outage="D2").voltage != pytest.approx(plain, abs=1e-4)


PROFILES = {
    ("load", "p0"): ("update_loads", "D1", [40.0, 220.0]),
    ("load", "q0"): ("update_loads", "DM", [-20.0, 70.0]),
    ("gen", "target_p"): ("update_generators", "G6", [0.0, 320.0]),
    ("gen", "target_v"): ("update_generators", "G3", [401.0, 409.0]),
    ("battery", "target_p"): ("update_batteries", "store", [-45.0, 45.0]),
    ("svc", "target_v"): ("update_static_var_compensators", "svc", [401.0, 409.0]),
    ("vsc_station", "target_q"): ("update_vsc_converter_stations", "V2", [-30.0, 30.0]),
    ("hvdc_line", "target_p"): ("update_hvdc_lines", "C link", [0.0, 150.0]),
    ("boundary_line", "p0"): ("update_boundary_lines", "B5", [-90.0, 90.0]),
    ("shunt", "section_count"): ("update_shunt_compensators", "coil", [0, 2]),
    ("ratio_tap_changer", "tap"): ("update_ratio_tap_changers", "down", [-3, 3]),
    ("phase_tap_changer", "tap"): ("update_phase_tap_changers", "shifter", [-3, 3]),
    ("switch", "open"): ("update_switches", "H1 coupler", [True, False]),
}


@pytest.mark.parametrize("key", PROFILES, ids=".".join)
def test_a_profile_of_a_set_point_equals_the_network_changed_by_pypowsybl(key):
    network, (update, id_, values) = random_network(2), PROFILES[key]
    profiles = {key: pd.DataFrame({id_: values * 3})}
    series = ciflow.solve_series(network, profiles=profiles, **AS_THERE)
    for step, value in enumerate(values):
        getattr(network, update)(id=id_, **{key[1]: value})
        assert_agrees(network)
        changed = ciflow.solve(network, **AS_THERE).branch["p_from_mw"].to_numpy()
        assert series.table("branch", "p_from_mw").iloc[step].to_numpy() == pytest.approx(
            changed, abs=1e-4
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (ciflow.Change("shunt", "bank", section_count=9), "shunt bank: it lacks so many sections"),
        (ciflow.Change("ratio_tap_changer", "down", tap=4), "down: its tap is outside its range"),
        (ciflow.Change("ratio_tap_changer", "down", tap=0.5), "down: its tap is not whole"),
        (ciflow.Change("line", "L01", x=3.0), "line.x cannot change; these can: in_service"),
        ("L99", "no element has the id 'L99'"),
        (("line", "down"), "'down' is a trafo, not a line"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused_by_name(change, message):
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.solve(random_network(0), outage=change)


@pytest.mark.parametrize("seed", range(3))
def test_file_controls_end_at_positions_at_which_pypowsybl_finds_the_same_voltages(seed):
    network = random_network(seed)
    network.update_ratio_tap_changers(
        id="down", regulated_side="TWO", target_v=222.0, target_deadband=3.0
    )
    network.update_ratio_tap_changers(id="down", regulating=True)
    network.update_static_var_compensators(id="svc", regulating=False)
    network.update_shunt_compensators(frame(id=["coil"], target_v=395.0, target_deadband=1.0))
    network.update_shunt_compensators(id="coil", voltage_regulation_on=True)
    result = ciflow.solve(network, file_controls=True, **AS_THERE)
    for name, row in result.controls.set_index("control").iterrows():
        if "TapChanger" in name:
            network.update_ratio_tap_changers(id=name.split("'")[-2], tap=int(row["tap_pos"]))
            assert row["at_limit"] or abs(row["value"] - row["target"]) < 0.0151
        elif "Shunt" in name:
            count = np.flatnonzero(np.isclose([0, -16, -48], row["setting"])).item()
            network.update_shunt_compensators(id="coil", section_count=count)
    assert sum(("TapChanger" in x) + ("Shunt" in x) for x in result.controls["control"]) == 2
    # The coil keeps the conductance of its first position.
    assert distance(result, their_voltages(network)) < 1e-4


def test_the_tap_of_a_third_winding_regulates_too():
    builder = Builder(0)
    builder.third_winding = {
        "regulating": True,
        "regulated_side": "THREE",
        "target_v": 66.0,
        "target_deadband": 0.0,
    }
    network = builder.build()
    free = ciflow.solve(network, file_controls=True)
    steps = [
        ciflow.solve(network, outage=ciflow.Change("ratio_tap_changer", "three", tap=k))
        for k in range(-3, 4)
    ]
    best = min(steps, key=lambda result: abs(result.bus.loc["T_0", "vm_pu"] - 66 / 63))
    assert free.voltage == pytest.approx(best.voltage, abs=1e-7)
    assert free.voltage != pytest.approx(ciflow.solve(network).voltage, abs=1e-3)


def test_a_phase_shifter_holds_its_flow():
    network = random_network(0)
    wanted = ciflow.solve(network).branch.loc[("trafo", "shifter"), "p_from_mw"] + 15
    steering = {"regulation_value": wanted, "regulated_side": "ONE", "target_deadband": 0.0}
    network.update_phase_tap_changers(
        id="shifter", regulation_mode="ACTIVE_POWER_CONTROL", **steering
    )
    network.update_phase_tap_changers(id="shifter", regulating=True)
    with pytest.warns(ciflow.CaseWarning, match="trafo shifter: its angle moves without steps"):
        result = ciflow.solve(network, file_controls=True)
    assert result.branch.loc[("trafo", "shifter"), "p_from_mw"] == pytest.approx(wanted)


@pytest.mark.parametrize("name", ["micro_grid_be_network", "ieee14"])
def test_the_dc_flow_the_pv_curve_and_the_sensitivities_take_a_network(name):
    network = getattr(pypowsybl.network, f"create_{name}")()
    ours = ciflow.solve(network, algorithm="dc", distributed_slack=True).branch.loc["line"]
    curve, trafo = ciflow.trace_pv_curve(network), network.get_2_windings_transformers().index[0]
    assert set(curve.weakest_buses) <= set(network.get_buses().index)
    assert ciflow.BusImpedance(network).without_branch(trafo)
    pypowsybl.loadflow.run_dc(network)
    assert ours["p_from_mw"].to_numpy() == pytest.approx(network.get_lines()["p1"], abs=0.5)


def test_a_slack_that_no_unit_can_share_and_a_target_in_the_wrong_unit_are_warned_of():
    network = pypowsybl.network.create_ieee14()
    with pytest.warns(ciflow.CaseWarning, match="gen B2-G: its target_v is outside"):
        ciflow.solve(network, outage=ciflow.Change("gen", "B2-G", target_v=1.0))
    network.update_generators(id=["B1-G", "B2-G"], target_p=[0.0, 0.0])
    with pytest.warns(ciflow.CaseWarning, match="no unit can share the slack at bus VL1_0"):
        ciflow.solve(network, distributed_slack=True)
