"""Writing case files."""

import numpy as np
import pytest
from pypower.api import case9
from scipy.io import loadmat

from ciflow.adapters.matpower.read import read_case
from ciflow.adapters.matpower.write import write_case
from ciflow.errors import CaseError
from tests.adapters.matpower.test_samples import CASE, assert_same, read_source

both_formats = pytest.mark.parametrize("name", ["out.m", "out.mat", "OUT.MAT"])


@both_formats
def test_reads_back_equal(tmp_path, name):
    case = read_source(tmp_path, CASE)
    flows = [[0.1 + 0.2, 5e-324, np.nan, -np.inf], [1 / 3, 1e22, -0.0, 2.0**53 + 2]]
    case |= {
        "branch": np.hstack([case["branch"], flows]),
        "bus_name": ['a\'; b % "c" \\n ', "two\nlines\r\t", "Łódź 東京 🔌 inf", "", "12"],
        "gentype": ["ST"],
        "genfuel": [],
        "dcline": np.empty((0, 17)),
        "success": 1.0,
        "reserves": {"zones": np.array([[1.0, 0.0]]), "notes": {}},
        "mixed": [["a", 1.0], ["b", {"names": ["c", "d"]}]],
    }
    write_case(tmp_path / name, case)
    again = read_case(tmp_path / name)
    assert_same(again, case)
    assert np.signbit(again["branch"][1, 15])


def test_scipy_reads_a_written_mat_file(tmp_path):
    names = ["Zürich 東京", "🔌 2", "x"]
    write_case(tmp_path / "out.mat", case9() | {"bus_name": names})
    mpc = loadmat(tmp_path / "out.mat", simplify_cells=True)["mpc"]
    assert mpc["bus_name"].tolist() == names
    assert_same(mpc["branch"], case9()["branch"])


@both_formats
def test_pypower_dict_loses_its_internal_keys_only(tmp_path, name):
    ppc = case9() | {"order": {"state": "e"}, "om": object()}
    write_case(tmp_path / name, ppc)
    again = read_case(tmp_path / name)
    assert again.keys() == case9().keys()
    assert_same(again["gen"], ppc["gen"].astype(float))
    assert "order" in ppc


@pytest.mark.parametrize(
    ("stem", "function"),
    [("grid", "grid"), ("9 bus-é", "case_9_bus__"), ("end", "case_end"), ("a" * 99, "a" * 63)],
)
def test_function_name_is_valid(tmp_path, stem, function):
    path = tmp_path / f"{stem}.m"
    write_case(path, case9())
    assert path.read_text(encoding="utf-8").startswith(f"function mpc = {function}\n")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"my key": 1}, "not a valid MATLAB field name"),
        ({"V": np.array([1j])}, "mpc.V is not a real matrix"),
        ({"model": object()}, "mpc.model is not a real matrix"),
        ({"bus_name": ["\ud800"]}, "not valid text"),
        ({"bus": np.ones((2, 5))}, "needs at least 9 columns"),
    ],
)
def test_unwritable_case_leaves_no_file(tmp_path, change, message):
    with pytest.raises(CaseError, match=rf"out\.m: .*{message}"):
        write_case(tmp_path / "out.m", case9() | change)
    assert not list(tmp_path.iterdir())
