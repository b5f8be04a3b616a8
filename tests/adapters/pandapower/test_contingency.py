"""run_contingency gives the same dict and columns as a batch, as a loop, and with "nr"."""

import copy
import inspect

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from pandapower.contingency import run_contingency
from pandapower.contingency.contingency_parallel import run_contingency_parallel
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from ciflow.adapters.pandapower import runpp
from ciflow.adapters.results.batch_result import BatchResult
from tests import built_in
from tests.full_nets import MODEL_OPTIONS, SOLVE_OPTIONS, full_net, options_of
from tests.grids import seeds
from tests.nets import random_net, ring
from tests.scripts import Script, assert_same_output, log_lines, run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
BRANCHES = "line", "trafo", "trafo3w"


def rated(net, percent=40.0):
    for table in BRANCHES:
        net[table]["max_loading_percent"] = percent
    return net


def every(net, tables=BRANCHES):
    return {table: {"index": net[table].index} for table in tables}


def outcome(net, cases, function=run_contingency, **options):
    net = copy.deepcopy(net)
    with log_lines() as lines:
        return function(net, cases, **{"algorithm": "ci_nr"} | options), net, lines


def assert_same(ours, theirs):
    (found, net, _), (wanted, their_net, _) = ours, theirs
    assert list(found) == list(wanted)
    for table, columns in wanted.items():
        assert list(found[table]) == list(columns)
        for name, values in columns.items():
            got = found[table][name]
            assert got.dtype == values.dtype, name
            if values.dtype == float:
                np.testing.assert_allclose(got, values, 1e-6, 1e-4, err_msg=f"{table} {name}")
            elif not name.startswith("cause_"):
                np.testing.assert_array_equal(got, values, err_msg=f"{table} {name}")
        pd.testing.assert_frame_equal(net[table], their_net[table])
        pd.testing.assert_series_equal(net[f"res_{table}"].dtypes, their_net[f"res_{table}"].dtypes)
        for name in found[table].keys() & set(net[f"res_{table}"]):
            np.testing.assert_array_equal(net[f"res_{table}"][name], found[table][name])


def assert_causes_hold(net, ours, theirs, **options):
    """Where two outages load a branch alike, rounding picks the cause."""
    for table in ours[0].keys() - {"bus"}:
        own, other = ours[0][table], theirs[0][table]
        for k in np.flatnonzero((own["cause_element"] != None) & (other["cause_element"] != None)):  # noqa: E711
            causes = [(each["cause_element"][k], each["cause_index"][k]) for each in (own, other)]
            if causes[0] != causes[1] and own["max_loading_percent"][k] > 1e-3:
                first, second = (_loading(net, cause, table, options)[k] for cause in causes)
                assert first == pytest.approx(second, abs=1e-4)
                break


def _loading(net, cause, table, options):
    net = copy.deepcopy(net)
    net[cause[0]].at[cause[1], "in_service"] = False
    pp.runpp(net, algorithm="ci_nr", **options)
    return net[f"res_{table}"].loading_percent.to_numpy()


@pytest.mark.slow
@settings(max_examples=3)
@given(seeds)
def test_outages_of_random_nets_give_what_nr_does(seed):
    net = rated(random_net(seed))
    ours = outcome(net, every(net))
    assert ours[2] == [f"run_contingency solves its {_count(net)} outages as a batch"]
    theirs = outcome(net, every(net), algorithm="nr", lightsim2grid=False, numba=False)
    assert_same(ours, theirs)
    assert_causes_hold(net, ours, theirs)


def _count(net):
    return sum(net[table].in_service.sum() for table in BRANCHES)


@settings(max_examples=8)
@given(seeds, options_of(MODEL_OPTIONS, SOLVE_OPTIONS))
def test_any_kind_of_outage_with_any_option_gives_what_the_loop_does(seed, options):
    net = rated(full_net(seed), percent=(20.0, 300.0)[seed % 2])
    net.tcsc["controllable"] = False  # Its target can have two solutions.
    cases = every(net, ("gen", "trafo", "shunt", "line", "impedance", "trafo3w", "ext_grid"))
    given = {"pf_options": {"trafo_model": "pi"}, "pf_options_nminus1": options}
    ours, loop = (outcome(net, cases, batch=batch, **given) for batch in (True, False))
    assert "as a batch" in ours[2][0]
    assert "batch=False" in loop[2][0]
    assert_same(ours, loop)
    assert_causes_hold(net, ours, loop, **options)


def test_overload_causes_match_nr_under_a_separate_nminus1_limit():
    net = built_in.case14()
    net.line["max_loading_percent_nminus1"] = 1.7
    ours, theirs = (outcome(net, every(net, ["line"]), algorithm=a) for a in ("ci_nr", "nr"))
    assert_same(ours, theirs)
    assert 0 < ours[0]["line"]["causes_overloading"].sum() < len(net.line)
    has_cause = theirs[0]["line"]["cause_element"] == "line"
    np.testing.assert_array_equal(*(x[0]["line"]["cause_index"][has_cause] for x in (ours, theirs)))


