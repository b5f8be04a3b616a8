"""runpp_3ph beside pandapower's own, the balanced solver, and the laws of circuits."""

import copy
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import ciflow
from tests import built_in
from tests.grids import seeds
from tests.phase_nets import CABLE, SOURCE, TABLES, bus_voltage, by_phase, phase_net, small_net
from tests.profiles import Tables, net_at, random_profiles

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:no s(ource|lack)")
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))


def ours(net, **options):
    net = copy.deepcopy(net)
    pp.runpp_3ph(net, algorithm="ci_nr", **options)
    return net


def theirs(net, **options):
    net = copy.deepcopy(net)
    pp.runpp_3ph(net, **options)
    return net


def mva(table, end=""):
    return by_phase(table, f"p_{{}}{end}_mw") + 1j * by_phase(table, f"q_{{}}{end}_mvar")


def assert_balanced(result):
    table = result.conductor.query("node not in ('ground', 'inner')")
    sums = (table.i_ka * np.exp(1j * np.radians(table.i_degree))).groupby(table.node).sum()
    assert np.abs(sums).max() < 1e-7


@pytest.mark.slow
@settings(max_examples=25)
@given(seeds, st.booleans(), st.sampled_from(["current", "power"]))
def test_every_table_is_pandapowers(seed, q_limits, trafo_loading):
    net = phase_net(seed, gens="res_gen_3ph" in built_in.empty())
    trafo_loading = trafo_loading if len(net.trafo) == 1 else "current"  # Else pandapower crashes.
    options = {"enforce_q_lims": q_limits, "trafo_loading": trafo_loading}
    found = ours(net, **options)
    net.gen[["min_q_mvar", "max_q_mvar"]] /= 3  # pandapower allows them in each phase.
    try:
        expected = theirs(net, max_iteration=100, **options)
    except pp.LoadflowNotConverged:
        assume(False)
    assume(expected.res_bus_3ph.vm_a_pu.notna().any())
    for bus in net.gen.bus:
        # pandapower divides by the gen's V0 and V2. Without those, its power is noise.
        if abs(bus_voltage(found)[net.bus.index.get_loc(bus)].sum()) < 1e-6 or (
            found.res_bus_3ph.unbalance_percent[bus] < 1e-4
        ):
            for each in (found, expected):
                for table, row in ((each.res_gen_3ph, 0), (each.res_bus_3ph, bus)):
                    table.loc[row, table.filter(regex="^[pq]_").columns] = 0.0
    for name in TABLES.split():
        if f"res_{name}_3ph" in expected:
            tables = (each[f"res_{name}_3ph"] for each in (found, expected))
            pd.testing.assert_frame_equal(*tables, atol=2e-5, rtol=2e-5, obj=name)


