"""What earlier releases promised: their names, and the files that they wrote.

format1/ was written by commit a15af7e, format2/ by e5e2876 and format3/ by a9ddcaa; each
answers.json holds the voltages that the release found. Never write these anew: add a folder for a
new format, lines to released.txt for new names, and lines to layouts.txt for new columns.
"""

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from packaging.version import Version

import ciflow
from tests.stored.layouts import layouts
from tests.stored.surface import surface

HERE = Path(__file__).parent
FORMATS = pytest.mark.parametrize("folder", [HERE / f"format{n}" for n in "123"], ids=list("123"))


def assert_same_answer(folder, name, buses):
    for column, values in json.loads((folder / "answers.json").read_text(encoding="utf-8"))[
        name
    ].items():
        np.testing.assert_allclose(buses[column], values, rtol=0, atol=1e-7)


def test_the_public_surface_is_the_released_one():
    released, present = (
        set((HERE / "released.txt").read_text(encoding="utf-8").splitlines()),
        set(surface()),
    )
    assert sorted(released - present) == [], "these are promised"
    assert sorted(present - released) == [], "add these to released.txt if they are meant"


def test_results_keep_their_shapes_columns_and_row_order():
    released = set((HERE / "layouts.txt").read_text(encoding="utf-8").splitlines())
    assert sorted(released - set(layouts())) == []


@FORMATS
@pytest.mark.parametrize("name", ["solved.m", "solved.mat"])
def test_a_stored_case_opens_solved(folder, name):
    result = ciflow.solve(folder / name, start="stored")
    assert result.iterations == 0
    assert_same_answer(folder, name, result.bus)


@FORMATS
@pytest.mark.parametrize(
    ("name", "read"), [("algorithm.json", pp.from_json), ("controls.p", pp.from_pickle)]
)
def test_a_stored_net_runs_with_its_options(folder, name, read):
    path = str(folder / name)
    # pandapower refuses to convert a file from a later release of its own.
    saved_with = read(path, convert=False).version
    net = read(path, convert=Version(saved_with) <= Version(pp.__version__))
    pp.runpp(net)
    assert net._options["algorithm"] == net.user_pf_options["algorithm"] != "nr"
    assert len(net.get("res_control", ())) == len(net.user_pf_options.get("controls", ()))
    assert_same_answer(folder, name, net.res_bus)
