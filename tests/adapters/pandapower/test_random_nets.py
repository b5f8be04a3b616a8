"""On nets with every element: runpp beside "nr", and every other route beside runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ciflow
from tests.full_nets import MODEL_OPTIONS, SOLVE_OPTIONS, edit, full_net, options_of
from tests.grids import BOTH, seeds
from tests.nets import assert_same_results, imbalance_mva, solved

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
OPTIONS = options_of(MODEL_OPTIONS, SOLVE_OPTIONS)
# If stored, the last stays true with "nr" although no load depends on the voltage.
OWN_VALUES = "algorithm", "max_iteration", "voltage_depend_loads"


def by_nr(net, **options):
    try:
        return solved(net, "nr", **options)
    except (pp.LoadflowNotConverged, FloatingPointError):
        assume(False)


@pytest.mark.slow
@settings(max_examples=40)
@given(seeds, OPTIONS, st.sampled_from(BOTH), st.sampled_from(["auto", "dc", "results"]))
def test_runpp_agrees_with_nr_and_balances_also_after_edits(seed, options, algorithm, init):
    net = full_net(seed, plain_slack=options.get("distributed_slack"))
    if options.get("enforce_q_lims"):
        net.sgen["reactive_capability_curve"] = False  # "nr" solves with one Q and reports another.
        assume(net.svc.empty)  # "nr" may report what it has not solved.
    for start in ("auto", init):
        theirs = by_nr(net, **options)
        pp.runpp(net, algorithm=algorithm, init=start, **options)
        if not np.allclose(net.res_tcsc.x_ohm, theirs.res_tcsc.x_ohm, equal_nan=True):
            # A tcsc's target can have two solutions. Ours must be one of "nr" too.
            angle = "thyristor_firing_angle_degree"
            theirs.tcsc[angle] = net.res_tcsc[angle].fillna(net.tcsc[angle])
            theirs = by_nr(theirs, **options)
        assert_same_results(net, theirs)
        assert imbalance_mva(net) < 1e-4
        edit(net, seed)


@pytest.mark.slow
@settings(max_examples=20)
@given(seeds, options_of(MODEL_OPTIONS), st.booleans())
def test_the_private_entries_are_those_of_nr_at_the_time_of_the_solve(seed, options, stored):
    net = full_net(seed, facts=False)
    options["tolerance_mva"] = 1e-10
    if stored:
        pp.set_user_pf_options(net, **options, delta=0.25, my_own="kept")
    theirs = by_nr(net, **options if not stored else {})
    pp.runpp(net, algorithm="ci_nr", **options if not stored else {})
    edit(net, seed)
    net.res_bus.values[:] = net.res_line.values[:] = net.res_gen.values[:] = net.bus.vn_kv = 7.0
    for name, wanted in theirs._options.items():
        got = net._options[name]
        assert isinstance(got, type(wanted)), name
        assert got == pytest.approx(wanted) or name in OWN_VALUES, name
    np.testing.assert_equal(dict(net._pd2ppc_lookups), theirs._pd2ppc_lookups)
    theirs._is_elements["gen"] = theirs._is_elements["gen"][: len(net.gen)]  # Not the dclines.
    assert {k: list(v) for k, v in net._is_elements.items()} == {
        k: list(v) for k, v in theirs._is_elements.items()
    }
    np.testing.assert_equal(net._isolated_buses, theirs._isolated_buses)
    assert_same_ppc(net._ppc, theirs._ppc)


def assert_same_ppc(ours, theirs):
    assert ours.keys() == theirs.keys()
    assert [ours[name].shape for name in ("bus", "branch")] == [
        theirs[name].shape for name in ("bus", "branch")
    ]
    np.testing.assert_equal(ours["bus"][:, :2], theirs["bus"][:, :2])
    ours, theirs = ours["internal"], theirs["internal"]
    assert ours.keys() >= theirs.keys()
    np.testing.assert_allclose(ours["bus"][:, :11], theirs["bus"][:, :11], atol=1e-6)
    for name in ("branch", "gen", "V", "pv", "pq", "ref", "ref_gens", "branch_is", "gen_is"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-6, err_msg=name)
    for name in {"Pbusinj", "Pfinj", "shift"} & theirs.keys():
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-8, err_msg=name)
    for name in {"Ybus", "Yf", "Yt", "Bbus", "Bf", "Cft", "Ybus_svc"} & theirs.keys():
        np.testing.assert_allclose(ours[name].toarray(), theirs[name].toarray(), atol=1e-8)


@pytest.mark.slow
@settings(max_examples=20)
@given(seeds, OPTIONS, st.booleans())
def test_a_recycled_step_equals_a_fresh_solve(seed, options, controlled):
    net = full_net(seed, facts=False)
    if controlled:
        options["controls"] = [ciflow.TapChanger(net.trafo.index[0], vm_pu=1.0, deadband=0.004)]
    pp.runpp(net, algorithm="ci_nr", **options)
    for changed in ("bus_pq", "gen", "trafo", "bus_pq"):
        if changed == "bus_pq":
            net.load.p_mw, net.sgen.p_mw = net.load.p_mw * 1.3, net.sgen.p_mw * 0.6
        elif changed == "gen":
            net.gen.p_mw, net.ext_grid.vm_pu = net.gen.p_mw * 0.7, net.ext_grid.vm_pu
        else:
            net.trafo.tap_pos, net.line.length_km = 0.0, net.line.length_km * 1.1
        fresh = solved(net, "ci_nr", **options)
        pp.runpp(net, recycle={name: name == changed for name in ("bus_pq", "gen", "trafo")})
        assert_same_results(net, fresh)


def as_stored(seed, options):
    """A net with its model's options stored, and the keywords of a study for the others."""
    net = full_net(seed)
    net.tcsc["controllable"] = False  # Its target can have two solutions.
    pp.set_user_pf_options(net, algorithm="ci_nr", **options)
    names = {"enforce_q_lims": "q_limits", "distributed_slack": "distributed_slack"}
    return net, {ours: options.get(theirs, False) for theirs, ours in names.items()}