@pytest.mark.slow
@given(seeds, st.booleans())
def test_each_phase_balances_and_every_route_has_the_same_answer(seed, q_limits):
    net, rng = phase_net(seed), np.random.default_rng(seed)
    net.load["const_z_p_percent"], net.load["const_i_q_percent"] = 30.0, 50.0
    given = {
        "asymmetric_load_p": rng.uniform(0, 0.02, (12, len(net.asymmetric_load), 3)),
        "load_q": rng.uniform(0, 0.02, (12, len(net.load))),
        "gen_p": rng.uniform(0, 1, (12, len(net.gen))),
        "ext_grid_vm": net.ext_grid.vm_pu[0] + rng.uniform(-0.002, 0.002, (12, 1)),
    }
    given = {name: values for name, values in given.items() if values.size}
    series = ciflow.solve_series(net, three_phase=True, q_limits=q_limits, **given)
    solver = ciflow.Solver(net, three_phase=True)
    for step in (3, 11):
        row = {name: values[step] for name, values in given.items()}
        result = solver.solve(q_limits=q_limits, start="last", **row)
        net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]] = row.get("asymmetric_load_p", 0)
        net.load["q_mvar"], net.gen["p_mw"] = row.get("load_q", 0), row.get("gen_p", 0)
        net.ext_grid["vm_pu"] = row["ext_grid_vm"]
        solved = ours(net, enforce_q_lims=q_limits)
        for voltage in (result.voltage, series.voltage[step]):
            np.testing.assert_allclose(voltage, bus_voltage(solved).ravel(), atol=1e-7)
        np.testing.assert_allclose(series.s_to_mva[step].real, result.branch.p_to_mw, atol=1e-6)
        supply = mva(solved.res_ext_grid_3ph).sum().real
        assert result.gen.p_mw["ext_grid", 0] == pytest.approx(supply, abs=1e-6)
        for name in {"line", "trafo"} & set(result.branch.index.get_level_values(0)):
            loading = solved[f"res_{name}_3ph"].loading_percent.fillna(0)
            np.testing.assert_allclose(result.branch.loading_percent[name], loading, atol=1e-4)
        assert_balanced(result)


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds)
def test_every_table_of_a_series_with_any_columns_is_that_of_runpp_3ph(seed):
    net, rng = phase_net(seed), np.random.default_rng(seed)
    profiles = random_profiles(net, rng, 6)
    for column in ("p_a_mw", "p_c_mw", "q_b_mvar")[: 3 * bool(len(net.asymmetric_load))]:
        profiles["asymmetric_load", column] = pd.DataFrame(
            rng.uniform(0, 0.02, (6, len(net.asymmetric_load))), columns=net.asymmetric_load.index
        )
    assume(profiles)
    series = ciflow.solve_series(net, three_phase=True, profiles=profiles)
    assume(series.converged[4])
    tables, solved = Tables(series), ours(own := net_at(net, profiles, 4))
    for name in ("bus", "line", "trafo", "ext_grid", "gen", "load", "sgen", "asymmetric_load"):
        tables.assert_row(4, f"res_{name}_3ph", solved[f"res_{name}_3ph"])
    values = {key: frame.iloc[4] for key, frame in profiles.items()}
    result = ciflow.Solver(net, three_phase=True).solve(profiles=values)
    np.testing.assert_allclose(
        result.voltage, ciflow.solve(own, three_phase=True).voltage, atol=1e-7
    )
    for name in ("node", "bus", "gen", "branch"):
        tables.assert_row(4, name, getattr(result, name))
    tables.assert_row(4, "conductor", result.conductor.drop(columns="i_degree"))


@pytest.mark.slow
@given(seeds, st.booleans())
def test_a_balanced_net_has_the_balanced_answer(seed, q_limits):
    net = phase_net(seed, balanced=True)
    net.load["const_z_p_percent"], net.load["const_i_q_percent"] = 30.0, 50.0
    bus = net.bus.index[2]
    pp.create_motor(net, bus, 0.01, 0.85)
    pp.create_storage(net, bus, 0.01, 1, q_mvar=0.002)
    pp.create_ward(net, bus, 0.01, 0.002, 0.003, -0.004)
    pp.create_switch(net, bus, end := pp.create_bus(net, net.bus.vn_kv[bus]), "b", z_ohm=0.05)
    pp.create_sgen(net, end, 0.02, type="PV")
    pp.create_xward(net, end, 0.01, 0, 0, 0, 20, 200, 1.0)
    expected = ciflow.solve(net, per_load_zip=True, q_limits=q_limits)
    result = ciflow.solve(net, three_phase=True, q_limits=q_limits)
    np.testing.assert_allclose(result.voltage, np.outer(expected.voltage, TURNS).ravel(), atol=1e-7)
    for table, column in (("gen", "p_mw"), ("gen", "q_mvar"), ("branch", "q_from_mvar")):
        np.testing.assert_allclose(
            *(getattr(r, table)[column] for r in (result, expected)), atol=1e-6
        )


def supplied_mw(net):
    return mva(net.res_ext_grid_3ph).sum().real


@pytest.mark.parametrize(
    "add",
    [
        lambda net: pp.create_load(net, 1, 0.1, type="house"),
        lambda net: pp.create_sgen(net, 1, -0.1, type="PV"),
        lambda net: pp.create_storage(net, 1, 0.1, 1),
        lambda net: pp.create_motor(net, 1, 0.1, 1.0),
        lambda net: pp.create_ward(net, 1, 0.1, 0, 0, 0),
        lambda net: pp.create_load(net, 0, 0.1),
    ],
)
def test_power_that_pandapower_drops_is_supplied(add):
    net, before = small_net(), supplied_mw(ours(small_net()))
    add(net)
    assert supplied_mw(theirs(net)) == pytest.approx(before, abs=1e-6)
    assert supplied_mw(ours(net)) == pytest.approx(before + 0.1, abs=1e-4)


