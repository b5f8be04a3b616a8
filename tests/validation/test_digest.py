"""ciflow against MATPOWER's stored answers, on all of its cases."""

import shutil

import numpy as np
import pytest
from pypower.ppoption import ppoption

import ciflow
from ciflow.adapters.api.sources import matpower_cases
from ciflow.validation.checks import digest
from ciflow.validation.checks.answers import case_answer, result_answer

pytestmark = pytest.mark.filterwarnings("ignore:the case's dcline table is ignored")

FILES = matpower_cases()


@pytest.fixture(scope="module", params=FILES)
def known(request):
    path = FILES[request.param]
    return ciflow.read_case(path), digest.find(path)


def test_the_digest_is_small_and_holds_every_case():
    entries = [digest.find(path) for path in FILES.values()]
    assert len(entries) == 78
    assert all(entries)
    assert sum(entry.q_limited is not None for entry in entries) == 71
    assert digest.PATH.stat().st_size < 1_000_000


def test_an_entry_belongs_to_the_text_and_not_to_the_name(tmp_path):
    assert digest.find(shutil.copy(FILES["case9"], tmp_path / "mine.m")) is not None
    assert digest.find(shutil.copy(FILES["case9"], tmp_path / "case9.m")) is not None
    (tmp_path / "case9.m").write_bytes(FILES["case9"].read_bytes().replace(b"\t125\t", b"\t126\t"))
    assert digest.find(tmp_path / "case9.m") is None


def test_the_file_reads_to_matpowers_sums(known):
    case, entry = known
    np.testing.assert_allclose(digest.column_sums(case), entry.sums, rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("algorithm", ["ci_nr", "rect_nr"])
def test_the_default_solve_is_matpowers(known, algorithm):
    case, entry = known
    result = ciflow.solve(case, algorithm=algorithm)
    assert digest.errors(result_answer(result), entry.plain).misses() == []


def test_the_estimate_leads_there_in_six_iterations(known):
    case, entry = known
    result = ciflow.solve(case, start="estimate")
    assert result.iterations <= 6
    assert digest.errors(result_answer(result), entry.plain).misses() == []


@pytest.mark.parametrize("name", [n for n, path in FILES.items() if digest.find(path).q_limited])
def test_q_limits_are_matpowers(name):
    options = ppoption(VERBOSE=0, OUT_ALL=0, ENFORCE_Q_LIMS=1)
    solved, success = ciflow.runpf(FILES[name], options)
    assert success
    assert digest.errors(case_answer(solved), digest.find(FILES[name]).q_limited).misses() == []
