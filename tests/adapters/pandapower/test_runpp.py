"""`pp.runpp` with ciflow's algorithms against pandapower's own Newton."""

import pickle
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ciflow
from ciflow.adapters.pandapower import reader
from ciflow.adapters.pandapower.source import built_in_nets
from tests import built_in
from tests.grids import BOTH, seeds
from tests.nets import assert_agrees, assert_same_results, imbalance_mva, random_net, ring, solved

QUICK = "case118", "example_multivoltage", "mv_oberrhein", "iceland", "create_cigre_network_mv"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=() if n in QUICK else pytest.mark.slow)
        for n in sorted(built_in_nets())
    ],
)
def test_every_grid_of_pandapower_networks(name):
    net = built_in_nets()[name]()
    try:
        theirs = solved(net, "nr")
    except (pp.LoadflowNotConverged, UserWarning, ValueError):
        pytest.skip("pandapower's own Newton does not solve it")
    for algorithm in BOTH:
        assert_same_results(solved(net, algorithm), theirs)


@settings(max_examples=6)
@given(seeds, st.booleans())
def test_solve_gives_a_nets_result_tables_and_leaves_it_alone(seed, q_limits):
    net = random_net(seed)
    before = pp.to_json(net)
    result = ciflow.solve(net, q_limits=q_limits)
    assert pp.to_json(net) == before
    theirs = solved(net, "nr", enforce_q_lims=q_limits)
    np.testing.assert_allclose(result.bus.vm_pu, theirs.res_bus.vm_pu, atol=1e-6)
    assert result.bus.index.equals(net.bus.index)
    for table in ("gen", "ext_grid"):
        columns = ["p_mw", "q_mvar"]
        np.testing.assert_allclose(
            result.gen.loc[table][columns], theirs[f"res_{table}"][columns].fillna(0), atol=1e-4
        )
    for table in ("line", "trafo"):
        wanted = theirs[f"res_{table}"].loading_percent.fillna(0)
        np.testing.assert_allclose(result.branch.loc[table].loading_percent, wanted, atol=1e-3)
    windings = max(
        result.branch.loc[f"trafo3w_{side}"].loading_percent.iloc[0] for side in ("hv", "mv", "lv")
    )
    assert windings == pytest.approx(theirs.res_trafo3w.loading_percent.iloc[0], abs=1e-3)


@pytest.mark.parametrize("name", ["case14", "case118", "case300", "case1354pegase", "mv_oberrhein"])
@pytest.mark.parametrize("algorithm", ["ci_nr", "polar_nr"])
def test_iterates_are_those_of_polar_newton(name, algorithm):
    net = getattr(built_in, name)()
    ours, theirs = (
        solved(net, a, init="dc", v_debug=True)._ppc["internal"] for a in (algorithm, "nr")
    )
    assert ours["Vm_it"].shape == theirs["Vm_it"].shape
    iterates = [each["Vm_it"] * np.exp(1j * each["Va_it"]) for each in (ours, theirs)]
    np.testing.assert_allclose(*iterates, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "start",
    [
        {"init": "flat"},
        {"init": "dc"},
        {"init": "results"},
        {"init_vm_pu": 0.97, "init_va_degree": "flat"},
        {"init_vm_pu": np.linspace(0.95, 1.05, 14), "init_va_degree": np.linspace(0, -9, 14)},
        {"init_vm_pu": "results", "init_va_degree": "dc"},
    ],
)
def test_an_explicit_start_is_honoured(start):
    net = solved(built_in.case14(), "nr")
    net.load.p_mw *= 1.1
    ours, theirs = (solved(net, a, v_debug=True, **start)._ppc["internal"] for a in ("ci_nr", "nr"))
    for name in ("Vm_it", "Va_it"):
        np.testing.assert_allclose(ours[name][:, 0], theirs[name][:, 0], atol=1e-12)


def test_half_a_start_is_completed_by_the_estimate():
    internal = solved(built_in.case14(), "ci_nr", init_vm_pu=0.97, v_debug=True)._ppc["internal"]
    np.testing.assert_allclose(internal["Vm_it"][internal["pq"], 0], 0.97)
    assert np.abs(internal["Va_it"][:, 0] - np.angle(internal["V"])).max() < 0.05


@pytest.mark.parametrize(
    "algorithm", ["ci_nr_scheduled", "polar_nr", "fd_xb", "fd_bx", "gauss_seidel"]
)
def test_the_other_methods_with_q_limits(algorithm):
    net = built_in.case30()
    net.gen.max_q_mvar = 20.0
    ours = solved(net, algorithm, enforce_q_lims=True)
    assert np.isclose(ours.res_gen.q_mvar, 20).any()
    assert_same_results(ours, solved(net, "nr", enforce_q_lims=True))


def test_q_limits_one_at_a_time():
    net = built_in.case118()
    net.gen.min_q_mvar = np.nan  # pandapower's own loop fails if a lower limit is the worst.
    net.gen.max_q_mvar *= 0.6
    assert (
        np.isclose(assert_agrees(net, enforce_q_lims=2).res_gen.q_mvar, net.gen.max_q_mvar).sum()
        > 3
    )