def test_zip_shares_count():
    net = small_net()
    pp.create_load(net, 3, 0.18, const_z_p_percent=100)
    solved = ours(net)
    taken = 0.06 * (np.abs(bus_voltage(solved)[3]) ** 2).sum()
    assert solved.res_load_3ph.p_mw[0] == pytest.approx(taken)
    assert abs(theirs(net).res_load_3ph.p_mw[0] - taken) > 1e-4


def test_the_ext_grid_gives_what_its_line_takes_when_z0_is_not_z2():
    net = small_net("YNyn")
    net.ext_grid["x0x_max"] = 3.0
    gaps = [
        mva(n.res_ext_grid_3ph) - mva(n.res_line_3ph, "_from")[0] for n in (ours(net), theirs(net))
    ]
    assert np.abs(gaps[0]).max() < 1e-9 < 1e-4 < np.abs(gaps[1]).max()


def test_a_switch_has_its_impedance_in_each_phase():
    net = small_net()
    net.asymmetric_load["bus"] = pp.create_bus(net, 0.4)
    pp.create_switch(net, 3, 4, "b", z_ohm=0.1)
    for solve, share in ((ours, 1), (theirs, 1 / 3)):
        volts = bus_voltage(solve(net)) * 400 / np.sqrt(3)
        amps = abs(0.03e6 + 0.01e6j) / abs(volts[4, 0])
        assert abs(volts[3, 0] - volts[4, 0]) == pytest.approx(0.1 * amps * share, rel=1e-4)


def test_yzn_does_not_depend_on_the_base_power():
    for solve, is_same in ((ours, True), (theirs, False)):
        one, ten = (bus_voltage(solve(small_net("Yzn", sn_mva))) for sn_mva in (1.0, 10.0))
        assert np.allclose(one, ten, atol=1e-6, rtol=0) == is_same


def test_an_overload_is_explained_and_leaves_nan():
    net = small_net()
    pp.runpp_3ph(net, algorithm="ci_nr")
    net.asymmetric_load["scaling"] = 100.0
    with pytest.raises(pp.LoadflowNotConverged, match="collapses at bus 3 phase a") as caught:
        pp.runpp_3ph(net, algorithm="ci_nr")
    assert not net.converged
    assert net.res_bus_3ph.isna().all().all()
    share = caught.value.diagnosis.max_scale
    net.asymmetric_load["scaling"] = 99.5 * share
    assert ours(net).res_bus_3ph.vm_a_pu[3] > 0.4
    net.asymmetric_load["scaling"] = 101 * share
    with pytest.raises(ciflow.ConvergenceError):
        ours(net)


