"""Beside pypowsybl's security analysis, and its load flow of a network that it has changed."""

import numpy as np
import pandas as pd
import pypowsybl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ciflow
from tests.powsybl_networks import (
    AS_THERE,
    copy_of,
    distance,
    random_network,
    their_voltages,
    tight,
)

pytestmark = pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
seeds = st.integers(0, 10**6)
OPTIONS = AS_THERE | {"new_slack": "auto"}


def some_elements(network, seed, each=2):
    """Of every kind that has an id."""
    table, random = network.get_identifiables(), np.random.default_rng(seed)
    table = table[~table["type"].isin(["NETWORK", "SUBSTATION", "VOLTAGE_LEVEL", "BUS"])]
    return [
        x for _, own in table.groupby("type") for x in random.permutation(own.index)[:each].tolist()
    ]


def without(network, id_):
    other, kind = copy_of(network), network.get_identifiables().loc[id_, "type"]
    if kind == "SWITCH":
        other.open_switch(id_)
    elif kind == "BUSBAR_SECTION":
        switches = other.get_switches(all_attributes=True)
        own = switches[switches["voltage_level_id"] == id_[:2]]
        for switch in own.index[(own[["node1", "node2"]] == int(id_[-1])).any(axis=1)]:
            other.open_switch(switch)
    elif id_ in ("tie", "B0", "B3"):
        other.remove_elements(["tie", "B0", "B3"])
    elif kind == "HVDC_LINE":
        other.remove_elements([id_, f"{id_[0]}1", f"{id_[0]}2"])
    elif kind == "HVDC_CONVERTER_STATION":
        other.update_hvdc_lines(id=f"{id_[0]} link", target_p=0.0)
        other.disconnect(id_)
    elif id_ == "D0":  # A generator may name it as its regulated terminal.
        other.update_loads(id=id_, p0=0.0, q0=0.0)
    else:
        other.remove_elements(id_)
    return other


def keeps_limits(solved):
    """With no other unit left to hold a voltage, pypowsybl lets one go past its limit."""
    units = solved.get_generators(all_attributes=True).query("voltage_regulator_on")
    q = -units["q"]
    return not ((q < units["min_q_at_p"] - 1e-3) | (q > units["max_q_at_p"] + 1e-3)).any()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 57, 111, 115))]
)
def test_any_element_can_be_an_outage_and_every_route_gives_pypowsybls_flows(seed):
    network = random_network(seed)
    grid, outages, compared = ciflow.load(network), some_elements(network, seed), 0
    study = ciflow.solve_contingencies(grid, outages=outages, **OPTIONS)
    flows = study.table("branch", "q_from_mvar")
    for row, id_ in enumerate(outages):
        solved = their_voltages(other := without(network, id_))
        # A load flow would go on in a part that only HVDC joins to the rest; an outage loses it.
        if solved is not None and not solved["synchronous_component"].any() and keeps_limits(other):
            theirs, compared = other.get_lines()["q1"].fillna(0), compared + 1
            alone = ciflow.solve(grid, outage=id_, **OPTIONS).branch["q_from_mvar"]
            assert flows.iloc[row].to_numpy() == pytest.approx(alone.to_numpy(), abs=1e-4), id_
            assert alone["line"][theirs.index].to_numpy() == pytest.approx(theirs, abs=0.01), id_
    assert compared > 0.8 * len(outages)


@settings(max_examples=4)
@given(seeds)
def test_the_violations_are_those_of_pypowsybls_security_analysis(seed):
    network = random_network(seed)
    ids = [*network.get_lines().index, "tie", "B5", "down", "shifter", "G1", "G4", "D3", "H1 bar 0"]
    analysis = pypowsybl.security.create_analysis()
    analysis.add_single_element_contingencies(ids)
    theirs = analysis.run_ac(copy_of(network), tight())
    found = theirs.limit_violations.reset_index().replace(
        {"subject_id": {"B0": "tie", "B3": "tie"}}
    )
    report = ciflow.check_security(
        network, {x: x for x in ids}, ratings="A", margin_percent=0, margin_pu=0, **AS_THERE
    )
    ours = ciflow.solve_contingencies(
        network, outages={x: x for x in ids}, ratings="A", **OPTIONS
    ).violations

    def subjects(table):
        return {x.removesuffix("_0") for x in table["index"]}

    intact = set(found.query("contingency_id == ''")["subject_id"])
    assert subjects(report.base_violations) == intact
    for id_ in ids:
        if theirs.post_contingency_results[id_].status.name == "CONVERGED":
            new = set(found[found["contingency_id"] == id_]["subject_id"]) - intact
            assert subjects(ours[ours["label"] == id_]) - intact == new, id_
            assert subjects(report.violations[report.violations["label"] == id_]) - intact == new


