"""The benchmarks' checks and reporting. No test depends on a time."""

import itertools
from functools import partial

import numpy as np
import pytest
from typer.testing import CliRunner

from ciflow.adapters.cli.app import app
from ciflow.errors import CaseError
from ciflow.validation.bench import race, solves, suites

ONCE = race.Settings(seconds=0)


def lines_beside(answer, module="numpy"):
    peers = {"peer": race.Peer(module, lambda: lambda: answer)}
    return list(race.race("work", lambda: np.array([1.0, np.nan]), peers, ONCE))


@pytest.mark.parametrize(
    ("answer", "agrees"),
    [([1 + 1e-8, np.nan], True), ([1.00001, np.nan], False), ([1, 1], False), ([1], False)],
)
def test_answers_are_compared(answer, agrees):
    assert lines_beside(answer)[0].agrees == agrees


def test_a_missing_peer_is_named_and_skipped():
    (line,) = lines_beside(None, "no_such_solver")
    assert (line.ratio, line.remark) == (None, "skipped: no_such_solver is not installed")


@pytest.mark.parametrize("warm_up", [None, race.already_warm])
def test_runs_through_a_cycle_of_inputs_are_compared_at_the_same_input(warm_up):
    ours, theirs = (partial(next, itertools.cycle(range(7))) for _ in range(2))
    peers = {"peer": race.Peer(module="numpy", prepare=lambda: theirs, warm_up=warm_up)}
    assert next(race.race("work", ours, peers, ONCE, cycle=7)).agrees


@pytest.mark.parametrize("warm_up", [None, race.already_warm])
@pytest.mark.parametrize(("first", "later"), [(1.0, 2.0), (2.0, 1.0)])
def test_a_wrong_answer_is_found_in_the_first_call_and_in_the_later_ones(first, later, warm_up):
    ours = partial(next, itertools.chain([first], itertools.repeat(later)))
    peers = {"peer": race.Peer(module="numpy", prepare=lambda: lambda: 1.0, warm_up=warm_up)}
    assert not next(race.race("work", ours, peers, ONCE)).agrees


def test_the_name_of_a_replaced_suite_runs_its_successor_once():
    assert list(suites.chosen_suites(["taps", "timeseries", "dc"], (), 0)) == ["loops", "dc"]


def test_each_of_several_suites_takes_the_cases_that_it_can_use():
    chosen = suites.chosen_suites(["all"], ["a.DSS", "b.raw"], 0)
    assert not any(each.cases for each in chosen.values())
    added = {name: each.added for name, each in chosen.items() if each.added}
    of_scripts = dict.fromkeys(("feeders", "hosting", "inverters"), ("a.DSS",))
    assert added == of_scripts | {"plants": ("b.raw",)}
    chosen = suites.chosen_suites(["first", "feeders"], ["a.dss", "case9"], 0)
    assert [each.cases for each in chosen.values()] == [("case9",), ("a.dss",)]
    with pytest.raises(CaseError, match=r"can use a\.dss"):
        suites.chosen_suites(["first", "dc"], ["a.dss"], 0)


@pytest.mark.parametrize(("error", "code"), [(KeyError("lost"), 1), (CaseError("lost"), 2)])
def test_a_suite_that_raises_sets_the_exit_code_and_loses_no_row(monkeypatch, error, code):
    def broken(settings):
        yield race.Line("made before", "")
        raise error

    monkeypatch.setitem(suites.SUITES, "first", broken)
    monkeypatch.setitem(suites.SUITES, "dc", lambda settings: [race.Line("made after", "")])
    result = CliRunner().invoke(app, ["bench", "first", "dc"])
    assert result.exit_code == code
    for text in ("made before", "lost", "first FAILED after", "made after", "dc took"):
        assert text in result.output


@pytest.mark.slow
def test_the_command_races_the_installed_peers_and_fails_on_a_wrong_answer(monkeypatch):
    arguments = ["bench", "methods", "--case", "case9", "--seconds", "0"]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 0, result.output
    assert result.stdout.count("pu apart") == 9
    monkeypatch.setattr(solves, "_first_solve", lambda *_: np.ones(9))
    result = CliRunner().invoke(app, arguments)
    assert (result.exit_code, result.stdout.count("WRONG")) == (1, 9)
    assert CliRunner().invoke(app, ["bench", "no_such"]).exit_code == 2
