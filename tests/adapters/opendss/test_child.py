"""The process that reads scripts: its crashes, its hangs and its lifetime."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import ciflow
from ciflow.adapters.opendss import child
from tests.feeders import SMALL, saved
from tests.platforms import needs_posix

# Stand-ins for dss-python's faults, at a line that has this word.
FAULTY = """\
import os, time
from dss.IText import IText
command = IText.Command
def run(self, line):
    if "crashes" in line:
        os._exit(139)
    if "hangs" in line:
        time.sleep(1000)
    command.fset(self, line)
run = type(run)(run.__code__, {**globals(), "__name__": "dss.IText"})
IText.Command = property(command.fget, run)
serve()
"""


def nodes(path):
    return len(ciflow.load(path).base_kv)


@pytest.mark.parametrize(
    ("word", "seconds", "message"),
    [("crashes", 60, "crashed"), pytest.param("hangs", 2, "within 2 s", marks=pytest.mark.slow)],
)
def test_a_fault_of_opendss_is_an_error_at_its_line(tmp_path, monkeypatch, word, seconds, message):
    child._stop()
    with monkeypatch.context() as patch:
        faulty = FAULTY.replace("{", "{{").replace("}", "}}")
        patch.setattr(child, "_PROGRAM", child._PROGRAM.replace("serve()\n", faulty))
        patch.setattr(child, "_LONGEST_CALL_SECONDS", seconds)
        with pytest.raises(ciflow.CaseError, match=rf"master\.dss, line 12: OpenDSS .*{message}"):
            ciflow.load(saved(tmp_path, SMALL + f"new load.{word} bus1=end"))
    assert nodes(saved(tmp_path, SMALL)) == 12


def test_threads_share_one_child_and_get_their_own_feeders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [f"new line.x{k} bus1=end bus2=x{k}\n" for k in range(4)]
    names = [saved(tmp_path, SMALL + "".join(lines[:k]), f"{k}.dss").name for k in range(4)]
    nodes(names[0])
    first = child._child
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(nodes, names)) == [12, 15, 18, 21]
    assert child._child is first


@pytest.mark.slow
def test_a_child_that_has_ended_between_reads_is_replaced(tmp_path):
    nodes(path := saved(tmp_path, SMALL))
    child._child.process.kill()
    assert nodes(path) == 12


@pytest.mark.slow
@needs_posix("fork")
def test_a_daemonic_fork_reads_and_no_child_outlives_its_parent(tmp_path):
    program = """
import multiprocessing, os, subprocess, sys, ciflow
def nodes(path):
    return len(ciflow.load(path).base_kv)
# Each child holds the output open, so that `run` returns only when all have ended.
kept, start = os.dup(1), subprocess.Popen
subprocess.Popen = lambda *args, **keywords: start(*args, pass_fds=[kept], **keywords)
before = nodes(sys.argv[1])
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(before, pool.apply(nodes, sys.argv[1:]), nodes(sys.argv[1]), flush=True)
os._exit(0)
"""
    command = [sys.executable, "-c", program, saved(tmp_path, SMALL)]
    assert subprocess.run(command, capture_output=True, timeout=120).stdout == b"12 12 12\n"