@pytest.mark.parametrize(("ratings", "seconds"), [("A", -1), ("auto", 1200), ("C", 60)])
def test_each_limit_counts_at_its_side_and_in_its_unit(ratings, seconds):
    network = random_network(3)
    result = ciflow.solve(network, outage="L01", ratings=ratings, **AS_THERE)
    their_voltages(other := without(network, "L01"))
    lines, worst = other.get_lines(), {}
    for (id_, side, kind, duration, _), limit in other.get_loading_limits()["value"].items():
        if id_ in lines.index and duration == seconds:
            p, q, i = (lines.loc[id_, f"{x}{1 + (side == 'TWO')}"] for x in "pqi")
            flow = {"CURRENT": i, "APPARENT_POWER": np.hypot(p, q), "ACTIVE_POWER": abs(p)}[kind]
            worst[id_] = np.fmax(worst.get(id_, 0), flow / limit)
    theirs = pd.Series(worst)[lambda x: x > 1].sort_index()
    ours = result.violations.query("element == 'line'").set_index("index").sort_index()
    assert len(theirs)
    assert (ours["value"] / ours["limit"]).to_dict() == pytest.approx(theirs.to_dict(), rel=1e-5)


def test_a_bus_that_a_switch_splits_is_judged_by_its_worse_part():
    network = random_network(0)
    network.update_voltage_levels(id="H5", low_voltage_limit=100.0, high_voltage_limit=101.0)
    parts = (
        their_voltages(without(network, "H5 coupler")).query("voltage_level_id == 'H5'")["v"].abs()
    )
    result = ciflow.solve(network, outage="H5 coupler", **AS_THERE)
    assert len(parts) == 2
    assert result.violations.set_index("index").loc["H5_0", "value"] == pytest.approx(parts.max())


def test_an_hvdc_line_stops_when_an_outage_leaves_one_end_without_supply():
    network = random_network(0)
    cutting = [x for x in network.get_lines().index if "5" in x]
    for outage in (cutting, [*cutting, "H5 coupler"]):
        units = ciflow.solve(network, outage=outage, **OPTIONS).gen["p_mw"]
        assert units["vsc_station"].tolist() == [0, 0]
        assert units["lcc_station"].abs().min() > 10


def test_a_series_with_outages_gives_the_same_on_threads_and_one_by_one():
    grid = ciflow.load(random_network(5))
    load_p = pd.DataFrame({"D1": [50.0, 120, 200, 90, 140], "D4": [200.0, 60, 100, 150, 80]})
    outages = ["L01", None, "G1b", "H3 coupler", "V link"]
    series = ciflow.solve_series(grid, load_p=load_p, outages=outages, workers=2, **OPTIONS)
    for step, outage in enumerate(outages):
        alone = ciflow.Solver(grid).solve(load_p=load_p.iloc[step], outage=outage, **OPTIONS)
        assert series.voltage[step] == pytest.approx(alone.voltage, abs=1e-7, nan_ok=True)


def four_substations():
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.update_generators(id=["GH1", "GH2", "GH3", "GTH2"], max_p=[400.0, 400.0, 500.0, 900.0])
    return network


@pytest.mark.parametrize("new_slack", [False, "auto", True])
def test_each_synchronous_area_gets_a_new_slack_and_its_hvdc_lines_go_on(new_slack):
    network, options = four_substations(), AS_THERE | {"new_slack": new_slack}
    outages = [["GH3", "LD5"], "GH3", "GH2", "LD1", "LD5"]
    study = ciflow.solve_contingencies(network, outages=outages, **options)
    for row, outage in enumerate(outages):
        (other := copy_of(network)).remove_elements(outage)
        theirs = their_voltages(other)
        alone = ciflow.solve(network, outage=outage, **options)
        assert distance(alone, theirs) < 1e-6
        assert study.voltage[row] == pytest.approx(alone.voltage, abs=1e-7)


@pytest.mark.parametrize("name", ["be", "nl"])
def test_a_power_station_that_is_cut_off_is_lost_even_with_the_slack(name):
    network = getattr(pypowsybl.network, f"create_micro_grid_{name}_network")()
    trafos, units = network.get_2_windings_transformers(), network.get_generators()
    network.update_generators(id=units.index, max_p=[2000.0] * len(units))
    step_ups = trafos[trafos["bus2_id"].isin(units["bus_id"])]
    report = ciflow.check_security(network, list(step_ups.index), distributed_slack=True)
    given = (
        ciflow.solve(network, distributed_slack=True).gen.loc["gen"].groupby("bus")["p_mw"].sum()
    )
    rows = report.by_outage.sort_index()
    assert set(rows["status"]) == {"split"}
    assert sorted(rows["generation_lost_mw"]) == pytest.approx(sorted(given[step_ups["bus2_id"]]))


def test_a_check_with_q_limits_does_not_advise_them():
    report = ciflow.check_security(pypowsybl.network.create_ieee118(), ["L1-2-1"], **AS_THERE)
    assert "past the Q limits" not in str(report)
    assert "past the Q limits" in str(ciflow.check_security(pypowsybl.network.create_ieee118(), []))


def test_a_switch_that_is_closed_keeps_what_a_branch_would_cut_off():
    network = random_network(0)
    network.open_switch("H5 coupler")
    cutting = network.get_lines().query("bus1_id == 'H5_1' or bus2_id == 'H5_1'").index.tolist()
    closing = ciflow.Change("switch", "H5 coupler", closed=True)
    result = ciflow.solve(network, outage=[*cutting, closing], **AS_THERE)
    network.close_switch("H5 coupler"), network.remove_elements(cutting)
    assert cutting
    assert distance(result, their_voltages(network)) < 1e-6