def test_capability_curves_and_shunt_tables():
    net = ring()
    pp.create_gen(
        net,
        2,
        20,
        1.04,
        reactive_capability_curve=True,
        id_q_capability_characteristic=0,
        curve_style="straightLineYValues",
    )
    curve = {"p_mw": [0.0, 40], "q_min_mvar": [-10.0, -2], "q_max_mvar": [10.0, 2]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
    pp.control.create_q_capability_characteristics_object(net)
    pp.create_shunt(
        net, 3, -1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    steps = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-1.0, -5], "p_mw": [0.0, 0.1]}
    net["shunt_characteristic_table"] = pd.DataFrame(steps)
    assert assert_agrees(net, enforce_q_lims=True).res_gen.q_mvar[0] == pytest.approx(6)
    assert ciflow.Solver(net).solve(q_limits=True).gen.q_mvar["gen", 0] == pytest.approx(6)


def test_several_slacks_in_one_island_and_at_one_bus():
    net = ring()
    pp.create_ext_grid(net, 2, 1.01, -0.5)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_gen(net, 0, 3, 1.02, min_q_mvar=-1, max_q_mvar=1)
    for options in ({}, {"enforce_q_lims": True}, {"distributed_slack": True}):
        assert imbalance_mva(assert_agrees(net, **options)) < 1e-6


def test_a_net_of_one_bus():
    net = built_in.empty()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    pp.create_load(net, 0, 1, 0.5)
    assert solved(net, "ci_nr").res_ext_grid.loc[0].tolist() == pytest.approx([1, 0.5])
    assert ciflow.solve(net).branch.empty


def test_pandapowers_own_algorithms_warn_of_controls_and_leave_no_stale_table():
    controls = [ciflow.PhaseShifter(0, p_mw=40)]
    net = solved(built_in.case14(), "ci_nr", controls=controls)
    with pytest.warns(ciflow.CaseWarning, match="ignore ciflow's controls"):
        pp.runpp(net, controls=controls)
    assert "res_control" not in net


def test_pandapowers_own_algorithms_never_reach_ciflow(monkeypatch):
    monkeypatch.setattr("ciflow.adapters.pandapower.runpp.run", None)
    net = ring()
    for algorithm in ("nr", "bfsw", "fdxb"):
        pp.runpp(net, algorithm=algorithm)
        assert net.converged
    pp.rundcpp(net)
    with pytest.raises(KeyError):
        pp.runpp(net, algorithm="no_such")


def test_pandapowers_solvers_are_never_called(monkeypatch):
    for name in ("_run_pf_algorithm", "_run_newton_raphson_pf", "_run_dc_pf"):
        monkeypatch.setattr(f"pandapower.powerflow.{name}", None)
    net = solved(ring(), "ci_nr", init="dc")
    pp.runpp(net, algorithm="ci_nr", recycle={"bus_pq": True, "gen": False, "trafo": False})
    assert net.converged


def test_failure_raises_pandapowers_exception_and_leaves_no_results():
    net = ring()
    pp.create_dcline(net, 1, 3, 2, 1, 0.1, 1.0, 1.0)
    net = solved(net, "ci_nr")
    net.load.p_mw *= 200
    with pytest.raises(
        pp.LoadflowNotConverged, match=r"solves up to [\d.]+% of this loading"
    ) as caught:
        pp.runpp(net, algorithm="ci_nr", init="results")
    assert not net.converged
    assert net.res_bus.isna().all(axis=None)
    assert net.gen.empty
    assert pickle.loads(pickle.dumps(caught.value)).diagnosis == caught.value.diagnosis
    net.load.p_mw /= 200
    pp.runpp(net, algorithm="ci_nr", init="results")
    assert_same_results(net, solved(net, "nr"))


def test_without_the_connectivity_check():
    net = ring()
    assert_agrees(net, check_connectivity=False)
    net.line.loc[[1, 3], "in_service"] = False
    with pytest.raises(pp.LoadflowNotConverged, match="no slack supplies bus 2, bus 3"):
        pp.runpp(net, algorithm="ci_nr", check_connectivity=False)


def test_bad_data_is_named():
    net = ring()
    net.line.loc[3, ["length_km", "name"]] = 0.0, "North"
    with pytest.raises(
        ciflow.CaseError, match=r'line 3 "North" \(bus 3 to bus 4\).*zero impedance'
    ):
        pp.runpp(net, algorithm="ci_nr")
    net = ring()
    net.bus.loc[2, "vn_kv"] = np.nan
    with pytest.raises(ciflow.CaseError, match="bus 2: its vn_kv"):
        pp.runpp(net, algorithm="ci_nr")
    net = ring()
    net.load.loc[2, "p_mw"] = np.nan
    for solve in (ciflow.solve, lambda net: pp.runpp(net, algorithm="ci_nr")):
        with pytest.raises(ciflow.CaseError, match=r"load 2: .*NaN"):
            solve(net)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"lightsim2grid": True}, "lightsim2grid"),
        ({"algorithm": "dc"}, "rundcpp"),
    ],
)
def test_unsupported_options_are_named(options, named):
    with pytest.raises(NotImplementedError, match=named):
        pp.runpp(ring(), **{"algorithm": "ci_nr"} | options)


