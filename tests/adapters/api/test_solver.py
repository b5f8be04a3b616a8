"""A Solver's calls, however many and in whatever order, each equal a solve of that grid."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ciflow
from ciflow.adapters.api.engines import balanced
from tests.adapters.api.test_batches import (
    OPTIONS,
    at_step,
    profiles_for,
    solve_with_its_own_slack,
    strained_cases,
    without,
)
from tests.full_nets import full_net
from tests.grids import NEWTONS, case, seeds

pytestmark = pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")


def outcome(solve, *source, **options):
    try:
        return solve(*source, **options)
    except (ciflow.ConvergenceError, ciflow.CaseError) as error:
        return type(error)


def assert_same(result, wanted):
    if isinstance(wanted, type) or isinstance(result, type):
        assert result is wanted
        return
    np.testing.assert_allclose(result.voltage, wanted.voltage, atol=1e-7)
    for table in ("bus", "gen", "branch"):
        pd.testing.assert_frame_equal(getattr(result, table), getattr(wanted, table), atol=1e-4)


@settings(max_examples=25)
@given(
    strained_cases(), OPTIONS, st.sampled_from(NEWTONS), st.sampled_from(["last", "auto", "flat"])
)
def test_rows_equal_solves_of_the_changed_case(data, options, algorithm, start):
    profiles, solver = profiles_for(data, 6), ciflow.Solver(data, algorithm=algorithm)
    profiles["gen_vm"] = data["gen"][:, 5] + np.linspace(-0.01, 0.01, 6)[:, None]
    profiles["load_p"][3] *= 1e4
    rows = [{name: values[step] for name, values in profiles.items()} for step in range(6)]
    results = [outcome(solver.solve, start=start, **row, **options) for row in rows]
    for step, result in enumerate(results):  # Read only now, after the later calls.
        assert_same(result, outcome(ciflow.solve, at_step(data, profiles, step), **options))
    result = outcome(
        solver.solve, outage=[1, ("gen", 0)][: 1 + (start == "auto")], **rows[0], **options
    )
    changed = without(at_step(data, profiles, 0), [1], [0] * (start == "auto"))
    assert_same(result, outcome(solve_with_its_own_slack, changed, **options))
    assert_same(outcome(solver.solve, **options), outcome(ciflow.solve, data, **options))


@settings(max_examples=10)
@given(seeds, st.booleans(), st.booleans())
def test_rows_of_a_net_keep_to_its_limits_and_curves(seed, q_limits, moves_gens):
    net, rng = full_net(seed, facts=False), np.random.default_rng(seed)
    net.user_pf_options["enforce_p_lims"] = True
    solver = ciflow.Solver(net)
    cells = [("load", "p_mw"), ("load", "q_mvar"), ("sgen", "q_mvar"), ("storage", "p_mw")]
    cells += [("gen", "p_mw"), ("sgen", "p_mw")] * moves_gens
    for _ in range(3):
        changed, row = copy.deepcopy(net), {}
        for table, column in cells:
            changed[table][column] *= rng.uniform(0, 2, len(net[table]))
            row[f"{table}_{column[0]}"] = changed[table][column].iloc[::-1]
        result = outcome(solver.solve, q_limits=q_limits, start="last", **row)
        assert_same(result, outcome(ciflow.solve, changed, q_limits=q_limits))


@pytest.mark.parametrize("q_limits", [False, True])
@pytest.mark.parametrize("start", ["auto", "stored", "estimate", np.ones(118)])
def test_a_repeated_call_runs_no_search_and_gives_the_same(start, q_limits, monkeypatch):
    solver = ciflow.Solver("case118")
    first, _ = (solver.solve(start=start, q_limits=q_limits) for _ in range(2))
    monkeypatch.setattr(balanced.StartSearch, "solve", None)
    again = pickle.loads(pickle.dumps(solver.solve(start=start, q_limits=q_limits)))
    assert repr(again) == repr(first)
    np.testing.assert_array_equal(again.mismatch_history, first.mismatch_history)
    assert_same(again, first)
    assert again.controls.empty


@pytest.mark.parametrize("q_limits", [False, True, 2])
@pytest.mark.parametrize("algorithm", NEWTONS)
def test_the_one_call_takes_the_steps_that_python_takes(algorithm, q_limits):
    options = {"algorithm": algorithm, "q_limits": q_limits, "start": "flat"}
    compiled, stepped = (ciflow.solve("case118", keep_iterates=k, **options) for k in (False, True))
    np.testing.assert_allclose(compiled.mismatch_history, stepped.mismatch_history, 1e-6, 1e-11)
    assert_same(compiled, stepped)


def test_the_last_solution_is_the_start_and_survives_failures_and_the_users_edits():
    solver = ciflow.Solver("case30")
    assert solver.solve(start="last").start == "estimate"
    for _ in range(3):
        result = solver.solve(start="last")
        assert (result.start, result.iterations) == ("last", 0)
        result.voltage[:] = 0
        with pytest.raises(ciflow.ConvergenceError, match="bus 8"):
            solver.solve(start="last", load_p={8: 3000})
    solver._engine._last = np.exp(3j * np.arange(30))
    assert solver.solve(start="last").start == "estimate"


def test_values_may_change_their_form_from_call_to_call():
    data, solver = case("case9"), ciflow.Solver("case9")
    data["bus"][4, 2] = 120
    whole, wanted = data["bus"][:, 2], ciflow.solve(data)
    forms = whole, list(whole), whole.astype("f4"), {5: 120}, {9: 125, 5: 120}, pd.Series({5: 120})
    for first in forms:
        for values in (first, first, *forms):
            assert_same(solver.solve(load_p=values, gen_p=None), wanted)
        solver = ciflow.Solver("case9")


@pytest.mark.parametrize(
    ("row", "error", "message"),
    [
        ({"load_p": np.full(9, np.nan)}, ciflow.CaseError, r"load_p is NaN.*bus 1"),
        ({"load_p": np.ones(8)}, ciflow.CaseError, "9 values, one for each bus"),
        ({"load_p": np.ones((2, 9))}, ciflow.CaseError, "not a row for each step"),
        ({"load_p": np.ones(9, complex)}, ciflow.CaseError, "real numbers"),
        ({"load_p": {77: 1}}, ciflow.CaseError, "no bus 77"),
        ({"load": np.ones(9)}, TypeError, "'load'"),
        ({"outage": 9}, ciflow.CaseError, "no branch 9"),
        ({"outage": ("gen", 0)}, ciflow.CaseError, "without gen 0, no slack"),
    ],
)
def test_a_bad_row_is_named_also_in_a_running_loop(row, error, message):
    solver = ciflow.Solver("case9")
    for _ in range(3):
        solver.solve(load_p=np.full(9, 30.0))
    with pytest.raises(error, match=message):
        solver.solve(**row)


def test_an_outage_warns_of_what_it_cuts_off_or_leaves_idle():
    solver, tap = ciflow.Solver("case14"), ciflow.TapChanger(8, vm_pu=1.05)
    with pytest.warns(ciflow.CaseWarning, match="no slack supplies bus 8"):
        assert solver.solve(outage=13).de_energised.tolist() == [8]
    with pytest.warns(ciflow.CaseWarning, match="TapChanger of branch 8.* idle"):
        assert solver.solve(outage=[8], controls=[tap]).controls.setting.isna().all()
    with pytest.raises(ciflow.CaseError, match="no branch 99"):
        solver.solve(outage=8, controls=[ciflow.TapChanger(99, vm_pu=1)])