def runpp_voltage(net):
    try:
        pp.runpp(net)
    except pp.LoadflowNotConverged:
        return None
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()


def assert_row_is_runpp(study, row, net, was_supplied):
    """Returns whether the row has a solution to compare."""
    voltage = runpp_voltage(net)
    if voltage is None or not study.converged[row]:
        assert voltage is None or study.status[row] == "low voltage"
        assert not study.converged[row]
        return False
    np.testing.assert_allclose(study.voltage[row], voltage, atol=1e-6)
    loading = pd.Series(study.loading_percent[row], study.branches)
    found = study.violations[study.violations["row"] == row]
    for name in ("line", "trafo"):
        res = net[f"res_{name}"].loading_percent.fillna(0)
        np.testing.assert_allclose(loading[name], res, atol=1e-3)
        over = res.index[res > net[name].max_loading_percent.fillna(100)]
        assert set(found["index"][found.element == name]) == set(over)
    vm, limits = net.res_bus.vm_pu, net.bus[["min_vm_pu", "max_vm_pu"]]
    outside = (vm < limits.min_vm_pu.fillna(0.9)) | (vm > limits.max_vm_pu.fillna(1.1))
    assert set(found["index"][found.element == "bus"]) == set(vm.index[outside])
    assert study.load_lost_mw[row] == pytest.approx(lost_mw(net, was_supplied))
    return True


def lost_mw(net, before):
    """From the results of the whole net, at 1 pu."""
    dead, total = net.res_bus.index[net.res_bus.vm_pu.isna()], 0.0
    for name in ("load", "motor", "storage", "asymmetric_load", "sgen", "asymmetric_sgen"):
        taken = before[f"res_{name}"].p_mw * (-1 if name.endswith("sgen") else 1)
        total += taken[net[name].bus.isin(dead)].clip(lower=0).sum()
    for name in ("ward", "xward"):
        cut = net[name].bus.isin(dead) & (before[f"res_{name}"].vm_pu > 0) & net[name].in_service
        total += net[name].ps_mw[cut].clip(lower=0).sum()
    return total


