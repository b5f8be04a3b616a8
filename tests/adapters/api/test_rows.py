"""A row can change any cell, and each of its tables is what a solve of that row's grid gives."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ciflow
from ciflow.sparse import workspace
from ciflow.studies.batches import batch
from tests import built_in
from tests.dc_nets import dc_net, with_weather
from tests.full_nets import MODEL_OPTIONS, SOLVE_OPTIONS, full_net, options_of
from tests.grids import case, cases, seeds
from tests.nets import random_curves, random_net, ring
from tests.profiles import Tables, net_at, random_outages, random_profiles

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
KEYWORDS = {"enforce_q_lims": "q_limits", "distributed_slack": "distributed_slack"}


def assert_series_is_runpp(net, seed, options, controls=()):
    pp.set_user_pf_options(net, algorithm="ci_nr", **options)
    keywords = {ours: options.get(theirs, False) for theirs, ours in KEYWORDS.items()}
    keywords["controls"] = controls
    rng, steps, compared = np.random.default_rng(seed), 14, 0
    profiles, outages = random_profiles(net, rng, steps), random_outages(net, rng, steps)
    outages = None if profiles and rng.random() < 0.3 else outages
    series = ciflow.solve_series(net, profiles=profiles, outages=outages, **keywords)
    tables, solver = Tables(series), ciflow.Solver(net)
    for step in range(0, steps, 2):
        own = net_at(net, profiles, step, outages and outages[step])
        try:
            pp.runpp(own, controls=controls)
        except pp.LoadflowNotConverged:
            assert not series.converged[step]
            continue
        if series.status[step] == "low voltage":
            continue
        for name in (name for name in own if name.startswith("res_") and len(own[name])):
            tables.assert_row(
                step,
                name,
                own[name].select_dtypes("number") if name == "res_control" else own[name],
            )
        values = {key: frame.iloc[step] for key, frame in profiles.items()}
        result = solver.solve(
            profiles=values, outage=outages and outages[step], start="last", **keywords
        )
        np.testing.assert_allclose(series.voltage[step], result.voltage, atol=1e-6)
        for name in ("bus", "gen", "branch", "bus_dc", "vsc")[: 5 * (compared < 2)]:
            tables.assert_row(step, name, getattr(result, name))
        compared += 1
    assume(compared > 2)


@pytest.mark.slow
@settings(max_examples=25)
@given(seeds, options_of(MODEL_OPTIONS, SOLVE_OPTIONS, {"per_load_zip": st.booleans()}))
def test_every_table_of_every_row_is_that_of_runpp(seed, options):
    net = full_net(seed)
    net.tcsc["controllable"] = False  # Its target can have two solutions.
    assert_series_is_runpp(net, seed, options)


@settings(max_examples=8)
@given(seeds, options_of(SOLVE_OPTIONS, {"per_load_zip": st.booleans()}))
def test_so_it_is_with_inverters_on_curves(seed, options):
    net = full_net(seed, facts=False) if seed % 2 else random_net(seed)
    assert_series_is_runpp(net, seed, options, random_curves(net, seed))


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds, st.booleans())
def test_so_it_is_with_converters_and_weather(seed, heated):
    net = with_weather(dc_net(seed), seed) if heated else dc_net(seed)
    assert_series_is_runpp(net, seed, {"tdpf": heated})


@settings(max_examples=15)
@given(cases, seeds, options_of({"q_limits": st.booleans(), "distributed_slack": st.booleans()}))
def test_a_cases_rows_take_status_taps_shifts_and_outages(data, seed, options):
    rng, steps, count = np.random.default_rng(seed), 12, len(data["branch"])
    grid_of, data["branch"][:, 5] = rng.integers(2, size=steps), 40
    columns = {
        ("branch", "in_service"): (10, rng.random((2, count)) < 0.93),
        ("branch", "ratio"): (8, rng.choice([0, 0.98, 1.01], (2, count))),
        ("branch", "shift_degree"): (9, rng.uniform(-1, 1, (2, count))),
        ("gen", "in_service"): (
            7,
            rng.random((2, len(data["gen"]))) < np.r_[1, [0.7] * (len(data["gen"]) - 1)],
        ),
    }
    profiles = {key: values[grid_of] for key, (_, values) in columns.items()}
    load_p, outages = (
        np.outer(rng.uniform(0.5, 1, steps), data["bus"][:, 2]),
        rng.integers(count, size=steps),
    )
    series = ciflow.solve_series(data, profiles=profiles, load_p=load_p, outages=outages, **options)
    tables, compared = Tables(series), 0
    for step in range(steps):
        own = copy.deepcopy(data)
        for (table, name), (column, _) in columns.items():
            own[table][:, column] = profiles[table, name][step]
        own["bus"][:, 2], own["branch"][outages[step], 10] = load_p[step], 0
        try:
            result = ciflow.solve(own, **options)
        except (ciflow.ConvergenceError, ciflow.CaseError):
            assert not series.converged[step]
            continue
        for name in ("bus", "gen", "branch")[: 3 * (not result.low_voltage)]:
            tables.assert_row(step, name, getattr(result, name))
        compared += 1
    assume(compared > 3)


def test_rows_that_share_a_grid_share_the_lanes_and_only_new_wiring_is_ordered(monkeypatch):
    net, steps, orderings = built_in.mv_oberrhein(), np.arange(96), []
    switch, order = net.switch.index[~net.switch.closed][0], workspace.minimum_degree
    monkeypatch.setattr(workspace, "minimum_degree", lambda p: orderings.append(p) or order(p))
    monkeypatch.setattr(batch.Batch, "solve_alone", None)
    profiles = {
        ("load", "scaling"): np.outer(np.linspace(0.2, 0.7, 96), np.ones(len(net.load))),
        ("trafo", "tap_pos"): pd.DataFrame({net.trafo.index[0]: steps % 3}),
        ("switch", "closed"): pd.DataFrame({switch: steps % 2 == 0}),
    }
    assert ciflow.solve_series(net, profiles=profiles).converged.all()
    assert len(orderings) == 2
    assert ciflow.solve_series(
        net, outages=[None, 0, 1] * 32, load_p=np.ones((96, len(net.load))) / 9
    ).converged.all()


def test_a_switch_that_only_some_rows_close_is_a_branch_after_the_others():
    net = ring()
    pp.create_switch(net, 1, 3, "b", closed=False, z_ohm=2.0, in_ka=0.001)
    series = ciflow.solve_series(net, profiles={("switch", "closed"): [[False], [True]]})
    assert series.branches[-1] == ("switch", 0)
    assert series.loading_percent[0, -1] == series.s_from_mva[0, -1] == 0
    net.switch["closed"] = True
    pp.runpp(net)
    assert series.loading_percent[1, -1] == pytest.approx(net.res_switch.loading_percent[0])
    assert series.violations[["row", "element"]].to_numpy().tolist() == [[1, "switch"]]


def test_tables_are_those_of_the_net_and_the_profiles_as_they_were():
    net, load_p = ring(), np.full((5, 4), 7.0)
    series = ciflow.solve_series(
        net, load_p=load_p, profiles={("line", "length_km"): np.full((5, 5), 9.0)}
    )
    wanted, saved = series.table("res_line", "pl_mw"), pickle.dumps(series)
    load_p[:], net.line["r_ohm_per_km"] = 0, 5.0
    for each in (series, pickle.loads(saved)):
        np.testing.assert_allclose(each.table("res_load", "p_mw"), 7)
        pd.testing.assert_frame_equal(each.table("res_line", "pl_mw"), wanted)


def test_simbenchs_profiles_go_in_as_they_come():
    net = ring()
    load_p = pd.DataFrame([net.load.p_mw] * 3).reset_index(drop=True)
    profiles = {
        ("load", "p_mw"): load_p,
        ("gen", "p_mw"): pd.DataFrame(),
        ("sgen", "p_mw"): load_p[[]],
    }
    assert (
        ciflow.solve_series(net, profiles=profiles, storage_p=pd.DataFrame()).converged.sum() == 3
    )


def test_taps_go_on_through_outages_and_other_grids():
    net, steps = built_in.mv_oberrhein(), 8
    taps = [ciflow.TapChanger(k, vm_pu=1.0, deadband=0.012, discrete=True) for k in net.trafo.index]
    profiles = {
        ("load", "scaling"): pd.DataFrame(
            np.outer(np.linspace(0.1, 0.9, steps), np.ones(len(net.load))), columns=net.load.index
        ),
        ("line", "length_km"): pd.DataFrame({net.line.index[0]: [1.0, 1, 1, 2, 2, 1, 1, 1]}),
    }
    outages = [None, None, [("trafo", net.trafo.index[0])], *[None] * 5]
    series = ciflow.solve_series(net, profiles=profiles, outages=outages, controls=taps)
    positions = series.table("controls", "tap_pos")
    assert positions.isna().sum().tolist() == [1, 0]
    assert (positions.nunique() > 1).all()
    for step in range(steps):
        own = net_at(net, profiles, step, outages[step])
        own.trafo = own.trafo.assign(tap_pos=positions.iloc[step].fillna(0).to_numpy())
        pp.runpp(own, algorithm="ci_nr")
        Tables(series).assert_row(
            step, "res_trafo", own.res_trafo[["loading_percent", "q_hv_mvar"]]
        )


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        ({"load_p": [[1.0] * 4]}, "not a pair"),
        ({("lode", "p_mw"): [[1.0]]}, "no table net.lode"),
        ({("line", "lenght_km"): [[1.0] * 5]}, "net.line has no column lenght_km"),
        ({("shunt", "step"): [[1.0]]}, "net.shunt has no rows"),
        ({("line", "length_km"): pd.DataFrame({9: [1.0]})}, "there is no line 9"),
        (
            {("line", "length_km"): pd.DataFrame({2: [1, None]})},
            "at step 1, line 2: its length_km is NaN",
        ),
        ({("load", "scaling"): pd.DataFrame({2: [1, None]})}, "load.scaling is NaN at step 1"),
        (
            {("load", "p_mw"): [[np.nan] * 4] * 2, ("load", "in_service"): [[0] * 4, [0, 0, 1, 0]]},
            r"step 1.*load 2",
        ),
    ],
)
def test_a_bad_profile_is_named(profiles, message):
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.stream_series(ring(), profiles=profiles)


def test_what_else_is_wrong_with_a_row_is_said():
    with pytest.warns(ciflow.CaseWarning, match=r"line\.type has no effect"):
        ciflow.solve_series(ring(), profiles={("line", "type"): [["ol"] * 5]})
    with pytest.warns(ciflow.CaseWarning, match=r"step 1 has no solution: line 2.*zero impedance"):
        series = ciflow.solve_series(
            ring(), profiles={("line", "length_km"): pd.DataFrame({2: [1, 0]})}
        )
    assert series.status.tolist() == ["solved", "no solution"]
    assert series.table("res_bus", "vm_pu").iloc[1].isna().all()
    series = ciflow.solve_series(ring(), profiles={("ext_grid", "in_service"): [[False]]})
    assert series.status.tolist() == ["no slack"]
    for name, column in (("res_line", "p_mw"), ("res_lime", "i_ka"), ("lines", "i_ka")):
        with pytest.raises(ciflow.CaseError, match=r"no (p_mw|table)"):
            series.table(name, column)
    with pytest.raises(ciflow.CaseError, match="outages has 1 steps, but load_p has 2"):
        ciflow.solve_series(ring(), load_p=np.ones((2, 4)), outages=[None])
    with pytest.raises(ciflow.CaseError, match=r"takes no profile of bus\.gs"):
        ciflow.solve_series(case("case9"), profiles={("bus", "gs"): np.ones((1, 9))})
