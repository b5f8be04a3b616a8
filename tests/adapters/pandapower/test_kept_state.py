"""What is kept from one call to the next misses no change, and what a solve leaves is its own."""

import copy
import pickle
import random
import signal

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ciflow
from tests import built_in
from tests.full_nets import full_net
from tests.grids import case, seeds
from tests.nets import assert_same_results, ring, solved
from tests.platforms import needs_posix


@pytest.mark.slow
@needs_posix("a timer's signal")
def test_ctrl_c_is_a_keyboard_interrupt_wherever_it_falls():
    net, rng, seen = built_in.example_multivoltage(), random.Random(0), set()
    pp.runpp(net, algorithm="ci_nr")
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    for _ in range(300):
        try:
            signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-4, 3e-3))
            for _ in range(200):
                pp.runpp(net, algorithm="ci_nr")
        except BaseException as error:
            seen.add(type(error))
    signal.signal(signal.SIGALRM, before)
    assert seen == {KeyboardInterrupt}


@pytest.mark.parametrize(
    "create",
    [
        lambda net: pp.create_sgen(net, 2, 20),
        lambda net: pp.create_storage(net, 2, 5, 10),
        lambda net: pp.create_ward(net, 2, 1, 1, 1, 1),
        lambda net: pp.create_gen(net, 2, 20, vm_pu=1.01),
    ],
)
def test_recycling_sees_the_first_row_of_a_table(create):
    net = solved(ring(), "ci_nr")
    pp.runpp(net, algorithm="ci_nr")
    create(net)
    wanted = solved(net, "nr")
    pp.runpp(net, algorithm="ci_nr", recycle={"bus_pq": True, "gen": True, "trafo": False})
    assert_same_results(net, wanted)


@pytest.mark.parametrize("value", [[90.0, 70.0], [], "90 MW", np.nan, 1j, None])
def test_a_warm_solver_refuses_what_a_new_one_does(value):
    solver = ciflow.Solver("case9")
    for _ in range(3):
        solver.solve(load_p={5: 90.0}, load_q={5: 30.0}, max_iterations=9)
    with pytest.raises(ciflow.CaseError):
        solver.solve(load_p={5: value}, load_q={5: 30.0}, max_iterations=9)
    with pytest.raises(ValueError, match="whole number"):
        solver.solve(load_p={5: 90.0}, load_q={5: 30.0}, max_iterations=9.0)


def test_a_warm_solver_follows_the_keys_of_its_profiles():
    solver = ciflow.Solver(net := ring())
    for column in ("p_mw", "p_mw", "p_mw", "scaling", "q_mvar", "p_mw"):
        values = {("load", column): {1: 2.0}}
        wanted = ciflow.Solver(net).solve(profiles=values).voltage
        np.testing.assert_allclose(solver.solve(profiles=values).voltage, wanted, atol=1e-8)


@pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
def test_an_option_of_load_cannot_be_given_later():
    data = case("case9") | {"dcline": [[4, 7, 1, 10, 9, 0, 0, 1, 1, 0, 20, -9, 9, -9, 9, 0, 0]]}
    for source, option in ((ring(), "per_load_zip"), (data, "dclines"), (ring(), "tdpf_delay_s")):
        with pytest.raises(ciflow.CaseError, match=f"loaded without {option}"):
            ciflow.solve(ciflow.load(source), **{option: True})
        ciflow.solve(ciflow.load(source, **{option: True}), **{option: True})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
@settings(max_examples=25)
@given(seeds, st.booleans(), st.floats(0.98, 1.03))
def test_a_taps_result_is_the_power_flow_at_its_position(seed, discrete, vm_pu):
    """With Q limits, and with a tap table."""
    net, own = full_net(seed, facts=False), {"tap_changer_type": "Ratio", "tap_side": "hv"}
    name = "trafo3w" if seed % 3 == 0 else "trafo"
    table, first = net.trafo_characteristic_table, net[name].index[0]
    table["voltage_ratio"] = 1 + table.step * 0.012 + table.step**2 * 0.001
    for column, value in (own | {"tap_step_degree": 0.0, "tap_step_percent": 1.2}).items():
        net[name].at[first, column] = value
    net[name].at[first, "tap_dependency_table"] = is_tabled = discrete and seed % 2 == 0
    net.trafo3w["tap_at_star_point"] = False
    net.trafo = net.trafo.drop(columns=net.trafo.filter(like="tap2"))
    bus = net[name].at[first, "mv_bus" if name == "trafo3w" else "lv_bus"]
    pp.create_gen(net, pp.create_bus(net, 20.0), 1.0, vm_pu=1.0, min_q_mvar=-3, max_q_mvar=3)
    pp.create_line_from_parameters(net, bus, net.bus.index[-1], 2, 0.1, 0.35, 0, 1)
    branch = first if name == "trafo" else ("trafo3w_hv", first)
    tap = ciflow.TapChanger(
        branch, bus=bus, vm_pu=vm_pu, deadband=0.003 * discrete, discrete=discrete
    )
    try:
        pp.runpp(net, algorithm="ci_nr", enforce_q_lims=True, controls=[tap])
    except pp.LoadflowNotConverged:
        assume(False)
    position = net[name].at[first, "tap_pos"] = net.res_control["tap_pos"][0]
    assert not is_tabled or position in range(-2, 3)
    assert_same_results(net, solved(net, "ci_nr", enforce_q_lims=True))


