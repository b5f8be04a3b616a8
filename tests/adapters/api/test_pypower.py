import copy
import io
import re

import numpy as np
import pytest
from pypower import api
from pypower.api import ppoption

import ciflow
from ciflow.adapters.api.sources import pypower_cases
from tests.grids import QUIET, case, pypower_solution, scaled


def assert_same_tables(ours, theirs):
    for table in ("bus", "gen", "branch"):
        np.testing.assert_allclose(ours[table], theirs[table], atol=1e-5, err_msg=table)


@pytest.mark.parametrize("name", pypower_cases())
@pytest.mark.parametrize("algorithm", [1, "rect_nr"])
def test_runpf_equals_pypowers(name, algorithm):
    data = getattr(__import__(f"pypower.{name}", fromlist=[name]), name)()
    before = copy.deepcopy(data)
    # case9target lies on its nose, where both converge slowly and the solution is ill-defined.
    options = {"PF_MAX_IT": 30, "PF_TOL": 1e-13} if name == "case9target" else {}
    ours, success = ciflow.runpf(data, ppoption(QUIET, PF_ALG=algorithm, **options))
    theirs = pypower_solution(case(name), **options)
    assert success == ours["success"] == 1
    assert set(ours) >= set(theirs)
    assert_same_tables(ours, theirs)
    np.testing.assert_equal(data, before)


@pytest.mark.parametrize("options", [{"PF_ALG": 2}, {"PF_ALG": 3}, {"PF_ALG": 4}, {"PF_DC": True}])
def test_pypowers_other_algorithms(options):
    ours, success = ciflow.runpf(case("case14"), ppoption(QUIET, **options))
    theirs = pypower_solution(case("case14"), **options)
    assert success
    assert_same_tables(ours, theirs)


def test_rows_out_of_service_and_a_missing_slack():
    data = case("case30")
    data["gen"][0, 7], data["branch"][5, 10], data["bus"][25, 1] = 0, 0, 4
    ours, theirs = ciflow.runpf(data, QUIET)[0], pypower_solution(data)
    assert_same_tables(ours, theirs)


def test_q_limits_move_the_slack_as_in_matpower():
    results, success = ciflow.runpf(case("case14"), ppoption(QUIET, ENFORCE_Q_LIMS=1))
    assert success
    assert results["gen"][0, 2] == 0
    assert results["bus"][:2, 1].tolist() == [1, 3]
    assert results["bus"][0, 8] == pytest.approx(0, abs=1e-12)


def test_the_report_is_pypowers(tmp_path, capsys):
    def report(text):
        return re.sub(r"Converged in .* seconds", "", text).replace("-0.00", " 0.00")

    wanted = io.StringIO()
    api.printpf(pypower_solution(case("case14")), wanted, ppoption())
    ciflow.runpf(case("case14"), ppoption(VERBOSE=0))
    assert report(capsys.readouterr().out) == report(wanted.getvalue())
    ciflow.runpf(case("case14"), ppoption(VERBOSE=2), tmp_path / "report.txt")
    assert report((tmp_path / "report.txt").read_text(encoding="utf-8")) == report(
        wanted.getvalue()
    )
    assert "ci_nr power flow converged in" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["solved.py", "solved.mat", "solved.m"])
def test_a_solved_case_is_saved_and_runs_again(tmp_path, name):
    results, _ = ciflow.runpf(ppopt=QUIET, solvedcase=str(tmp_path / name))
    again, success = ciflow.runpf(str(tmp_path / name), QUIET)
    assert success
    assert_same_tables(again, results)


def test_failure_returns_zero_and_a_diagnosis():
    results, success = ciflow.runpf(scaled(case("case9"), 4), QUIET)
    assert success == results["success"] == 0
    assert "solves up to" in str(results["error"])


@pytest.mark.parametrize("algorithm", [1, "rect_nr"])
def test_newtonpf_equals_pypowers(algorithm):
    inner = api.ext2int(case("case300"))
    y = api.makeYbus(100.0, inner["bus"], inner["branch"])[0]
    start = inner["bus"][:, 7] * np.exp(1j * np.radians(inner["bus"][:, 8]))
    arguments = (
        y,
        api.makeSbus(100.0, inner["bus"], inner["gen"]),
        start,
        *api.bustypes(inner["bus"], inner["gen"]),
    )
    voltage, converged, iterations = ciflow.newtonpf(*arguments, ppoption(QUIET, PF_ALG=algorithm))
    wanted = api.newtonpf(*arguments, QUIET)
    np.testing.assert_allclose(voltage, wanted[0], atol=1e-9)
    assert converged == 1
    assert algorithm != 1 or iterations == wanted[2]
    assert ciflow.newtonpf(y.toarray(), *arguments[1:], ppoption(QUIET, PF_MAX_IT=1))[1:] == (0, 1)
    with pytest.raises(ciflow.CaseError, match="pq names a bus"):
        ciflow.newtonpf(*arguments[:5], arguments[4], QUIET)