@pytest.mark.parametrize("processes", [1, 2])
def test_run_contingency_parallel_as_a_batch_matches_its_loop(processes):
    net = built_in.case14()
    ours, loop = (
        outcome(net, every(net), run_contingency_parallel, n_procs=processes, batch=batch)
        for batch in (True, False)
    )
    assert "as a batch" in ours[2][0]
    assert_same(ours, loop)


def test_an_outage_without_a_solution_is_logged_or_raised(caplog):
    net = rated(ring(load_mw=130))
    cases = {"line": {"index": [2, 1, 0, 3]}}
    ours = outcome(net, cases)
    assert "as a batch" in ours[2][0]
    assert "line 0 causes" in caplog.text
    assert_same(ours, outcome(net, cases, batch=False))
    with pytest.raises(pp.LoadflowNotConverged):
        run_contingency(net, cases, algorithm="ci_nr", raise_errors=True)
    assert net.line.in_service.all()


def _failures(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "ERROR"]


@pytest.mark.parametrize(("share", "solves"), [(0.839, 2), (np.nan, 4)])
def test_only_a_failed_outage_without_a_collapse_is_solved_again(
    share, solves, monkeypatch, caplog
):
    net, cases = rated(ring(load_mw=80)), {"line": {"index": [2, 0, 1, 4, 3]}}
    loop = outcome(net, cases, batch=False)
    failed = [line.partition(" causes ")[0] for line in _failures(caplog)]
    caplog.clear()
    calls, own = [], runpp.run
    monkeypatch.setattr(runpp, "run", lambda net: calls.append(net) or own(net))
    shares = property(lambda result: np.where(result.converged, 1.0, share))
    monkeypatch.setattr(BatchResult, "solved_share", shares)
    assert_same(outcome(net, cases), loop)
    assert len(calls) == solves
    lines = _failures(caplog)
    assert [line.partition(" causes ")[0] for line in lines] == failed == ["line 0", "line 4"]
    assert all(("collapses 83% of the way" in line) == (solves == 2) for line in lines)
    with pytest.raises(pp.LoadflowNotConverged, match="of this loading"):
        run_contingency(net, cases, algorithm="ci_nr", raise_errors=True)


@pytest.mark.parametrize("function", [run_contingency, run_contingency_parallel])
@pytest.mark.parametrize("options", [{}, {"batch": False}, {"max_iteration": 9}])
def test_an_outage_loop_logs_a_failure_without_diagnosing_it(
    function, options, monkeypatch, caplog
):
    monkeypatch.setattr(runpp, "diagnose", lambda *_: pytest.fail("it was diagnosed"))
    outcome(rated(ring(load_mw=130)), {"line": {"index": [0, 2, 4]}}, function, **options)
    for line, id_ in zip(_failures(caplog), (0, 4), strict=True):
        assert line.startswith(f"line {id_} causes ci_nr found no solution")
        assert line.endswith("For the whole diagnosis, call runpp with this outage.")


def test_a_users_evaluation_function_reads_the_whole_diagnosis(caplog):
    texts = []

    def evaluate(net, **options):
        try:
            pp.runpp(net, **options)
        except pp.LoadflowNotConverged as error:
            texts.append(f"{error}")
            raise

    cases = {"line": {"index": [0]}}
    outcome(rated(ring(load_mw=130)), cases, contingency_evaluation_function=evaluate)
    assert "of this loading" in texts[0]
    assert "of this loading" not in _failures(caplog)[0]


def test_a_users_evaluation_function_is_called_for_each_outage():
    net, calls = rated(ring()), []

    def evaluate(net, **options):
        calls.append(net.line.in_service.sum())
        pp.runpp(net, **options)

    ours = outcome(net, every(net), contingency_evaluation_function=evaluate)
    assert calls == [4, 4, 4, 4, 4, 5]
    assert "function of the user's" in ours[2][0]


def test_stored_options_ask_for_the_batch_and_nr_gets_none():
    net = rated(ring())
    assert not outcome(net, every(net), algorithm="nr")[2]
    pp.set_user_pf_options(net, algorithm="rect_nr")
    _, solved, lines = outcome(net, every(net), algorithm="nr", write_to_net=False)
    assert "as a batch" in lines[0]
    assert "max_vm_pu" not in solved.res_bus
    assert "nminus1_cases" in inspect.signature(run_contingency).parameters


def test_each_step_of_a_series_can_be_an_outage_study():
    net = rated(ring())
    ConstControl(net, "load", "p_mw", 0, "p", DFData(pd.DataFrame({"p": [5.0, 50.0, 20.0]})))
    logs = [("res_bus", "min_vm_pu", None), ("res_line", "max_loading_percent", None)]
    options = {"run_control_fct": run_contingency, "nminus1_cases": every(net)}
    script = Script(net, range(3), logs, options)
    ours = run(script)
    assert sum("5 outages as a batch" in line for line in ours.lines) == 3
    assert ours.writer.output["res_bus.min_vm_pu"].nunique().max() == 3
    assert_same_output(ours, run(script, algorithm="nr", numba=False))