@pytest.mark.parametrize(
    ("group", "shift", "windings"),
    [
        ("Dyn1", 30, "conns=[delta wye] buses=[a b]"),
        ("YNd1", 30, "conns=[wye delta] buses=[a b]"),
        ("YNd11", -30, "conns=[wye delta] buses=[a b] leadlag=lead"),
        ("Dd0", 0, "conns=[delta delta] buses=[a b]"),
        ("Dy1", 30, "conns=[delta wye] buses=[a b]"),  # With loads in delta, the same.
        ("YNyn0", 0, "conns=[wye wye] buses=[a b]"),
    ],
)
def test_the_vector_groups_are_those_of_opendss(tmp_path, group, shift, windings):
    from tests.feeders import opendss, voltages

    plain = {"pfe_kw": 0, "i0_percent": 0, "vk0_percent": 6, "vkr0_percent": 1.1}
    net = small_net(group, shift_degree=shift, mag0_percent=1e12, **plain)
    net.ext_grid["s_sc_max_mva"], net.line[["c_nf_per_km", "c0_nf_per_km"]] = 1e9, 0.0
    net.asymmetric_load["type"] = connection = "wye" if "yn" in group else "delta"
    pp.create_asymmetric_load(net, 1, 0.8)
    cable, band = "r1=.2 x1=.12 r0=.7 x0=.4 c1=0 c0=0", "phases=1 vminpu=.6 vmaxpu=1.4"
    ends = ("1", "2", "3") if connection == "wye" else ("1.2", "2.3", "3.1")
    script = [
        "new circuit.c basekv=20 pu=1.02 mvasc3=1e9 mvasc1=1e9",
        f"new line.a bus1=sourcebus bus2=a length=3 {cable}",
        f"new line.c bus1=b bus2=c length=.1 {cable}",
        f"new transformer.t {windings} kvs=[20 .4] kvas=[630 630] %rs=[.55 .55] xhl={34.79**0.5}",
        f"new load.a bus1=a.1 kv=11.5 kw=800 kvar=0 {band}",
        *(
            f"new load.c{kw} bus1=c.{end} kv=.3 kw={kw} kvar={kvar} {band}"
            for end, kw, kvar in zip(ends, (30, 10, 20), (10, 0, 4), strict=True)
        ),
    ]
    kv = voltages(
        opendss("\n".join(script), tolerance=1e-8),
        [f"{bus}.{k}" for bus in "ac" for k in (1, 2, 3)],
    )
    expected, found = kv.reshape(2, 3) * np.sqrt(3) / [[20], [0.4]], bus_voltage(ours(net))[[1, 3]]
    if connection == "delta":
        expected[1] -= expected[1].mean()
        found[1] -= found[1].mean()
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_yyn_carries_neutral_current_through_its_core_and_a_neutral_counts_three_times():
    net = small_net("Yyn0", mag0_percent=500, mag0_rx=0, xn_ohm=0.01)
    result = ciflow.solve(net, three_phase=True)
    own = result.conductor.loc["trafo", 0, 2]
    zero_ka = (own.i_ka * np.exp(1j * np.radians(own.i_degree))).mean()
    zero_kv = result.voltage[6:9].mean() * 0.4 / np.sqrt(3)
    ohms = (0.2 * (1 + 24**0.5 * 1j) + 25j) / 100 * 0.4**2 / 0.63 + 0.03j
    assert zero_kv / zero_ka == pytest.approx(ohms)


def test_a_floating_section_is_named():
    net = small_net("Dd")
    net.line["c0_nf_per_km"] = 0.0
    net.asymmetric_load[["p_b_mw", "p_c_mw", "q_c_mvar"]] = 0.0
    with pytest.raises(pp.LoadflowNotConverged, match=r"bus 2, bus 3 floats.*asymmetric_load 0"):
        ours(net)
    net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar"]] = 0.02, 0.02, 0.026, 0.0
    with pytest.warns(ciflow.CaseWarning, match="have shifted"):
        assert len(ciflow.solve(net, three_phase=True).violations)
    net.asymmetric_load["type"] = "delta"
    result = ciflow.solve(net, three_phase=True)
    assert result.node.floating.tolist() == [False] * 6 + [True] * 6
    assert abs(result.voltage[6:9].sum()) < 1e-9
    assert_balanced(result)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("line", "r0_ohm_per_km", np.nan, "line 0: a three-phase flow needs its r0_ohm_per_km"),
        ("ext_grid", "x0x_max", np.nan, "ext_grid 0: a three-phase flow needs its x0x_max"),
        ("trafo", "mag0_rx", np.nan, "trafo 0: a three-phase flow needs its mag0_rx"),
        ("trafo", "vector_group", "Xy", "trafo 0: its vector_group is 'Xy'"),
        ("asymmetric_load", "p_b_mw", np.nan, "asymmetric_load 0: its p_b_mw is NaN"),
    ],
)
def test_bad_data_is_named(table, column, value, message):
    net = small_net()
    net[table][column] = value
    with pytest.raises(ciflow.CaseError, match=message):
        ours(net)


def test_what_three_phases_do_not_have_is_refused():
    net = small_net()
    for call in (
        lambda: pp.runpp_3ph(net, algorithm="rect_nr"),
        lambda: ours(net, distributed_slack=True),
        lambda: ciflow.solve(net, three_phase=True, algorithm="fd_xb"),
        lambda: ciflow.Solver(net, three_phase=True).solve(outage=0),
        lambda: ciflow.solve_contingencies(net, three_phase=True),
    ):
        with pytest.raises(NotImplementedError, match=r"balanced|three-phase"):
            call()
    with pytest.raises(ciflow.CaseError, match="three_phase is for loading a pandapower net"):
        ciflow.solve("case9", three_phase=True)
    pp.create_svc(net, 1, 1, -10, 1.0, 130)
    with pytest.raises(NotImplementedError, match="svc 0 only with controllable=False"):
        ours(net)