def test_a_table_of_a_later_pandapower_is_refused_only_in_service(monkeypatch):
    net = ring()
    net["upfc"] = pd.DataFrame({"in_service": [True]})
    monkeypatch.setattr(reader, "UNMODELLED", ["upfc"])
    with pytest.raises(NotImplementedError, match=r'upfc 0 in net\.upfc; use algorithm="nr"'):
        pp.runpp(net, algorithm="ci_nr")
    net.upfc.in_service = False
    assert_agrees(net)


def mixed_bus():
    net = built_in.empty()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.3, 0.3, 0, 1)
    pp.create_load(net, 1, 4, const_z_p_percent=100, const_z_q_percent=100)
    pp.create_load(net, 1, 0.1)
    pp.create_sgen(net, 1, 1)
    return net


def test_averaged_zip_shares_are_the_default_and_warn_once():
    net = mixed_bus()
    with pytest.warns(ciflow.CaseWarning, match="bus 1. Pass per_load_zip=True") as caught:
        [pp.runpp(net, algorithm="ci_nr") for _ in range(3)]
    assert sum(w.category is ciflow.CaseWarning for w in caught) == 1
    assert_same_results(net, solved(net, "nr"))
    assert imbalance_mva(net) > 0.05
    with pytest.warns(ciflow.CaseWarning, match="per_load_zip"):
        np.testing.assert_allclose(ciflow.solve(net).bus.vm_pu, net.res_bus.vm_pu)


@pytest.mark.parametrize("algorithm", BOTH)
def test_per_load_zip_balances(algorithm):
    net = mixed_bus()
    pp.create_load(net, 0, 2, 1, const_i_p_percent=100)
    net.ext_grid.vm_pu = 1.04
    with warnings.catch_warnings():
        warnings.simplefilter("error", ciflow.CaseWarning)
        ours = solved(net, algorithm, per_load_zip=True)
    assert imbalance_mva(ours) < 1e-7
    result = ciflow.solve(net, per_load_zip=True)
    assert result.gen.p_mw["ext_grid", 0] == pytest.approx(ours.res_ext_grid.p_mw[0])


@pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
@pytest.mark.parametrize("distributed_slack", [False, True])
def test_zip_loads_at_generator_buses_give_pandapowers_tables(distributed_slack):
    net = built_in.case14()
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0
    net.gen.slack_weight = 1.0
    assert_agrees(net, distributed_slack=distributed_slack)


def test_an_island_without_a_slack_is_warned_of_with_its_load():
    net = built_in.case9()
    net.line.loc[(net.line.from_bus == 4) | (net.line.to_bus == 4), "in_service"] = False
    pp.create_sgen(net, 4, 30)
    for route in (ciflow.solve, ciflow.solve_contingencies, ciflow.trace_pv_curve):
        with pytest.warns(ciflow.CaseWarning, match="no slack supplies bus 4.*90 MW"):
            route(net)


def test_fused_buses_keep_their_own_ids():
    net = ring()
    twin = pp.create_bus(net, 110, name="twin")
    pp.create_switch(net, 2, twin, "b")
    net.line.loc[1, "to_bus"] = twin
    pp.create_gen(net, twin, 5)
    result = ciflow.solve(net)
    assert (result.branch.to_bus["line", 1], result.gen.bus["gen", 0]) == (twin, twin)
    assert result.branch.from_bus["line", 2] == 2
    net.line.loc[1, "length_km"] = 0.0
    with pytest.raises(ciflow.CaseError, match='bus 1 to bus 5 "twin"'):
        ciflow.solve(net)


@pytest.mark.parametrize(
    ("control", "cause"),
    [
        (ciflow.TapChanger(("line", 1), vm_pu=1.01), "moves its ratio"),
        (ciflow.TapChanger(0, vm_pu=1.0), "moves its ratio"),
        (ciflow.PhaseShifter(("line", 1), p_mw=5), "moves its angle"),
    ],
)
@pytest.mark.parametrize("broken", [{"tap_side": None}, {"tap_changer_type": None}])
def test_a_control_on_an_element_that_cannot_do_it_warns(control, cause, broken):
    net = ring()
    pp.create_load(net, pp.create_bus(net, 20), 5)
    pp.create_transformer(net, 2, 5, "25 MVA 110/20 kV")
    with warnings.catch_warnings():
        warnings.simplefilter("error", ciflow.CaseWarning)
        assert "tap_pos" in ciflow.solve(net, controls=[ciflow.TapChanger(0, vm_pu=1.0)]).controls
    net.trafo = net.trafo.assign(**broken)
    with pytest.warns(ciflow.CaseWarning, match=f"has no tap changer that {cause}"):
        assert "tap_pos" not in solved(net, "ci_nr", controls=[control]).res_control