@settings(max_examples=25)
@given(seeds, OPTIONS)
def test_solve_and_a_series_give_what_runpp_does(seed, options):
    net, keywords = as_stored(seed, options)
    rng, steps = np.random.default_rng(seed), 3
    profiles = {
        f"{name}_{column[0]}": rng.uniform(0, 2, (steps, len(net[name]))) * net[name][column].values
        for name in ("load", "sgen", "storage", "gen")
        for column in ("p_mw", "q_mvar")[: 1 if name == "gen" else 2]
    }
    shifts = rng.uniform(-0.004, 0.004, (steps, 1))
    profiles |= {f"{name}_vm": net[name].vm_pu.values + shifts for name in ("gen", "ext_grid")}
    net.load.loc[net.load.index[0], "p_mw"] = np.nan  # The profile has it.
    series, compared = ciflow.solve_series(net, **profiles, **keywords), 0
    for step in range(steps):
        for keyword, values in profiles.items():
            name, _, quantity = keyword.rpartition("_")
            net[name][{"p": "p_mw", "q": "q_mvar", "vm": "vm_pu"}[quantity]] = values[step]
        compared += assert_row_is_runpp(series, step, net, net)
    assume(compared)  # Hypothesis fails a test whose examples are all such.
    if series.converged[-1]:
        result = ciflow.solve(net, **keywords)
        np.testing.assert_allclose(result.voltage, series.voltage[-1], atol=1e-6)
        for name in ("gen", "ext_grid"):
            wanted = net[f"res_{name}"][["p_mw", "q_mvar"]].fillna(0)
            np.testing.assert_allclose(result.gen.loc[name][list(wanted)], wanted, atol=1e-4)


@pytest.mark.slow
@settings(max_examples=15)
@given(seeds, OPTIONS)
def test_each_outage_gives_what_runpp_does(seed, options):
    net, keywords = as_stored(seed, options)
    assume(runpp_voltage(net) is not None)
    before = solved(net, "ci_nr", voltage_depend_loads=False)
    names = "line", "trafo", "trafo3w", "impedance", "gen", "ext_grid", "dcline"
    singles = [[(name, index)] for name in names for index in net[name].index]
    outages = [*singles[::2], singles[0] + singles[7], singles[3] + singles[-3]]
    study, compared = ciflow.solve_contingencies(net, branches=outages, **keywords), 0
    for row, outage in enumerate(outages):
        kept = {name: net[name].in_service.copy() for name, _ in outage}
        for name, index in outage:
            net[name].at[index, "in_service"] = False
        compared += assert_row_is_runpp(study, row, net, before)
        for name, in_service in kept.items():
            net[name]["in_service"] = in_service
    assert compared > len(outages) / 2


@settings(max_examples=10)
@given(seeds, options_of(MODEL_OPTIONS), st.booleans())
def test_a_point_of_the_pv_curve_is_runpp_on_the_net_scaled_as_the_manual_says(
    seed, options, limited
):
    net = full_net(seed, facts=False)
    net.dcline = net.dcline.iloc[:0]
    pp.set_user_pf_options(net, algorithm="ci_nr", release_q_limits=limited, **options)
    curve = ciflow.trace_pv_curve(net, q_limits=limited)
    scale, scaled = curve.scale[2], copy.deepcopy(net)
    for name in ("load", "motor", "storage", "asymmetric_load", "gen"):
        scaled[name].scaling *= scale
    for name in ("ward", "xward"):
        scaled[name][["ps_mw", "qs_mvar"]] *= scale
    scaled.asymmetric_sgen[["p_a_mw", "p_b_mw", "p_c_mw"]] *= scale
    pp.runpp(net)
    pp.create_sgens(scaled, net.sgen.bus, net.res_sgen.p_mw.values * (scale - 1))
    np.testing.assert_allclose(curve.voltage[2], runpp_voltage(scaled), atol=1e-6)
