"""Each margin is confirmed by pandapower's or OpenDSS's own solver, 0.5% below it and above."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pandapower.control import DiscreteTapControl

import ciflow
from ciflow.statuses import NO_SOLUTION, SOLVED
from ciflow.studies.margins.aim import Bounds
from ciflow.studies.margins.search import Rays, Trials
from tests import built_in
from tests.feeders import opendss, saved
from tests.grids import case, seeds, two_buses
from tests.nets import random_net, ring
from tests.profiles import net_at

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
BRANCHES = "line", "trafo", "trafo3w"
CURVE = {"vm_pu": [0.92, 0.98, 1.02, 1.08], "q_pu": [0.44, 0, 0, -0.44]}


def values_of(net, **options):
    """Loadings and voltages by (element, index); None without a solution."""
    try:
        pp.runpp(net, max_iteration=40, **options)
    except pp.LoadflowNotConverged:
        return None
    loadings = {name: net[f"res_{name}"].loading_percent for name in BRANCHES}
    return pd.concat(loadings | {"bus": net.res_bus.vm_pu})


def violated(net, base, **options):
    """What is past its limit; or, if it is so in the `base`, worse by the default margins."""
    if (values := values_of(net, **options)) is None:
        return {"voltage collapse"}
    is_bus = values.index.get_level_values(0) == "bus"
    margin, low, high = np.where(is_bus, [[1e-3], [0.9], [1.1]], [[1], [-np.inf], [100]])
    low, high = np.where(base < low, base - margin, low), np.where(base > high, base + margin, high)
    return set(values.index[(values < low) | (values > high)])


def assert_confirmed(row, nets, change, **options):
    """`nets` are by (outage, step). `change` adds so many times the margin to one."""
    binding = (
        row["violation"] if not row["element"] else (row["element"].split("_")[0], row["index"])
    )
    for key, net in nets.items():
        if (base := values_of(net, **options)) is not None:
            assert not violated(change(copy.deepcopy(net), 0.995), base, **options), key
            if key == (row["outage"], row.get("step", 0)):
                assert binding in violated(change(copy.deepcopy(net), 1.005), base, **options)


def scenarios(net, profiles, outages):
    steps = range(len(next(iter(profiles.values()))) if profiles else 1)
    return {
        (" ".join(map(str, outage)) if outage else "none", step): copy.deepcopy(
            net_at(net, profiles, step, outage and [outage])
        )
        for outage in (None, *outages)
        for step in steps
    }


@pytest.mark.slow
@settings(max_examples=4)
@given(
    seeds, st.sampled_from(["generation", "load"]), st.sampled_from([1, 0.9, -0.95]), st.booleans()
)
def test_pandapower_confirms_each_capacity_in_the_worst_step_and_outage(
    seed, kind, factor, limited
):
    net, rng = random_net(seed), np.random.default_rng(seed)
    net.impedance["sn_mva"], net.impedance[["rft_pu", "xft_pu", "rtf_pu", "xtf_pu"]] = (
        1e4,
        [2, 10, 2, 10],
    )
    net.line["max_i_ka"] *= rng.choice([0.05, 1, 1, 3], len(net.line))
    profiles = (
        {
            ("load", "scaling"): pd.DataFrame(
                rng.uniform(0.3, 2, (2, len(net.load))), columns=net.load.index
            ),
            ("trafo", "tap_pos"): pd.DataFrame([[-2.0, -2.0], [2.0, 2.0]], columns=net.trafo.index),
        }
        if seed % 2
        else {}
    )
    outages = [("line", int(rng.choice(net.line.index)))] if seed % 3 else []
    table = ciflow.hosting_capacity(
        net, None, kind, factor, outages, profiles=profiles, q_limits=limited
    )
    assume(np.isfinite(table["mw"]).sum() > 2)
    sign, nets = 1 if kind == "generation" else -1, scenarios(net, profiles, outages)
    for bus, row in table[np.isfinite(table["mw"])].sample(2, random_state=rng).iterrows():

        def with_unit(other, share, bus=bus, mw=sign * row["mw"]):
            pp.create_sgen(other, bus, share * mw, share * mw * np.sqrt(1 - factor**2) / factor)
            return other

        assert_confirmed(row, nets, with_unit, enforce_q_lims=limited)


@pytest.mark.parametrize("shared", [False, True])
def test_a_curve_and_a_tap_changer_are_at_work_as_in_runpp(shared):
    net = built_in.create_cigre_network_mv()
    net.load["scaling"], net.line["max_i_ka"] = 0.5, 1.0
    net.trafo[["tap_side", "tap_changer_type"]] = "hv", "Ratio"
    net.trafo[["tap_pos", "tap_neutral", "tap_min", "tap_max", "tap_step_percent"]] = (
        0,
        0,
        -9,
        9,
        1.5,
    )
    taps, buses = [ciflow.TapChanger(0, vm_pu=1.03)], [6, 11, 14]
    options = {"controls": taps, "distributed_slack": shared}
    table = ciflow.hosting_capacity(
        net, buses, power_factor=0.9, curve=ciflow.VoltVar(**CURVE), **options
    )
    assert (table["mw"] > 1.2 * ciflow.hosting_capacity(net, buses, **options)["mw"]).all()
    base = values_of(net, algorithm="ci_nr", controls=taps)
    for bus, row in table.iterrows():
        for share in (0.995, 1.005):
            other = copy.deepcopy(net)
            unit = pp.create_sgen(other, bus, share * row["mw"], sn_mva=share * row["mw"] / 0.9)
            controls = [*taps, ciflow.VoltVar([unit], **CURVE)]
            found = violated(other, base, algorithm="ci_nr", controls=controls)
            assert (row["element"], row["index"]) in found if share > 1 else not found


def test_the_nose_of_two_buses_is_where_the_textbook_has_it():
    data = two_buses(load=0j)
    data["bus"][:, 12], (r, x) = 0.0, data["branch"][0, 2:4]
    table = ciflow.hosting_capacity(data, kind="load")
    nose = 100 * data["gen"][0, 5] ** 2 / (2 * (r + np.hypot(r, x)))
    assert table["violation"].tolist() == ["none", "voltage collapse"]
    assert table["mw"].iloc[0] == np.inf
    assert 0.998 * nose < table["mw"].iloc[1] <= nose


def test_a_violation_that_is_there_already_is_named_and_limits_only_what_worsens_it():
    net = ring()
    pp.runpp(net)
    net.line.loc[0, "max_i_ka"], dead = net.res_line.i_ka[0] / 1.2, pp.create_bus(net, 110)
    with pytest.warns(ciflow.CaseWarning, match="violations already.*: overload of line 0"):
        load, generation = (
            ciflow.hosting_capacity(net, [1, dead], kind) for kind in ("load", "generation")
        )
    assert load.loc[1, ["index", "limit", "base_value"]].tolist() == [0, 100, pytest.approx(120)]
    assert load.loc[1, "mw"] < 0.5 < 30 < generation.loc[1, "mw"]
    assert np.isnan(load.loc[dead, "mw"])
    assert load.loc[dead, "violation"] == "no supply"
    assert ciflow.hosting_capacity(net, [1], "load", margin_percent=0)["mw"].item() < 1e-4


def test_a_voltage_that_rises_past_its_limit_and_falls_again_is_not_leapt_over():
    outages, less = [7, 12, 2], {"load_p": {4: -0.5}, "gen_p": {2: -1}}
    point = ciflow.trace_nomogram("case39", less, {"load_p": {4: 1}}, outages).points.iloc[0]
    assert point[["violation", "index", "outage"]].tolist() == ["overvoltage", 2, "branch 2"]
    steps = pd.Series([0.995 * point["x"], 1.005 * point["x"], 1200])
    load_p, gen_p = pd.DataFrame({4: 500 - steps / 2}), pd.DataFrame({2: 650 - steps})
    vm = ciflow.solve_series("case39", load_p=load_p, gen_p=gen_p, outages=[2] * 3).table(
        "bus", "vm_pu"
    )
    assert (vm[2] > 1.06).tolist() == [False, True, False]


def assert_secure_on_the_way(name, bus, mva):
    """By a dense scan, while the load at this bus grows by `mva`."""
    data, shares = case(name), np.linspace(0, 1, 100)
    load = complex(*data["bus"][data["bus"][:, 0] == bus][0, 2:4]) + shares * mva
    load_p, load_q = pd.DataFrame({bus: load.real}), pd.DataFrame({bus: load.imag})
    vm = np.abs(ciflow.solve_series(data, load_p=load_p, load_q=load_q).voltage)
    assert (vm <= np.maximum(data["bus"][:, 11], vm[0] + 1e-3) + 1e-7).all(), (bus, mva)
    assert (vm >= np.minimum(data["bus"][:, 12], vm[0] - 1e-3) - 1e-7).all(), (bus, mva)


@pytest.mark.parametrize("name", ["case15da", "case22"])
def test_every_size_below_a_hosting_capacity_is_secure(name):
    for factor in (-0.95, *np.random.default_rng(0).uniform(-0.97, -0.8, 3)):
        for bus, mw in ciflow.hosting_capacity(name, range(2, 8), power_factor=factor).mw.items():
            assert_secure_on_the_way(name, bus, -mw * complex(1, np.sqrt(1 - factor**2) / factor))


def test_every_point_on_the_way_to_a_nomograms_boundary_is_secure():
    points = ciflow.trace_nomogram("case15da", {"load_p": {2: 1}}, {"load_q": {2: 1}}).points
    for x, y in points.loc[points["violation"] == "voltage collapse", ["x", "y"]].to_numpy():
        assert_secure_on_the_way("case15da", 2, complex(x, y))


@pytest.mark.parametrize("known", [np.inf, 3000.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_ray_ends_where_a_value_first_passes_its_limit_however_briefly(sign, known):
    """On half ellipses, as the voltage of two buses has, that end in a nose at t = 3100."""
    centre, excess = np.random.default_rng(0).uniform([[500], [-5]], [[2000], [-2]], (2, 200))
    radius, count = np.maximum(3100 - centre, 1.1 * centre), len(centre)
    start = np.sqrt(1 - (centre / radius) ** 2)
    height = (0.1 + 10**excess) / (1 - start)

    def solve(rays, t, neighbours):
        square = 1 - ((t - centre[rays]) / radius[rays]) ** 2
        rise = height[rays] * (np.sqrt(np.abs(square)) - start[rays])
        return Trials(
            values=1 + sign * np.maximum(rise, -0.09)[:, None],
            status=np.where(square >= 0, SOLVED, NO_SOLUTION),
            solved_share=np.full(len(t), np.nan),
        )

    ones, each = np.ones((count, 1)), np.arange(count)
    rays = Rays(Bounds(base=ones, low=0.9 * ones, high=1.1 * ones), each, solve)
    first = centre - radius * np.sqrt(1 - (start + 0.1 / height) ** 2)
    np.testing.assert_allclose(rays.search(each, np.full(count, known)).secure, first, rtol=1.1e-3)


@pytest.mark.parametrize("rounding", [-1e-12, 1e-12])
def test_of_parallel_branches_that_are_equal_but_for_rounding_the_first_is_named(rounding):
    data = two_buses(load=0j)
    data["branch"] = data["branch"][[0, 0]]
    data["branch"][:, 5] = 10, 10 * (1 + rounding)
    assert ciflow.hosting_capacity(data, [2])["index"].item() == 0
    assert ciflow.hosting_capacity(data, [2], outages=[0, 1])["outage"].item() == "branch 0"


def test_what_sets_no_limit_though_one_might_expect_it_is_named():
    net = built_in.simple_four_bus_system()
    with pytest.warns(UserWarning, match="an outage cuts off bus 3; that sets no limit"):
        ciflow.hosting_capacity(net, [2, 3], "load", outages=[("line", 1)])
    net.load.loc[0, "in_service"] = False
    with pytest.warns(UserWarning, match="nothing limits x"):
        ciflow.trace_nomogram(net, x={"load_p": {0: 1.0}}, y={"load_p": {1: 1.0}})
    for in_service in (False, True):
        DiscreteTapControl(net, 0, 0.99, 1.01, in_service=in_service)
    with pytest.warns(UserWarning, match="net.controller does not act .* for controller 1$"):
        ciflow.hosting_capacity(net, [3])


def test_workers_and_blocks_change_nothing():
    alone = ciflow.hosting_capacity("case300", kind="load")
    pd.testing.assert_frame_equal(ciflow.hosting_capacity("case300", kind="load", workers=2), alone)
    some = ciflow.hosting_capacity("case300", alone.index[::-40], "load")
    np.testing.assert_allclose(some["mw"], alone["mw"][::-40], rtol=1.1e-3, atol=1e-4)


FEEDER = """new circuit.c basekv=12.47 pu=1.01 mvasc3=300 mvasc1=300
new linecode.z nphases=3 r1=.3 x1=.4 r0=.6 x0=1.2 c1=0 c0=0 units=km normamps=260
new transformer.reg phases=3 buses=[sourcebus a] kvs=[12.47 12.47] kvas=[2e4 2e4] xhl=.1
~ numtaps=800
new line.b bus1=a bus2=b linecode=z length=3
new line.c bus1=b bus2=c linecode=z length=5
new line.d bus1=b.2 bus2=d.2 phases=1 r1=.7 x1=.7 r0=.7 x0=.7 length=3 normamps=100
new transformer.e phases=3 buses=[c e] conns=[wye delta] kvs=[12.47 .48] kvas=[500 500] xhl=4
new load.c bus1=c kv=12.47 kw=900 pf=.95 vminpu=.5 vmaxpu=1.5
new load.d bus1=d.2 phases=1 kv=7.2 kw=150 pf=.9 vminpu=.5 vmaxpu=1.5
new load.e bus1=e conn=delta kv=.48 kw=100 pf=.9 vminpu=.5 vmaxpu=1.5
set voltagebases=[12.47 .48]
calcvoltagebases
"""
CONNECTIONS = {
    "b": "bus1=b kv=12.47",
    "c": "bus1=c kv=12.47",
    "d": "bus1=d.2 phases=1 kv=7.2",
    "e": "bus1=e kv=.48 conn=delta",
}


def opendss_violates(text):
    instance = opendss(text, tolerance=1e-8)
    vm, loading = (
        instance.ActiveCircuit.AllBusVmagPu,
        instance.ActiveCircuit.PDElements.AllPctNorm(),
    )
    return not 0.95 <= min(vm) <= max(vm) <= 1.05 or max(loading) > 100


@pytest.mark.parametrize("kind", ["generation", "load"])
@pytest.mark.parametrize("more", ["", "regulator", "curve"])
def test_opendss_confirms_each_capacity_of_a_feeder(tmp_path, kind, more):
    regulator = "new regcontrol.r transformer=reg winding=2 vreg=122 band=.04 ptratio=60 r=2 x=3\n"
    text, sign = FEEDER + regulator * (more == "regulator"), 1 if kind == "generation" else -1
    curve = ciflow.VoltVar(**CURVE) if more == "curve" and sign > 0 else ()
    table = ciflow.hosting_capacity(saved(tmp_path, text), CONNECTIONS, kind, 0.98, curve=curve)
    assert len(set(table["index"])) > 1
    for bus, row in table.iterrows():
        for share in (0.995, 1.005):
            kw, place = 1000 * share * row["mw"], f"{CONNECTIONS[bus]} vminpu=.5 vmaxpu=1.5"
            unit = f"new load.new {place} kw={-sign * kw} pf=.98"
            if curve:
                unit = f"""new pvsystem.new {place} pmpp={kw} kva={kw / 0.98}
                new xycurve.v npts=6 xarray=[.5 .92 .98 1.02 1.08 1.5]
                ~ yarray=[.44 .44 0 0 -.44 -.44]
                new invcontrol.v mode=voltvar vvc_curve1=v refreactivepower=varmax
                ~ varchangetolerance=1e-6 voltagechangetolerance=1e-7"""
            if not (curve and bus == "e"):  # There OpenDSS's curve sees the voltage to ground.
                assert opendss_violates(text + unit) == (share > 1), (bus, share)


def test_a_net_in_three_phases_takes_what_its_solve_confirms():
    net = built_in.ieee_european_lv_asymmetric()
    load_p = np.outer([1, 0.1], net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]].sum(axis=1))
    row = ciflow.hosting_capacity(net, [500], three_phase=True, asymmetric_load_p=load_p).loc[500]
    unit = pp.create_sgen(net, 500, 0.0)
    sgen_p = pd.DataFrame({unit: row["mw"] * np.array([0.995, 0.995, 1.005, 1.005])})
    series = ciflow.solve_series(
        net, three_phase=True, sgen_p=sgen_p, asymmetric_load_p=np.tile(load_p, (2, 1))
    )
    assert set(series.violations["row"]) == {2 + row["step"]}
    assert row["index"] in set(series.violations["index"])


@pytest.mark.slow
def test_pandapower_confirms_a_nomograms_boundary_and_its_corners_are_sharp():
    net, outages = built_in.case9(), [("line", 2), ("line", 4)]
    x, y = (
        {"load_p": {0: 1.0}, "load_q": {0: 0.3}},
        {"gen_p": {0: 1.0, 1: -0.5}, "load_p": {0: 0.1}},
    )
    points = ciflow.trace_nomogram(net, x, y, outages).points
    assert (np.diff(np.unwrap(np.arctan2(points["y"], points["x"]))) > 0).all()
    is_corner = (points[["index", "outage"]] != points[["index", "outage"]].shift()).any(axis=1)[1:]
    gaps = np.hypot(
        *(points[["x", "y"]].diff() / np.ptp(points[["x", "y"]].to_numpy(), axis=0)).to_numpy().T
    )[1:]
    assert is_corner.sum() > 3
    assert gaps[is_corner].max() < 0.005
    nets = scenarios(net, {}, outages)
    for _, row in points.drop_duplicates(["index", "outage"], keep="last").iterrows():

        def moved(other, share, dx=row["x"], dy=row["y"]):
            other.load.loc[0, ["p_mw", "q_mvar"]] += share * np.array([dx + 0.1 * dy, 0.3 * dx])
            other.gen["p_mw"] += share * dy * np.array([1, -0.5])
            return other

        assert_confirmed(row, nets, moved)


def test_a_nomograms_axes_end_at_the_capacities_and_may_be_open(tmp_path):
    feeder = saved(tmp_path, FEEDER)
    points = ciflow.trace_nomogram(feeder, {"load_p": {"c": 1}}, {"load_p": {"d": 1}}).points
    capacity = ciflow.hosting_capacity(feeder, ["c"], "load")["mw"].item()
    assert points.loc[0, ["x", "y"]].tolist() == [pytest.approx(capacity, rel=1.1e-3), 0]
    points = ciflow.trace_nomogram("case9", {"load_p": {5: 1}}, {"load_p": {1: 1}}).points
    assert np.isfinite(points["x"]).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"kind": "pv"}, ValueError, "kind must be"),
        ({"power_factor": 1.2}, ValueError, "power_factor must lie"),
        ({"buses": [99]}, ciflow.CaseError, "there is no bus 99"),
        ({"buses": 3}, TypeError, "buses must be a list"),
        ({"outages": [99]}, ciflow.CaseError, "there is no branch 99"),
        ({"curve": ciflow.VoltVar([0], **CURVE)}, TypeError, "without sgens"),
        ({"margin_pu": -1}, ValueError, "not below 0"),
        ({"colour": 1}, TypeError, "colour"),
        ({"load_p": np.full((2, 9), 1e3)}, ciflow.ConvergenceError, "9000 MW of load"),
    ],
)
def test_a_bad_question_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        ciflow.hosting_capacity(case("case9"), **options)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"load_p": {5: 2}}, "not both the same"),
        ({"load_p": {7: 0}}, "must each move something"),
        ({"load_p": {7: np.nan}}, "not a finite number"),
        ({"tap": {7: 1}}, "x has 'tap'"),
    ],
)
def test_a_bad_plane_is_refused(x, message):
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.trace_nomogram("case9", x, {"load_p": {5: 1}})
