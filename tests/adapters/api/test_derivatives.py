"""Every derivative is the central difference of solves, whatever else is at work."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pypower.ext2int import ext2int
from pypower.makePTDF import makePTDF

import ciflow
from ciflow.studies.derivatives import adjoint_solver
from tests import built_in
from tests.dc_nets import dc_net, with_weather
from tests.full_nets import MODEL_OPTIONS, full_net, options_of
from tests.grids import case, cases, make_case, random_case, seeds
from tests.nets import random_curves, random_net, ring
from tests.profiles import INJECTIONS, columns_of, random_outages

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
SOLVE = options_of({"q_limits": st.booleans(), "distributed_slack": st.booleans()})
OF_ANY = [
    *(("bus", column) for column in ("vm_pu", "va_degree")),
    *(("gen", column) for column in ("p_mw", "q_mvar")),
    *(("branch", c) for c in ["p_from_mw", "q_to_mvar", "loss_mw", "loading_percent"]),
]
OF_NETS = [
    *(("res_line", column) for column in ("i_ka", "i_from_ka", "ql_mvar")),
    *(("res_trafo", column) for column in ("i_lv_ka", "p_hv_mw", "loading_percent")),
    ("res_bus", "vm_pu"),
]
OF_GRID = {
    "line": "length_km max_i_ka c_nf_per_km",
    "trafo": "tap_pos shift_degree vk_percent sn_mva",
    "trafo3w": "tap_pos",
    "impedance": "xft_pu",
    "shunt": "q_mvar",
    "ward": "pz_mw",
    "xward": "x_ohm vm_pu",
    "dcline": "p_mw",
    "ext_grid": "va_degree",
}


def differences(solve, results, step):
    """By result, the central difference, and where the two sides agree: there is no corner."""
    less, middle, more = (solve(change) for change in (-step, 0.0, step))
    has_corner = False
    for key in results:
        low, own, high = (each.table(*key).to_numpy(float) for each in (less, middle, more))
        below, above = (
            (x + 180) % 360 - 180 if "va_" in key[1] else x for x in (own - low, high - own)
        )
        size = np.nanmax(np.abs(np.nan_to_num(above)), initial=0) + 1e-4 * step
        is_corner = np.abs(above - below) > 3e-3 * size
        if key == ("bus", "vm_pu"):  # A unit meets its limit, which bends all other results too.
            has_corner = is_corner.any(axis=1, keepdims=True)
        yield key, (below + above) / (2 * step), ~(is_corner | has_corner)


def assert_gradient(source, profiles, results, rng, **options):
    def solve(key, direction, change):
        moved = profiles | {key: profiles[key] + change * direction}
        return ciflow.solve_series(source, profiles=moved, tolerance=1e-11, **options)

    series, compared = ciflow.solve_series(source, profiles=profiles, tolerance=1e-11, **options), 0
    for key, values in profiles.items():
        direction = rng.uniform(0.5, 1, values.shape[1] if key[1] != "vm_pu" else 1)
        direction = (
            direction
            * (np.abs(values).mean(axis=0) + 0.01)
            * (0.03 if key[1] in ("vm_pu", "ratio") else 1)
        )
        direction = np.broadcast_to(
            direction.iloc[:1] if key[1] == "vm_pu" else direction, values.shape[1:]
        )
        weights, wanted, size = {}, 0.0, 1e-3
        for of, slopes, is_smooth in differences(lambda x: solve(key, direction, x), results, 2e-4):  # noqa: B023
            is_smooth &= np.isfinite(slopes)
            weights[of] = (
                rng.normal(size=slopes.shape)
                * is_smooth
                / (1e-2 + np.abs(slopes[is_smooth]).max(initial=0))
            )
            terms = np.where(is_smooth, weights[of] * slopes, 0)
            wanted, size = wanted + terms.sum(axis=1), size + np.abs(terms).sum(axis=1)
        gradient = series.gradient(weights)[key]
        assert gradient.columns.equals(values.columns)
        if gradient.isna().all().any() and series.converged.any():  # A tap that goes by a table.
            continue
        assert (gradient.isna().all(axis=1) == ~series.converged).all()
        error = np.abs(gradient.to_numpy() @ direction - wanted) / (size + 1)
        assert not (error > 1e-4).any(), (key, error)
        compared += series.converged.sum()
    return compared


def net_profiles(net, rng, steps=5):
    keys = columns_of(net, INJECTIONS | {"gen": "p_mw scaling vm_pu", "ext_grid": "vm_pu"})
    keys = [keys[k] for k in rng.permutation(len(keys))[:3]]
    of_grid = [key for key in columns_of(net, OF_GRID) if net[key[0]][key[1]].notna().all()]
    is_tabled = any("trafo" in name and len(net[name]) for name in net if "characteristic" in name)
    of_grid = [key for key in of_grid if not (is_tabled and key[1] == "tap_pos")]
    is_heated = "tdpf" in net.line
    of_grid = [key for key in of_grid if not (is_heated and key[0] == "line")]
    profiles = {}
    for table, column in [*keys, *(of_grid[k] for k in rng.permutation(len(of_grid))[:1])]:
        factor = (
            rng.uniform(0.7, 1, (steps, 1))
            if (table, column) in keys and column != "vm_pu"
            else np.ones((steps, 1))
        )
        profiles[table, column] = pd.DataFrame(
            factor * net[table][column].to_numpy(float), columns=net[table].index
        )
    return profiles


def assert_net_gradient(net, seed, **options):
    rng = np.random.default_rng(seed)
    results = OF_ANY + [key for key in OF_NETS if len(net[key[0][4:]])] + [("bus_dc", "vm_pu")]
    outages = random_outages(net, rng, 5) if seed % 3 else None
    assume(assert_gradient(net, net_profiles(net, rng), results, rng, outages=outages, **options))


@pytest.mark.slow
@settings(max_examples=12)
@given(seeds, options_of(MODEL_OPTIONS, {"per_load_zip": st.booleans()}), SOLVE)
def test_the_gradient_of_a_net_with_every_element(seed, of_model, options):
    net = full_net(seed)
    net.tcsc["controllable"] = False  # Its target can have two solutions.
    pp.set_user_pf_options(net, **of_model)
    assert_net_gradient(net, seed, **options)


@pytest.mark.slow
@settings(max_examples=5)
@given(seeds, SOLVE, st.booleans())
def test_the_gradient_with_inverters_on_curves_or_without(seed, options, has_curves):
    net = random_net(seed)
    assert_net_gradient(
        net, seed, controls=random_curves(net, seed) if has_curves else (), **options
    )


@pytest.mark.slow
@settings(max_examples=4)
@given(seeds, st.booleans())
def test_the_gradient_with_converters_and_weather(seed, heated):
    assert_net_gradient(
        with_weather(dc_net(seed), seed) if heated else dc_net(seed), seed, tdpf=heated
    )


def case_profiles(data, rng, steps):
    bus, gen, branch = data["bus"], data["gen"], data["branch"]
    ones, factor = np.ones((steps, 1)), rng.uniform(0.7, 1, (steps, 1))
    return {
        ("load", "p_mw"): pd.DataFrame(factor * bus[:, 2], columns=bus[:, 0].astype(int)),
        ("load", "q_mvar"): pd.DataFrame(factor * bus[:, 3], columns=bus[:, 0].astype(int)),
        ("gen", "p_mw"): pd.DataFrame(factor * gen[:, 1]),
        ("gen", "vm_pu"): pd.DataFrame(ones * gen[:, 5]),
        ("branch", "ratio"): pd.DataFrame(ones * np.where(branch[:, 8], branch[:, 8], 1)),
        ("branch", "shift_degree"): pd.DataFrame(ones * branch[:, 9]),
    }


@settings(max_examples=8)
@given(cases, seeds, SOLVE)
def test_the_gradient_of_a_case_with_outages(data, seed, options):
    rng = np.random.default_rng(seed)
    data["branch"][:, 5], data["gen"][0, 3:5] = 40, rng.choice([1e3, 5]) * np.array([1, -1])
    outages = [
        None,
        None,
        ("gen", len(data["gen"]) - 1),
        *rng.integers(len(data["branch"]), size=2),
    ]
    assume(
        assert_gradient(data, case_profiles(data, rng, 5), OF_ANY, rng, outages=outages, **options)
    )


LINK = ciflow.HvdcLink(
    ciflow.Converter(4, valve_kv=100, commutation_ohm=5),
    ciflow.Converter(14, valve_kv=95, commutation_ohm=5),
    resistance_ohm=2,
    p_mw=10,
)
CONTROLS = {
    "tap": ciflow.TapChanger(8, vm_pu=1.05),
    "tap at its limit": ciflow.TapChanger(8, vm_pu=1.09, min_ratio=0.95),
    "stepped tap": ciflow.TapChanger(8, vm_pu=1.04, discrete=True, deadband=0.004),
    "shifter": ciflow.PhaseShifter(9, p_mw=35),
    "shunt": ciflow.SwitchedShunt(14, vm_pu=1.05, levels_mvar=[0, 20], discrete=False),
    "remote": ciflow.RemoteVoltage([3, 4], bus=10, vm_pu=1.045),
    "flow": ciflow.LineFlow([1, 2], branch=0, p_mw=90),
    "flow with a unit at its limit": ciflow.LineFlow([1, 2], branch=0, p_mw=20, shares=[9, 1]),
    "hvdc": LINK,
}


@pytest.mark.parametrize("name", CONTROLS)
def test_controls_go_on_holding_their_targets(name):
    data, rng = case("case14"), np.random.default_rng(len(name))
    data["branch"][:, 5], data["gen"][2:, 1] = 100, 3
    options = {"q_limits": len(name) % 2 == 1, "distributed_slack": len(name) % 3 == 0}
    data["gen"][0, 3:5] = 999, -999
    compared = assert_gradient(
        data, case_profiles(data, rng, 2), OF_ANY, rng, controls=[CONTROLS[name]], **options
    )
    assert compared == 12


def assert_sensitivities(source, of, to, change, **options):
    """`change` gives the profiles of three steps: less, as it is, and more."""
    matrix = ciflow.sensitivities(source, of, to, tolerance=1e-11, **options)
    some = matrix.index[::3][: max(1, matrix.shape[1] - 1)]
    adjoint = ciflow.sensitivities(source, of, to, rows=some, tolerance=1e-11, **options)
    np.testing.assert_allclose(adjoint, matrix.loc[some], rtol=1e-7, atol=1e-8)
    for column in matrix.columns[:3]:
        less, more = (
            getattr(
                ciflow.Solver(source, algorithm=options.get("algorithm", "ci_nr")).solve(
                    tolerance=1e-11,
                    profiles=change(column, step),
                    **{k: v for k, v in options.items() if k != "algorithm"},
                ),
                of[0],
            )[of[1]]
            for step in (-1e-5, 1e-5)
        )
        wanted = (more - less) / 2e-5
        np.testing.assert_allclose(matrix[column], wanted, atol=1e-4 * (1 + wanted.abs().max()))


@settings(max_examples=10)
@given(seeds, st.sampled_from(OF_ANY), st.integers(0, 5), SOLVE, st.booleans())
def test_sensitivities_forward_and_adjoint(seed, of, number, options, is_linear):
    data = random_case(seed)
    data["branch"][:, 5], data["gen"][0, 3:5] = 40, np.array([1, -1]) * (5 if seed % 2 else 1e3)
    to, stated = list(case_profiles(data, np.random.default_rng(0), 1).items())[number]
    own = {
        "p_mw": data["bus"][:, 2] if number == 0 else data["gen"][:, 1],
        "q_mvar": data["bus"][:, 3],
    }
    stated = pd.Series(own.get(to[1], stated.iloc[0].to_numpy()), stated.columns)
    outage = seed % len(data["branch"]) if seed % 3 else None
    try:
        ciflow.Solver(data).solve(outage=outage, **options)
    except ciflow.ConvergenceError:
        assume(False)
    if is_linear and not any(x[1].endswith(("vm_pu", "_mvar", "loss_mw")) for x in (of, to)):
        options = {"algorithm": "dc", "distributed_slack": options.get("distributed_slack", False)}
    options = options | {"outage": outage}
    assert_sensitivities(data, of, to, lambda k, step: {to: {k: stated[k] + step}}, **options)


@pytest.mark.parametrize("of", [("gen", "p_mw"), ("bus", "va_degree"), ("branch", "p_from_mw")])
def test_a_slack_that_hands_on_its_role_keeps_a_p_that_depends_on_the_load(of):
    data = case("case14")
    assert ciflow.solve(data, q_limits=True).gen.q_limit[0] == -1
    load = dict(zip(range(1, 15), data["bus"][:, 2], strict=True))
    assert_sensitivities(
        data, of, "load_p", lambda k, step: {("load", "p_mw"): {k: load[k] + step}}, q_limits=True
    )


def test_a_jacobian_that_needs_pivoting_has_its_gradient_too(monkeypatch):
    line, capacitor = (1, 2, 0.0, 0.1, 0.0), (2, 3, 0.0, -0.1, 0.0)
    others = [(*ends, 0.01, 0.2, 0.0) for ends in ((1, 3), (1, 4), (1, 5), (3, 4), (3, 5), (4, 5))]
    data = make_case([0, 0, 0.3, 0.1, 0.1], [(1, 0, 1.0)], [line, capacitor, *others])
    load_p, pivoted, lu = np.outer([0.5, 1, 1.5], data["bus"][:, 2]), [], adjoint_solver.PivotingLU
    monkeypatch.setattr(adjoint_solver, "PivotingLU", lambda *x: pivoted.append(1) or lu(*x))
    gradient = ciflow.solve_series(data, load_p=load_p).gradient({"losses": 1})["load_p"]
    np.testing.assert_allclose(
        gradient[1], ciflow.sensitivities(data, "losses", "load_p").iloc[0], atol=1e-7
    )
    assert len(pivoted) == 3


def test_the_dc_sensitivities_are_pypowers_ptdf():
    data = case("case118")
    inner = ext2int(copy.deepcopy(data))
    ptdf = ciflow.sensitivities(data, to="bus_p", algorithm="dc")
    np.testing.assert_allclose(ptdf, makePTDF(100, inner["bus"], inner["branch"]), atol=1e-10)


@pytest.mark.parametrize("outage", [None, 7])
def test_the_dc_sensitivities_with_a_distributed_slack_are_pypowers_ptdf(outage):
    data = case("case30")
    weights, inner = np.arange(len(data["gen"])) + 1.0, ext2int(copy.deepcopy(data))
    inner["branch"][[] if outage is None else outage, 10] = 0
    at_buses = np.bincount(data["gen"][:, 0].astype(int) - 1, weights, 30) / weights.sum()
    wanted = makePTDF(100, inner["bus"], inner["branch"], at_buses)
    options = {"to": "bus_p", "algorithm": "dc", "distributed_slack": weights, "outage": outage}
    np.testing.assert_allclose(ciflow.sensitivities(data, **options), wanted, atol=1e-10)
    adjoint = ciflow.sensitivities(data, rows=[3, 5], **options)
    np.testing.assert_allclose(adjoint, wanted[[3, 5]], atol=1e-10)
    of_units = ciflow.sensitivities(data, ("gen", "p_mw"), **options)
    np.testing.assert_allclose(of_units.T, np.tile(-weights / weights.sum(), (30, 1)), atol=1e-10)


@pytest.mark.parametrize("value", [0.0, 1e-12, -1e-15, 1e-7])
@pytest.mark.parametrize(
    "to", [("trafo", "tap_pos"), ("trafo", "shift_degree"), ("shunt", "q_mvar")]
)
def test_a_derivative_by_a_value_near_zero_is_the_difference_of_solves(to, value):
    net = built_in.case14()
    net[to[0]][to[1]] = net[to[0]][to[1]].astype(float)
    net[to[0]].loc[0, to[1]], solver = value, ciflow.Solver(net)
    less, more = (solver.solve(profiles={to: {0: h}}, tolerance=1e-12) for h in (-1e-3, 1e-3))
    wanted = (more.branch.q_from_mvar - less.branch.q_from_mvar) / 2e-3
    found = ciflow.sensitivities(net, ("branch", "q_from_mvar"), to, columns=[0])
    assert wanted.abs().max() > 0.1
    np.testing.assert_allclose(found[0], wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("column", "value"), [("length_km", 1e-5), ("r_ohm_per_km", 1e-13), ("r_ohm_per_km", 0.0)]
)
def test_the_losses_by_a_small_length_or_resistance_follow_from_the_current(column, value):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, p_mw=5.0)
    pp.create_line_from_parameters(net, 0, 1, 2.0, 0.2, 0.3, 0.0, 1.0)
    net.line[column] = value
    ohm_by_input = 0.2 if column == "length_km" else 2.0
    wanted = (5.0 / (20.0 * ciflow.solve(net).bus.vm_pu[1])) ** 2 * ohm_by_input  # 3 I² dR
    found = ciflow.sensitivities(net, "losses", ("line", column))
    assert found.iloc[0, 0] == pytest.approx(wanted, rel=1e-3)


def test_the_gradient_by_a_cases_ratio_of_zero_is_that_at_one():
    data = case("case14")
    ratio = data["branch"][None, :, 8]
    at_zero, at_one = (
        ciflow.solve_series(data, profiles={("branch", "ratio"): each}).gradient({"losses": 1})
        for each in (ratio, np.where(ratio == 0, 1.0, ratio))
    )
    assert np.abs(at_one["branch", "ratio"][ratio == 0]).max() > 1
    np.testing.assert_allclose(at_zero["branch", "ratio"], at_one["branch", "ratio"], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message", "shape"),
    [
        ({"to": "storage_p"}, "no storage_p", (5, 0)),
        ({"to": ("line", "r_ohm_per_km"), "algorithm": "dc"}, "no line.r_ohm_per_km", (5, 5)),
        ({"of": ("bus_dc", "vm_pu")}, "has a bus_dc.vm_pu", (0, 4)),
        ({"of": ("res_impedance", "pl_mw")}, "has a res_impedance.pl_mw", (0, 4)),
    ],
)
def test_sensitivities_warn_by_name_of_what_the_grid_does_not_have(arguments, message, shape):
    with pytest.warns(ciflow.CaseWarning, match=message):
        found = ciflow.sensitivities(ring(), **{"to": "load_p"} | arguments)
    assert found.shape == shape


def test_sensitivities_warn_of_a_transformer_without_a_tap_changer():
    with pytest.warns(ciflow.CaseWarning, match="tap_pos of trafo 3.*it has no value"):
        ciflow.sensitivities(built_in.case14(), "losses", ("trafo", "tap_pos"))


def test_a_gradient_warns_by_name_of_results_and_profiles_without_derivatives():
    profiles = {("line", "in_service"): np.ones((2, 5), bool)}
    series = ciflow.solve_series(ring(), load_p=np.ones((2, 4)), profiles=profiles)
    with pytest.warns(ciflow.CaseWarning) as caught:
        series.gradient({("bus_dc", "vm_pu"): 1.0})
    assert "bus_dc.vm_pu" in str(caught[0].message)
    assert "('line', 'in_service')" in str(caught[1].message)


def test_losses_and_a_nets_own_tables_are_pandapowers_differences():
    net = built_in.case14()
    net.trafo["tap_pos"], h = net.trafo.tap_pos.fillna(0.0), 1e-3

    def at(change):
        other = copy.deepcopy(net)
        other.trafo.loc[0, "tap_pos"] += change
        pp.runpp(other, tolerance_mva=1e-10)
        losses = other.res_line.pl_mw.sum() + other.res_trafo.pl_mw.sum()
        return np.r_[losses, other.res_gen.q_mvar, other.res_ext_grid.p_mw, other.res_line.i_ka]

    results = "losses", ("res_gen", "q_mvar"), ("res_ext_grid", "p_mw"), ("res_line", "i_ka")
    ours = [ciflow.sensitivities(net, of, ("trafo", "tap_pos"), columns=[0])[0] for of in results]
    np.testing.assert_allclose(
        np.concatenate(ours), (at(h) - at(-h)) / (2 * h), rtol=1e-5, atol=1e-7
    )


def test_a_gradient_has_the_keys_and_shapes_that_were_given_and_survives_a_pickle():
    net = ring()
    pp.create_switch(net, 1, 3, "b", closed=False, z_ohm=2.0)
    load_q, closed = pd.DataFrame({2: [1.0, 2.0, 3.0]}, ["a", "b", "c"]), [[False], [True], [False]]
    load_p = np.array([[5.0] * 4, [6.0] * 4, [1e4] * 4])
    series = ciflow.solve_series(
        net, load_p=load_p, load_q=load_q, profiles={("switch", "closed"): closed}
    )
    gradient = pickle.loads(pickle.dumps(series)).gradient(
        {"losses": 1.0, ("res_bus", "vm_pu"): {3: 2.0}}
    )
    assert list(gradient) == ["load_p", "load_q"]
    assert gradient["load_p"].shape == (3, 4)
    assert np.isnan(gradient["load_p"]).all(axis=1).tolist() == [False, False, True]
    net.load["p_mw"], net.load.loc[2, "q_mvar"], net.switch["closed"] = 6.0, 2.0, True
    wanted = (
        ciflow.sensitivities(net, "losses", "load_q").iloc[0]
        + 2 * ciflow.sensitivities(net, ("bus", "vm_pu"), "load_q").loc[3]
    )
    assert gradient["load_q"].loc["b", 2] == pytest.approx(wanted[2], rel=1e-6)


def test_a_misspelt_keyword_gets_its_nearest():
    with pytest.raises(TypeError, match="'outages'; did you mean 'outage'"):
        ciflow.sensitivities("case9", outages=[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"of": ("bus", "vm")}, "bus.vm has no derivative; those that have are vm_pu, va_degree"),
        ({"of": ("res_load", "p_mw")}, "res_load has no derivatives"),
        ({"of": ("line", "loading_percent")}, "its results are in res_line"),
        ({"of": "vm_pu"}, "a result is a pair"),
        ({"to": "load"}, "to is 'load', not a pair"),
        ({"to": ("line", "in_service")}, "no derivative by line.in_service"),
        ({"to": ("line", "from_bus")}, "no derivative by line.from_bus"),
        ({"to": ("line", "colour")}, "net.line has no column colour"),
        ({"of": ("bus", "vm_pu"), "algorithm": "dc"}, "a DC flow has no bus.vm_pu"),
        ({"of": ("gen", "q_mvar"), "algorithm": "dc"}, "a DC flow has no gen.q_mvar"),
        ({"of": ("res_line", "pl_mw"), "algorithm": "dc"}, "a DC flow has no res_line.pl_mw"),
        ({"of": "losses", "algorithm": "dc"}, "a DC flow has no losses"),
        ({"to": "bus_q", "algorithm": "dc"}, "a DC flow has no bus_q"),
        ({"to": "load_q", "algorithm": "dc"}, "a DC flow has no load_q"),
        ({"to": "ext_grid_vm", "algorithm": "dc"}, "a DC flow has no ext_grid_vm"),
        ({"to": ("trafo3w", "tap_pos")}, "net.trafo3w has no rows"),
        ({"rows": [99]}, "there is no line 99"),
        ({"to": "load_p", "columns": [1, 1]}, "columns has 1 twice"),
    ],
)
def test_what_has_no_derivative_is_refused_by_name(arguments, message):
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.sensitivities(ring(), **{"to": "load_p"} | arguments)


def test_weights_of_another_shape_and_a_series_without_profiles_are_refused():
    series = ciflow.solve_series(ring(), load_p=np.ones((3, 4)))
    with pytest.raises(ciflow.CaseError, match=r"shape \(3, 4\), but the result has \(3, 5\)"):
        series.gradient({("bus", "vm_pu"): np.ones((3, 4))})
    with pytest.raises(ciflow.CaseError, match="by the profiles of a series"):
        ciflow.solve_contingencies(ring()).gradient({"losses": 1})