def test_two_ext_grids_share_the_unbalance():
    net = small_net("YNyn")
    pp.create_line_from_parameters(net, 1, pp.create_bus(net, 20), 2, **CABLE)
    pp.create_ext_grid(net, 4, 1.021, **SOURCE)
    for name in ("bus", "ext_grid"):
        tables = (each[f"res_{name}_3ph"] for each in (ours(net), theirs(net)))
        pd.testing.assert_frame_equal(*tables, atol=1e-5)


def test_a_stored_algorithm():
    net = small_net()
    pp.create_storage(net, 1, 0.1, 1)
    with_storage, without = supplied_mw(ours(net)), supplied_mw(theirs(net))
    for name, expected in (("ci_nr", with_storage), ("rect_nr", without)):
        pp.set_user_pf_options(net, algorithm=name)
        assert supplied_mw(theirs(net)) == pytest.approx(expected)
    pp.set_user_pf_options(net, algorithm="ci_nr", max_iteration=0)
    with pytest.raises(pp.LoadflowNotConverged, match='max_iteration="auto"'):
        theirs(net)


@pytest.mark.slow
def test_a_name_that_was_imported_before_ciflow_works_too():
    code = """
from pandapower import runpp_3ph
from pandapower.networks import ieee_european_lv_asymmetric
import ciflow
runpp_3ph(net := ieee_european_lv_asymmetric(), algorithm="ci_nr")
assert net._options["algorithm"] == "ci_nr" and net.res_bus_3ph.vm_a_pu.min() > 0.9"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_run_timeseries():
    net, p_mw = small_net(), [0.0, 0.02, 0.04]
    ConstControl(net, "asymmetric_load", "p_a_mw", 0, "a", DFData(pd.DataFrame({"a": p_mw})))
    pp.create_load(net, 3, 0.01)
    ConstControl(net, "load", "p_mw", 0, "a", DFData(pd.DataFrame({"a": p_mw})))
    logged = [("res_bus_3ph", "vm_a_pu"), ("res_line_3ph", "i_n_ka")]
    writer = OutputWriter(net, range(3), output_path=None, log_variables=logged)
    phase_a = pd.DataFrame({(0, "a"): p_mw})
    series = ciflow.solve_series(
        net, three_phase=True, asymmetric_load_p=phase_a, load_p=np.c_[p_mw]
    )
    run_timeseries(net, range(3), run=pp.runpp_3ph, algorithm="ci_nr", verbose=False)
    assert net._options["algorithm"] == "ci_nr"
    expected = np.abs(series.voltage[:, ::3])
    np.testing.assert_allclose(writer.output["res_bus_3ph.vm_a_pu"], expected, atol=1e-8)


def test_an_impedances_shunt_and_a_neutrals_reactance_count_as_given():
    net = small_net()
    net.asymmetric_load["in_service"] = False
    zero = {f"{x}0_pu": 0.01 for x in ("rft", "xft", "rtf", "xtf")}
    zero |= {f"{x}0_pu": 0.0 for x in ("gf", "bf", "gt", "bt")}
    before = supplied_mw(ours(net))
    pp.create_impedance(net, 0, pp.create_bus(net, 20), 0.01, 0.01, 1, gf_pu=0.01, gt_pu=0, **zero)
    for solve, times in ((ours, 1), (theirs, 9)):
        assert supplied_mw(solve(net)) - before == pytest.approx(times * 0.0104, rel=1e-2)
    once, thrice = (small_net(xn_ohm=ohms, si0_hv_partial=1e-9) for ohms in (0.01, 0.03))
    if not pp.__version__.startswith("3.4"):  # That leaves the neutral out.
        np.testing.assert_allclose(bus_voltage(ours(once)), bus_voltage(theirs(thrice)), atol=1e-6)
