"""The benchmarks' checks and reporting. No test depends on a time."""

import numpy as np
import pytest
from typer.testing import CliRunner

from ciflow.adapters.cli.app import app
from ciflow.validation.bench import race, solves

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
