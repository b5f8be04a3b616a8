"""What earlier releases promised: their names, and the files that they wrote.

format1/ was written by commit a15af7e, and answers.json holds the voltages that it found.
Never write these anew: add a folder for a new format, and lines to released.txt for new names.
"""

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from packaging.version import Version

import ciflow
from tests.stored.surface import surface

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "format1" / "answers.json").read_text())


def assert_same_answer(name, buses):
    for column, values in ANSWERS[name].items():
        np.testing.assert_allclose(buses[column], values, rtol=0, atol=1e-7)


def test_the_public_surface_is_the_released_one():
    released, present = set((HERE / "released.txt").read_text().splitlines()), set(surface())
    assert sorted(released - present) == [], "these are promised"
    assert sorted(present - released) == [], "add these to released.txt if they are meant"


@pytest.mark.parametrize("name", ["solved.m", "solved.mat"])
def test_a_stored_case_opens_solved(name):
    result = ciflow.solve(HERE / "format1" / name, start="stored")
    assert result.iterations == 0
    assert_same_answer(name, result.bus)


@pytest.mark.parametrize(
    ("name", "read"), [("algorithm.json", pp.from_json), ("controls.p", pp.from_pickle)]
)
def test_a_stored_net_runs_with_its_options(name, read):
    path = str(HERE / "format1" / name)
    # pandapower refuses to convert a file from a later release of its own.
    saved_with = read(path, convert=False).version
    net = read(path, convert=Version(saved_with) <= Version(pp.__version__))
    pp.runpp(net)
    assert net._options["algorithm"] == net.user_pf_options["algorithm"] != "nr"
    assert len(net.get("res_control", ())) == len(net.user_pf_options.get("controls", ()))
    assert_same_answer(name, net.res_bus)
