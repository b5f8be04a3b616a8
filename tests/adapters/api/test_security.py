"""Outages of any element, and the verdict on them, against loops of single solves."""

import copy
import pickle
from itertools import combinations, count, islice

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.contingency import run_contingency

import ciflow
from ciflow.adapters.api import batches
from ciflow.studies.study import Study
from tests import built_in
from tests.adapters.psse.files import SLACK, raw, saved
from tests.full_nets import SOLVE_OPTIONS, full_net, options_of
from tests.grids import case, cases, make_case, seeds
from tests.nets import ring
from tests.profiles import Tables, net_at

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
KEYWORDS = {"enforce_q_lims": "q_limits", "distributed_slack": "distributed_slack"}


def elements_of(net):
    tables = [n for n in net if not n.startswith(("_", "res_")) and f"res_{n}" in net]
    return [(table, id_) for table in tables for id_ in net[table].index]


def solved_without(net, profiles, step, outage):
    net = net_at(net, profiles, step, [key for key in outage if key[0] != "switch"])
    net.switch = net.switch.copy()
    net.switch.loc[[id_ for table, id_ in outage if table == "switch"], "closed"] = False
    try:
        pp.runpp(net)
    except pp.LoadflowNotConverged:
        return None
    return net


def random_study(seed, options):
    net, rng = full_net(seed), np.random.default_rng(seed)
    net.tcsc["controllable"] = False  # Its target can have two solutions.
    pp.set_user_pf_options(net, algorithm="ci_nr", **options)
    every = pd.DataFrame(elements_of(net)).groupby(0).sample(1, random_state=rng)
    singles = [[key] for key in every.itertuples(index=False, name=None)]
    pairs = [singles[a] + singles[b] for a, b in rng.choice(len(singles), (3, 2))]
    keywords = {ours: options.get(theirs, False) for theirs, ours in KEYWORDS.items()}
    return net, singles + pairs + [[("line", id_)] for id_ in net.line.index[:4]], keywords


@settings(max_examples=5)
@given(seeds, options_of(SOLVE_OPTIONS))
def test_any_element_can_be_out(seed, options):
    net, outages, keywords = random_study(seed, options)
    study = ciflow.solve_contingencies(net, branches=outages, **keywords)
    tables, solver = Tables(study), ciflow.Solver(net)
    assert study.converged.mean() > 0.5
    for row, outage in enumerate(outages):
        own = solved_without(net, {}, 0, outage)
        assert study.converged[row] == (own is not None) or study.status[row] == "low voltage"
        if study.converged[row]:
            for name in ("res_bus", "res_line", "res_load", "res_gen", "res_xward", "res_switch"):
                tables.assert_row(row, name, own[name][: None if len(own[name]) else 0])
            got = solver.solve(outage=outage, **keywords).voltage
            np.testing.assert_allclose(got, study.voltage[row], atol=1e-6)


def judged(net, after):
    """By element and id: the value, and its lower and upper limit."""
    found, suffix = {}, "_nminus1" * after
    for table in ("line", "trafo"):
        limit = net[table][f"max_loading_percent{suffix}"]
        for id_, value in net[f"res_{table}"].loading_percent.items():
            found[table, id_] = value, -np.inf, limit[id_]
    for id_, value in net.res_switch.loading_percent.items():
        found["switch", id_] = value, -np.inf, 100
    for id_, value in net.res_bus.vm_pu.items():
        found["bus", id_] = value, *(net.bus.at[id_, f"{x}_vm{suffix}_pu"] for x in ("min", "max"))
    return found


def with_tight_limits(net):
    net.trafo3w["max_loading_percent"] = 1e4
    for table in ("line", "trafo"):
        net[table][["max_loading_percent", "max_loading_percent_nminus1"]] = 9.0, 12.0
    net.bus[["min_vm_pu", "max_vm_pu", "min_vm_nminus1_pu", "max_vm_nminus1_pu"]] = (
        1.005,
        1.025,
        1.0,
        1.03,
    )
    net.switch["in_ka"] = 0.05


def report_by_a_loop(net, profiles, outages, steps):
    """The breaches, as (excess, value, base value, step) at each step; and the failed rows."""
    found, failed = {}, set()
    for step in range(steps):
        base = judged(solved_without(net, profiles, step, []), after=True)
        for row, outage in enumerate(outages):
            if (own := solved_without(net, profiles, step, outage)) is None:
                failed.add(row)
                continue
            for key, (value, low, high) in judged(own, after=True).items():
                before, margin = base[key][0], 0.002 if key[0] == "bus" else 0.5
                for sign, limit in ((-1, low), (1, high)):
                    is_new = not sign * (before - limit) > 0 or sign * (value - before) > margin
                    if sign * (value - limit) > 1e-9 and is_new:
                        entry = -abs(value / limit - 1), step, value, before
                        found.setdefault((row, *key, sign), []).append(entry)
    return found, failed


