"""Each row of a series or of a list of outages equals a separate solve."""

import copy
import os
import signal
import threading
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ciflow
from ciflow.adapters.results import memory
from ciflow.studies import study as chunking
from ciflow.studies.batches import batch
from tests.grids import case, cases, random_case
from tests.nets import random_net, ring, solved
from tests.platforms import needs_posix

pytestmark = pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
OPTIONS = st.sampled_from(
    [
        {},
        {"q_limits": True},
        {"distributed_slack": True},
        {"release_q_limits": True, "distributed_slack": True},
        {"q_limits": 2},
        {"release_q_limits": True},
    ]
)


def solve_with_its_own_slack(data, **options):
    """In an outage, no other unit stands in for the slack."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*takes that role")
        try:
            return ciflow.solve(data, **options)
        except ciflow.CaseWarning as warning:
            raise ciflow.CaseError(str(warning)) from None


def assert_row_is_a_solve(result, row, data, **options):
    try:
        wanted = solve_with_its_own_slack(data, **options)
    except (ciflow.ConvergenceError, ciflow.CaseError):
        wanted = None
    assert result.converged[row] == (wanted is not None and not wanted.low_voltage)
    if result.converged[row]:
        np.testing.assert_allclose(result.voltage[row], wanted.voltage, atol=1e-6)
        np.testing.assert_allclose(result.s_to_mva[row].imag, wanted.branch.q_to_mvar, atol=1e-3)
        np.testing.assert_allclose(
            result.loading_percent[row], wanted.branch.loading_percent, atol=1e-3
        )
    else:
        for values in (result.voltage, result.s_from_mva, result.loading_percent):
            assert np.isnan(values[row]).all()


def profiles_for(data, steps, spread=0.3):
    rng = np.random.default_rng(0)
    columns = {"load_p": data["bus"][:, 2], "load_q": data["bus"][:, 3], "gen_p": data["gen"][:, 1]}
    return {
        name: base * rng.uniform(1 - spread, 1 + spread, (steps, len(base)))
        for name, base in columns.items()
    }


def at_step(data, profiles, step):
    data = copy.deepcopy(data)
    data["bus"][:, 2], data["bus"][:, 3] = profiles["load_p"][step], profiles["load_q"][step]
    data["gen"][:, 1] = profiles["gen_p"][step]
    data["gen"][:, 5] = profiles["gen_vm"][step] if "gen_vm" in profiles else data["gen"][:, 5]
    return data


def without(data, branches=(), gens=()):
    data = copy.deepcopy(data)
    data["branch"][list(branches), 10], data["gen"][list(gens), 7] = 0, 0
    return data


@st.composite
def strained_cases(draw):
    """With a second slack, a slack that has Q limits, or two units on a bus."""
    data = draw(cases)
    if draw(st.booleans()):
        data["gen"][0, 3:5] = 20, -15
    if draw(st.booleans()):
        data["bus"][data["bus"][:, 0] == data["gen"][-1, 0], 1] = 3
    if draw(st.booleans()):
        data["gen"] = np.vstack((data["gen"], data["gen"][-1] * np.r_[1, 0.3, 0, 0.5, 2, [1] * 16]))
    return data


@pytest.fixture
def left_by_the_lanes(monkeypatch):
    left, finish = [], batch.Batch._finish

    def noting(self, rows, workspace, chunk, solved):
        finish(self, rows, workspace, chunk, solved)
        left.extend(~solved[chunk.status == 0])

    monkeypatch.setattr(batch.Batch, "_finish", noting)
    return left


@settings(max_examples=30)
@given(strained_cases(), OPTIONS)
def test_steps_equal_solves_also_after_an_infeasible_one(data, options):
    profiles = profiles_for(data, 11)
    profiles["gen_vm"] = data["gen"][:, 5] + np.linspace(-0.01, 0.01, 11)[:, None]
    profiles["load_p"][4] *= 1e4
    result = ciflow.solve_series(data, **profiles, **options)
    assert result.status[4] == "no solution"
    for step in range(11):
        assert_row_is_a_solve(result, step, at_step(data, profiles, step), **options)


@settings(max_examples=30)
@given(strained_cases(), OPTIONS)
def test_outages_equal_solves(data, options):
    data["branch"][:, 5] = 50
    count, units = len(data["branch"]), len(data["gen"])
    groups = [[0, count - 1], [("branch", 1), ("gen", units - 1)], []]
    result = ciflow.solve_contingencies(
        data, branches=[*range(count), *groups], gens=range(units), **options
    )
    wanted = [without(data, [k]) for k in range(count)]
    wanted += [without(data, groups[0]), without(data, [1], [units - 1]), data]
    for row, each in enumerate(wanted + [without(data, gens=[k]) for k in range(units)]):
        assert_row_is_a_solve(result, row, each, **options)


@pytest.mark.parametrize("name", ["case118", "case1197", "case1354pegase"])
@pytest.mark.parametrize(
    "options", [{}, {"distributed_slack": True}, {"q_limits": True}, {"release_q_limits": True}]
)
def test_on_real_grids_the_lanes_solve_nearly_all_rows_to_full_accuracy(
    name, options, left_by_the_lanes
):
    data, left = case(name), left_by_the_lanes
    profiles = profiles_for(data, 40, 0.1)
    series, outages = (
        ciflow.solve_series(data, **profiles, **options),
        ciflow.solve_contingencies(data, **options),
    )
    assert np.mean(left) < 0.01
    for step in range(0, 40, 8):
        assert_row_is_a_solve(series, step, at_step(data, profiles, step), **options)
    for k in (*range(0, len(outages), len(outages) // 25), *np.flatnonzero(~outages.converged)):
        assert_row_is_a_solve(outages, k, without(data, [k]), **options)


@pytest.mark.parametrize("room", [3, 20, 80])
def test_outages_with_release_move_a_limited_slack_as_a_solve_does(room):
    data = case("case118")
    at_slack = data["gen"][:, 0] == 69
    output = ciflow.solve(data, release_q_limits=True).gen["q_mvar"][at_slack].item()
    data["gen"][at_slack, 3:5] = output + room, output - room
    result = ciflow.solve_contingencies(data, release_q_limits=True)
    assert 0 < np.count_nonzero(result.table("gen", "q_limit").to_numpy()[:, at_slack]) < 100
    for k in range(len(result)):
        assert_row_is_a_solve(result, k, without(data, [k]), release_q_limits=True)


@pytest.mark.parametrize("options", [{}, {"q_limits": True, "distributed_slack": True}])
def test_the_lanes_take_generators_several_elements_and_several_slacks(options, left_by_the_lanes):
    data = case("case118")
    data["bus"][[9, 110], 1] = 3  # One branch parts each from the rest.
    groups = [[k, (k + 7) % 186, ("gen", k % 54)] for k in range(0, 186, 3)] + [[8], [175], [8, 8]]
    result = ciflow.solve_contingencies(data, branches=groups, gens=range(54), **options)
    assert len(left_by_the_lanes) > 110
    assert np.mean(left_by_the_lanes) < 0.03
    for row, group in enumerate(groups):
        wanted = without(data, group[:2], [gen for _, gen in group[2:]])
        assert_row_is_a_solve(result, row, wanted, **options)
    for gen in range(54):
        assert_row_is_a_solve(result, len(groups) + gen, without(data, gens=[gen]), **options)


def test_a_second_slack_bus_has_no_limits_whichever_of_its_units_is_left():
    data, options = case("case9"), {"q_limits": True, "distributed_slack": True}
    data["bus"][1, 1], data["gen"][1, 3:5] = 3, (1, -1)
    data["gen"] = data["gen"][[0, 1, 1, 2]]
    result = ciflow.solve_contingencies(data, gens=[1], **options)
    assert_row_is_a_solve(result, 0, without(data, gens=[1]), **options)
    assert abs(result.voltage[0, 1]) == pytest.approx(data["gen"][2, 5])


def test_every_step_has_the_units_at_their_limits_that_a_solve_has():
    """The lanes end a round early, so a close call could go the other way."""
    data = case("case_ACTIVSg2000")
    profiles, solver = profiles_for(data, 160, 0.1), ciflow.Solver(data)
    series = ciflow.solve_series(data, q_limits=True, **profiles)
    assert series.converged.mean() > 0.8
    for step, voltage in zip(
        np.flatnonzero(series.converged), series.voltage[series.converged], strict=True
    ):
        row = {name: values[step] for name, values in profiles.items()}
        np.testing.assert_allclose(voltage, solver.solve(q_limits=True, **row).voltage, atol=1e-6)


def test_tiny_impedances_stay_in_the_lanes(left_by_the_lanes, monkeypatch):
    monkeypatch.setattr(batch.Batch, "least_voltages", 10**6)
    data = case("case118")
    data["branch"][[3, 40, 60, 120], 2:4] = 0, 1e-8
    result = ciflow.solve_contingencies(data, q_limits=True)
    assert result.converged.sum() > 180
    assert np.mean(left_by_the_lanes) < 0.1
    for k in range(0, 186, 9):
        assert_row_is_a_solve(result, k, without(data, [k]), q_limits=True)


def test_a_result_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    steps = np.broadcast_to(90.0, (2_000_000, 9))
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**8)
    with pytest.raises(MemoryError, match=r"2,000,000 steps take 0.432 GB.*0.1 GB.*stream_series"):
        ciflow.solve_series("case9", load_p=steps)
    assert next(ciflow.stream_series("case9", load_p=steps)).converged.all()
    with pytest.raises(ciflow.CaseError, match="stream_contingencies"):
        ciflow.solve_contingencies(case("case2869pegase"))
    outages = ciflow.solve_contingencies("case1354pegase")
    with pytest.raises(MemoryError, match="the flows of 1,991 outages"):
        outages.s_from_mva  # noqa: B018


def test_a_split_reports_the_load_lost():
    result = ciflow.solve_contingencies("case30", branches=[33, 0, 12], gens=[0])
    assert result.status.tolist() == ["split", "solved", "split", "no slack"]
    assert result.load_lost_mw.tolist() == pytest.approx([3.5, 0, 0, 189.2])
    assert result.labels == ["branch 33", "branch 0", "branch 12", "gen 0"]


def test_a_series_of_a_grid_that_does_not_solve_as_given():
    data = case("case14")
    profiles = profiles_for(data, 9)
    data["bus"][:, 2] *= 50
    assert_row_is_a_solve(ciflow.solve_series(data, **profiles), 8, at_step(data, profiles, 8))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("q_limits", [False, True])
def test_a_nets_series_equals_runpp(seed, q_limits):
    net, rng = random_net(seed), np.random.default_rng(seed)
    columns = {
        "load_p": ("load", "p_mw"),
        "load_q": ("load", "q_mvar"),
        "sgen_p": ("sgen", "p_mw"),
        "sgen_q": ("sgen", "q_mvar"),
        "storage_p": ("storage", "p_mw"),
        "gen_p": ("gen", "p_mw"),
    }
    profiles = {
        name: pd.DataFrame(
            [net[table][column] * f for f in rng.uniform(0.3, 1.5, 3)], index=list("abc")
        ).iloc[:, ::-2]
        for name, (table, column) in columns.items()
    }
    result = ciflow.solve_series(net, q_limits=q_limits, **profiles)
    for row, label in enumerate(result.labels):
        for name, (table, column) in columns.items():
            net[table].loc[profiles[name].columns, column] = profiles[name].loc[label]
        theirs = solved(net, "nr", enforce_q_lims=q_limits).res_bus
        np.testing.assert_allclose(
            result.voltage[row], theirs.vm_pu * np.exp(1j * np.radians(theirs.va_degree)), atol=1e-6
        )


@pytest.mark.parametrize("seed", range(2))
def test_a_nets_outages_equal_runpp(seed):
    net = random_net(seed)
    result = ciflow.solve_contingencies(net)
    assert {label.split()[0] for label in result.labels} == {
        "line",
        "trafo",
        "trafo3w",
        "impedance",
    }
    assert "split" in result.status
    base = solved(net, "nr", voltage_depend_loads=False).res_load.p_mw
    for row, label in enumerate(result.labels):
        other, (table, index) = copy.deepcopy(net), label.split()
        other[table].loc[int(index), "in_service"] = False
        pp.runpp(other, lightsim2grid=False)
        np.testing.assert_allclose(abs(result.voltage[row]), other.res_bus.vm_pu, atol=1e-6)
        lines = result.branches.get_level_values("element") == "line"
        np.testing.assert_allclose(
            result.loading_percent[row, lines], other.res_line.loading_percent.fillna(0), atol=1e-3
        )
        assert result.load_lost_mw[row] >= base[other.res_load.p_mw.fillna(0) == 0].sum() - 1e-9


def test_a_nets_own_limits_count():
    net = ring()
    net.line["max_loading_percent"] = [5, np.nan, np.nan, np.nan, np.nan]
    net.bus["max_vm_pu"] = [1.01, np.nan, np.nan, np.nan, np.nan]
    table = ciflow.solve_contingencies(net, branches=[2]).violations
    assert table[["element", "index", "limit"]].to_numpy().tolist() == [
        ["line", 0, 5],
        ["bus", 0, 1.01],
    ]


def test_violations_are_complete_and_worst_first():
    data = case("case30")
    result = ciflow.solve_contingencies(data)
    table, vm = result.violations, abs(result.voltage)
    counts = {
        "overload": (result.loading_percent > 100).sum(),
        "undervoltage": (vm < data["bus"][:, 12]).sum(),
    }
    assert table.kind.value_counts().to_dict() == counts
    assert table.excess_percent.round(6).is_monotonic_decreasing
    worst = table.loc[0]
    assert (worst.label, worst.element, worst["index"]) == ("branch 9", "branch", 39)
    assert worst.value == np.nanmax(result.loading_percent)


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        ({}, "no profile"),
        ({"load_p": np.ones((4, 3))}, r"load_p has shape \(4, 3\).* 9 columns"),
        ({"load_p": np.ones(9)}, r"load_p has shape \(9,\)"),
        (
            {"load_p": np.ones((4, 9)), "gen_p": np.ones((5, 3))},
            "gen_p has 5 steps, but load_p has 4",
        ),
        ({"gen_p": [[0, 1, 2], [0, 1, np.nan]]}, r"gen_p is NaN at step 1, column 2 \(gen 2\)"),
        (
            {"load_q": pd.DataFrame({7: [1, None]}, ["9:00", "10:00"])},
            r"step 1 \(10:00\), column 0 \(bus 7\)",
        ),
        ({"load_p": pd.DataFrame({77: [1.0]})}, "there is no bus 77"),
        ({"gen_vm": [[1, 0, 1]]}, "gen_vm is 0 at step 0"),
        ({"sgen_p": [[1]]}, "sgen_p is for pandapower nets"),
        ({"gen_p": [["a", 1, 1]]}, "not a table of real numbers"),
    ],
)
def test_a_bad_profile_is_named(profiles, message):
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.stream_series("case9", **profiles)


@pytest.mark.parametrize("branches", [[9], [-1], [True], 3, [("line", 0)]])
def test_a_bad_outage_is_refused(branches):
    with pytest.raises(ciflow.CaseError):
        ciflow.solve_contingencies("case9", branches=branches)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "_MOST_VOLTAGES", 1)


@pytest.mark.usefixtures("small_chunks")
def test_neither_threads_nor_streaming_change_a_bit():
    data = random_case(5, 60)
    profiles = profiles_for(data, 100)
    for whole, stream, options in (
        (ciflow.solve_series, ciflow.stream_series, profiles),
        (ciflow.solve_contingencies, ciflow.stream_contingencies, {}),
    ):
        wanted, chunks = whole(data, **options), list(stream(data, workers=2, **options))
        np.testing.assert_array_equal(whole(data, workers=3, **options).voltage, wanted.voltage)
        assert len(chunks) > 3
        for chunk in chunks:
            np.testing.assert_array_equal(chunk.s_from_mva, wanted.s_from_mva[chunk.rows])


@needs_posix("a signal to one thread")
@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_a_long_run(workers, monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    calls, series = [], batch.Batch.solve

    def interrupting(*arguments):
        calls.append(1)
        if len(calls) == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return series(*arguments)

    monkeypatch.setattr(batch.Batch, "solve", interrupting)
    with pytest.raises(KeyboardInterrupt):
        ciflow.solve_series("case9", load_p=np.ones((16000, 9)), workers=workers)
    assert len(calls) < 100


@pytest.mark.slow
@pytest.mark.usefixtures("small_chunks")
def test_a_dask_cluster_gives_the_full_result_although_a_worker_is_ended():
    from distributed import Client, LocalCluster

    data = case("case118")
    studies = (ciflow.stream_series, profiles_for(data, 200)), (ciflow.stream_contingencies, {})
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        for stream, options in studies:
            client.wait_for_workers(2)
            chunks = stream(data, workers=client, **options)
            voltages = [next(chunks).voltage]
            kill = getattr(signal, "SIGKILL", signal.SIGTERM)  # On Windows that is as sudden.
            os.kill(min(client.run(os.getpid).values()), kill)
            voltages += [chunk.voltage for chunk in chunks]
            np.testing.assert_array_equal(
                np.vstack(voltages), np.vstack([c.voltage for c in stream(data, **options)])
            )
        whole = ciflow.solve_contingencies(data, workers=client)
    np.testing.assert_array_equal(whole.voltage, np.vstack(voltages))