def test_a_continuous_tap_lies_between_the_steps_of_its_table():
    net = built_in.simple_four_bus_system()
    steps = np.arange(-2, 3)
    table = {
        "id_characteristic": 0,
        "step": steps,
        "voltage_ratio": 1 + 0.01 * steps**3 + 0.01 * steps,
    }
    net["trafo_characteristic_table"] = pd.DataFrame(
        table | {"angle_deg": steps, "vk_percent": 4 + steps / 4, "vkr_percent": 1.2}
    )
    net.trafo[["tap_dependency_table", "id_characteristic_table"]] = True, 0
    at = [solved(net_with(net, position), "nr").res_bus.vm_pu[1] for position in (1, 2)]
    result = ciflow.solve(net, controls=[ciflow.TapChanger(0, vm_pu=np.mean(at))])
    assert result.controls["tap_pos"][0] == pytest.approx(1.5, abs=0.05)
    assert result.iterations < 6


def net_with(net, position):
    net = copy.deepcopy(net)
    net.trafo["tap_pos"] = position
    return net


@pytest.mark.parametrize(
    "cell", [{"tap_changer_type": None}, {"tap_side": None}, {"tap_step_percent": np.nan}]
)
def test_a_tap_without_effect_is_warned_of(cell):
    net = net_with(built_in.simple_four_bus_system(), 2)
    net.trafo = net.trafo.assign(**cell)
    with pytest.warns(ciflow.CaseWarning, match=r"trafo 0.*tap_pos has no effect"):
        pp.runpp(net, algorithm="ci_nr")


@pytest.mark.parametrize(
    "ids",
    [
        lambda x: x + 10**15,
        lambda x: x - 3,
        lambda x: x.astype("Int64"),
        lambda x: x.astype("uint8"),
    ],
)
@pytest.mark.parametrize("table", ["bus", "gen", "ext_grid", "line"])
def test_a_solved_net_copies_and_pickles_whatever_its_indices(table, ids):
    net = ring()
    pp.create_gen(net, 2, 5)
    pp.create_xward(net, pp.create_bus(net, 110, index=7), 1, 1, 1, 1, 1, 9, 1)
    net[table].index = ids(net[table].index)
    if table == "bus":
        for name, column in pp.element_bus_tuples():
            net[name][column] = ids(net[name][column].astype("int64"))
    pp.runpp(net, algorithm="ci_nr")
    for other in (copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert_same_results(other, net)


def test_result_frames_share_nothing_with_other_nets():
    first, second = solved(ring(), "ci_nr"), ring()
    for name in ("res_load", "res_line", "res_bus"):
        first[name].columns.values[0] = "renamed"
    pp.runpp(second, algorithm="ci_nr")
    assert_same_results(second, solved(ring(), "nr"))


@pytest.mark.parametrize("limits", [("min_q_mvar", "max_q_mvar"), ("min_p_mw", "max_p_mw")])
def test_all_routes_agree_on_swapped_limits(limits):
    net, options = ring(), {"enforce_q_lims": True, "enforce_p_lims": True}
    pp.create_sgen(net, 2, -40, q_mvar=-40, **dict(zip(limits, (30, -30), strict=True)))
    wanted = solved(net, "nr", **options).res_bus.vm_pu
    pp.set_user_pf_options(net, enforce_p_lims=True)
    rows, solver = np.full((9, 1), -40.0), ciflow.Solver(net)
    found = [solver.solve(sgen_p=[-40.0], sgen_q=[-40.0], q_limits=True).voltage for _ in range(3)]
    found += list(ciflow.solve_series(net, sgen_p=rows, sgen_q=rows, q_limits=True).voltage)
    for voltage in (*found, solved(net, "ci_nr", **options).res_bus.vm_pu):
        np.testing.assert_allclose(abs(voltage), wanted, atol=1e-7)


def test_a_word_for_the_start_is_taken_in_any_case_or_refused_as_init():
    assert_same_results(solved(ring(), "ci_nr", init="DC"), solved(ring(), "nr"))
    with pytest.raises(ciflow.CaseError, match=r'init is "ac".*"dc"'):
        solved(ring(), "ci_nr", init="ac")


def test_a_nets_bus_is_found_in_the_jacobian_as_the_manual_says():
    net = solved(full_net(3, facts=False), "ci_nr")
    kept = net.bus.index[~net._pd2ppc_lookups["merged_bus"][net.bus.index]]
    matrix = ciflow.jacobian(net, algorithm="polar_nr")
    is_held = [matrix[2 * k].count_nonzero() == 1 for k in range(len(kept))]
    slacks = [
        *net.ext_grid.bus[net.ext_grid.in_service],
        *net.gen.bus[net.gen.slack & net.gen.in_service],
    ]
    assert is_held == (kept.isin(slacks) | net.res_bus.vm_pu[kept].isna()).tolist()


def test_the_facts_devices_have_their_own_parts_of_the_admittance_matrix():
    net = full_net(5, facts=True)
    for name in ("svc", "tcsc", "ssc"):
        net[name]["in_service"], net[name]["controllable"] = True, name == "svc"
    ours, theirs = (solved(net, name)._ppc["internal"] for name in ("ci_nr", "nr"))
    for name in ("Ybus", "Ybus_svc", "Ybus_tcsc", "Ybus_ssc"):
        assert theirs[name].count_nonzero()
        np.testing.assert_allclose(
            ours[name].toarray(), theirs[name].toarray(), atol=1e-5, err_msg=name
        )