@settings(max_examples=4)
@given(seeds, options_of(SOLVE_OPTIONS), st.sampled_from([1, 2]))
def test_the_report_is_that_of_a_loop_of_runpp(seed, options, workers):
    net, outages, keywords = random_study(seed, options)
    with_tight_limits(net)
    outages, loads = outages[seed % 2 :: 2], net.load.p_mw
    profiles = {
        ("load", "p_mw"): pd.DataFrame(np.outer([0.6, 1.3, 1.0], loads), columns=loads.index)
    }
    profiles["trafo", "tap_pos"] = pd.DataFrame({net.trafo.index[0]: [1.0, 1.0, 2.0]})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Study, "chunk_rows", lambda *_: 16)
        margins = {"margin_percent": 0.5, "margin_pu": 0.002}
        report = ciflow.check_security(
            net,
            iter(outages),
            profiles=profiles,
            workers=workers,
            new_slack=False,
            **margins,
            **keywords,
        )
    wanted, failed = report_by_a_loop(net, profiles, outages, 3)
    got = report.violations.assign(sign=np.where(report.violations.kind == "undervoltage", -1, 1))
    got = got.set_index(["row", "element", "index", "sign"])
    assert set(got.index) == set(wanted) != set()
    for key, entries in wanted.items():
        own = got.loc[key]
        assert (own.value, own.steps) == pytest.approx((min(entries)[2], len(entries)), abs=1e-3)
        before = {step: base for _, step, _, base in entries}[own.step]
        assert own.base_value == pytest.approx(before, abs=1e-3, nan_ok=True)
    ranked = report.by_outage
    assert failed == set(ranked.row[ranked.unsolved_steps > 0])
    assert failed <= set(ranked.row[np.isinf(ranked.severity)])
    assert ranked.severity.round(6).is_monotonic_decreasing  # Ties go by their row.
    intact = (judged(solved_without(net, profiles, step, []), after=False) for step in range(3))
    own = {key for each in intact for key, (x, low, high) in each.items() if x < low or x > high}
    assert (
        set(zip(report.base_violations.element, report.base_violations["index"], strict=True))
        == own
    )


@settings(max_examples=8)
@given(cases)
def test_a_cases_report_is_that_of_single_solves(data):
    data = copy.deepcopy(data)
    data["branch"][:, 5:8] = 20, 30, 0
    report, base = (
        ciflow.check_security(data, new_slack=False),
        ciflow.solve(data).branch.loading_percent,
    )
    worst, wanted = np.zeros(len(base)), set()
    for row in range(len(base)):
        if report.by_outage.unsolved_steps[f"branch {row}"]:
            continue
        own = copy.deepcopy(data)
        own["branch"][row, 10] = 0
        loading = ciflow.solve(own).branch.loading_percent
        worst = np.fmax(worst, loading)
        wanted |= {(row, k) for k in np.flatnonzero(loading > np.where(base > 150, base + 1, 150))}
    overloads = report.violations[report.violations.kind == "overload"]
    assert set(zip(overloads.row, overloads["index"], strict=True)) == wanted
    np.testing.assert_allclose(
        report.by_element.loc["branch"].worst_value.sort_index(), worst, atol=1e-4
    )


def test_it_agrees_with_run_contingency():
    net = built_in.case14()
    net.line["max_loading_percent_nminus1"] = 1.7
    theirs = run_contingency(copy.deepcopy(net), {"line": {"index": net.line.index}}, numba=False)
    report = ciflow.check_security(net, net.line.index, margin_percent=0)
    lines = report.by_element.loc["line"].sort_index()
    np.testing.assert_allclose(lines.worst_value, theirs["line"]["max_loading_percent"], atol=1e-6)
    causes = report.violations.query("kind == 'overload'").row
    assert set(causes) == set(np.flatnonzero(theirs["line"]["causes_overloading"])) != set()


def test_the_rows_of_solve_contingencies_gain_the_intact_grids_value():
    found = pickle.loads(pickle.dumps(ciflow.solve_contingencies("case30"))).violations
    overloads, base = found[found.kind == "overload"], ciflow.solve("case30").branch.loading_percent
    np.testing.assert_allclose(overloads.base_value, base[overloads["index"]], atol=1e-6)
    assert (overloads.value < overloads.base_value).any()


@pytest.mark.parametrize(
    ("ratings", "most", "lowest"), [("A", 100, 1.03), ("auto", 120, 1.025), ("C", 150, 1.025)]
)
def test_a_files_ratings_and_emergency_voltages(tmp_path, ratings, most, lowest):
    text = raw(
        bus=[SLACK, "2,'',230,1,1,1,1,1.0,0.0,1.1,1.03,1.1,1.025"],
        load=["2,'1',1,1,1,70,10"],
        line=[f"1,2,'{k}',0,0.1,0,40,48,60" for k in "12"],
    )
    found = ciflow.check_security(saved(tmp_path, text), ["1-2-1"], ratings=ratings).violations
    assert found.set_index("kind").limit.to_dict() == {"overload": most, "undervoltage": lowest}


def test_what_cannot_be_meant_is_refused():
    net = ring()
    with pytest.raises(ciflow.CaseError, match='no ratings "B"'):
        ciflow.check_security(net, ratings="B")
    with pytest.raises(ValueError, match="margin_percent"):
        ciflow.check_security(net, margin_pu=-1)
    with pytest.raises(ciflow.CaseError, match="there is no sgen 0"):
        ciflow.check_security(net, [("sgen", 0)])
    net.line, net.load = (pd.concat([net[name], net[name][:1]]) for name in ("line", "load"))
    for outages, kind in ((None, "line"), ([("load", 0)], "load")):
        with pytest.raises(ciflow.CaseError, match=f"two rows of {kind} have the index 0"):
            ciflow.solve_contingencies(net, branches=outages)


def test_a_cases_bus_load_and_shunt():
    data = case("case14")
    outages = [("bus", 9), ("load", 9), ("shunt", 9)]
    study = ciflow.solve_series(
        data, outages=outages, load_p=np.tile(2 * data["bus"][:, 2], (3, 1))
    )
    for row, (columns, values) in enumerate((([1], 4), ([2, 3], 0), ([4, 5], 0))):
        own = copy.deepcopy(data)
        own["bus"][:, 2] *= 2
        own["bus"][8, columns] = values
        np.testing.assert_allclose(study.voltage[row], ciflow.solve(own).voltage, atol=1e-7)
    assert study.load_lost_mw.tolist() == pytest.approx([59, 59, 0])
    assert study.status.tolist() == ["split", "solved", "solved"]


def two_areas():
    net = ring()
    far, further = pp.create_buses(net, 2, 110)
    tie = pp.create_line_from_parameters(net, 2, far, 5, 0.1, 0.4, 10, 1)
    pp.create_line_from_parameters(net, far, further, 5, 0.1, 0.4, 10, 1)
    pp.create_switch(net, 2, tie, "l")
    pp.create_load(net, further, 9, 2)
    pp.create_gens(net, [3, far, further, further], [4, 1, 2, 3], 1.01, max_p_mw=[90, 20, 10, 30])
    return net, tie


@pytest.mark.parametrize(
    ("outage", "unit"),
    [(("line", 5), 3), (("switch", 0), 3), (("ext_grid", 0), 0), (("bus", 0), 0)],
)
def test_a_part_that_loses_its_slack_takes_its_largest_unit(outage, unit):
    net, outages = two_areas()[0], [outage, 0, 1, 2, 3]
    assert ciflow.solve_contingencies(net, branches=outages).status[0] in ("split", "no slack")
    study = ciflow.solve_contingencies(net, branches=outages, new_slack=True)
    result = ciflow.Solver(net).solve(outage=outage, new_slack=True)
    assert (
        study.new_slacks
        == [result.new_slacks, (), (), (), ()]
        == [(("gen", unit),), (), (), (), ()]
    )
    report = ciflow.check_security(net, outages, new_slack=True)
    assert report.by_outage.new_slack[study.labels[0]] == f"gen {unit}"
    net.gen.at[unit, "slack"] = True
    pp.set_user_pf_options(net, numba=False)
    own, tables = solved_without(net, {}, 0, [outage]), Tables(study)
    for name, columns in (("res_bus", ["vm_pu"]), ("res_gen", ["p_mw"]), ("res_line", ["pl_mw"])):
        tables.assert_row(0, name, own[name][columns])
    np.testing.assert_allclose(result.gen.p_mw["gen"], own.res_gen.p_mw, atol=1e-5)


def test_an_outage_without_a_solution_comes_first_and_says_why():
    data = make_case([0, 1 + 0.2j], [(1, 0, 1.0)], [(1, 2, 0, 0.1, 0), (1, 2, 0, 0.4, 0)])
    day = pd.DataFrame({2: [50.0, 200.0, 220.0]}, ["night", "noon", "evening"])
    report = ciflow.check_security(data, {"weak": 1, "strong": 0, "source": ("gen", 0)}, load_p=day)
    assert report.by_outage.index.tolist() == ["source", "strong", "weak"]
    assert report.by_outage.loc["strong", ["step", "unsolved_steps"]].tolist() == ["noon", 2]
    assert report.diagnosis("strong").cause == "overload"
    assert "no slack" in report.diagnosis(2).text
    assert not report.secure
    with pytest.raises(ciflow.CaseError, match="has a solution"):
        report.diagnosis("weak")


def test_a_list_is_read_as_it_is_needed(monkeypatch):
    monkeypatch.setattr(batches, "_OUTAGES_AT_A_TIME", 20)
    endless = (k % 9 for k in count())
    chunks = list(islice(ciflow.stream_contingencies("case9", branches=endless), 3))
    assert [chunk.rows for chunk in chunks] == [range(20), range(20, 40), range(40, 60)]
    assert len(ciflow.check_security("case9", combinations(range(9), 2)).by_outage) == 36


def test_each_outage_starts_from_the_sources_taps():
    taps = [ciflow.TapChanger(8, vm_pu=1.056, deadband=0.004, discrete=True)]
    study = ciflow.solve_contingencies("case14", branches=[14, None], controls=taps)
    first, second = study.table("controls", "setting")[0]
    assert first != second == ciflow.solve("case14", controls=taps).controls.setting[0]
