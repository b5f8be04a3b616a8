"""Versions and formats, files as they are saved, and damaged ones."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import powerio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ciflow
from ciflow.adapters.matpower.write import write_case
from tests.adapters.psse.files import EVERYTHING, V1, at_the_end_of, raw, saved, solved
from tests.adapters.test_cli import rows_of, run
from tests.grids import case, make_case, pypower_solution, voltage_of

pytestmark = pytest.mark.filterwarnings("error::ciflow.CaseWarning")


@pytest.mark.parametrize(
    ("format_", "name"),
    [("psse", "a.raw"), ("psse34", "b.RAW"), ("psse35", "c.raw"), ("psse-rawx", "d.rawx")],
)
def test_what_powerio_writes_of_a_case(tmp_path, format_, name):
    data = case("case14")
    data["bus"][:, 9], data["branch"][7, 9], data["branch"][3, 10] = 110, 4, 0
    write_case(tmp_path / "case.m", data)
    powerio.emit(powerio.parse(tmp_path / "case.m"), format_, tmp_path / name)
    result = ciflow.solve(tmp_path / name, start="flat")
    np.testing.assert_allclose(result.voltage, voltage_of(pypower_solution(data)), atol=1e-8)


VERSION_30 = """\
0, 100.0 / PSS/E-30.3    SAT, DEC 19 2026
A title
Another
1,'HV',230.0,3,0,0,1,1,1.0,0.0
2,'LV',115.0,1,20,-5,1,1,1.0,0.0
0
2,'1',1,1,1,40,15
0
1,'G',0,0,999,-999,1.02
0
1 2 '1' 0 0.1
0
0
0
0
0
2,1,1.0,1.0,0,100,'',7,2,7
0
Q
"""
VERSION_35 = """\
@!IC,SBASE,REV
0, 100.0, 35
A title
Another
GENERAL, THRSHZ=0.001, PQBRAK=0.7
RATING, 1, "RATE1 ", "RATING SET 1"
0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA
1,'HV',230.0,3
2,'LV',115.0,1
3
4
0 / END OF BUS DATA, BEGIN LOAD DATA
4,'1',1,1,1,50,18,0,0,0,0,1,1,0,10,3,1
0
2,'1',1,20,-5
0
1,'G',0,0,999,-999,1.02,0,0,100,0,1,0,0,1,1
0
1,2,'1',0,1D-1,0,'THE LINE',80,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,1
3,4,'1',0,0.0009
0
2,3,'@1',0.0001,0,0,0,0,0,0,0,0,0,0,0,0,1
1,3,'@1',0.0001,0,0,0,0,0,0,0,0,0,0,0,0,0
0 / END OF SYSTEM SWITCHING DEVICE DATA, BEGIN TRANSFORMER DATA
0 / END OF TRANSFORMER DATA, BEGIN SWITCHED SHUNT DATA
2,'1',1,0,1,1.0,1.0,0,0,100,'',7,1,2,7
0
Q
"""
TABLES = {
    "caseid": {"fields": ["ic", "sbase", "rev"], "data": [0, 100.0, 35]},
    "bus": {"fields": ["ide", "ibus"], "data": [[3, 1], [None, 2]]},
    "load": {"fields": ["ibus", "pl", "ql"], "data": [[2, 40, 15]]},
    "fixshunt": {"fields": ["ibus", "gl", "bl"], "data": [[2, 20, 2]]},
    "generator": {"fields": ["ibus", "vs"], "data": [[1, V1]]},
    "acline": {"fields": ["ibus", "jbus", "xpu"], "data": [[1, 2, 0.1]]},
}


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.raw", VERSION_30), ("a.raw", VERSION_35), ("a.rawx", json.dumps({"network": TABLES}))],
    ids=["30", "35", "rawx"],
)
def test_one_grid_in_each_layout(tmp_path, name, text):
    wanted = at_the_end_of(0.1j, lambda vm: 0.4 + 0.15j + (0.2 - 0.02j) * vm**2)
    assert ciflow.solve(saved(tmp_path, text, name)).voltage[-1] == pytest.approx(wanted, abs=3e-7)


CDF = """\
 19/12/26 CIFLOW               100.0  2026 W Three buses
BUS DATA FOLLOWS                             9 ITEMS
   1 North     HV  1  1  3 1.020    0.0      0.0      0.0      0.0     0.0   230.0  1.020     0.0     0.0   0.0    0.0        0
   2 South     HV  1  1  2 1.000    0.0     20.0     10.0     30.0     0.0   230.0  1.010    50.0   -40.0   0.0    0.0        0
   3 Town      LV  1  1  0 1.000    0.0     60.0     25.0     10.0     5.0   115.0  0.0       0.0     0.0   0.0    0.19       0
-999
BRANCH DATA FOLLOWS                          2 ITEMS
   1    2  1  1 1 0  0.02000   0.06000     0.0500     0     0     0    0 0  0.0       0.0 0.0    0.0     0.0    0.0   0.0
   2    3  1  1 1 1  0.0       0.20000     0.0        0     0     0    0 0  0.975    -5.0 0.0    0.0     0.0    0.0   0.0
-999
END OF DATA
"""  # noqa: E501


@pytest.mark.parametrize("name", ["three.cdf", "ieee3cdf.txt"])
def test_the_ieee_common_format(tmp_path, name):
    branches = [(1, 2, 0.02, 0.06, 0.05), (2, 3, 0, 0.2, 0, 0.975, -5)]
    gens = [(1, 0, 1.02), (2, 0.3, 1.01)]
    data = make_case([0, 0.2 + 0.1j, 0.5 + 0.2j], gens, branches, [0, 0, 0.19])
    result = ciflow.solve(saved(tmp_path, CDF, name))
    np.testing.assert_allclose(result.voltage, voltage_of(pypower_solution(data)), atol=1e-8)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", " \t\n", "\r"])
def test_files_as_they_are_saved(tmp_path, encoding, line_end):
    result = solved(tmp_path, EVERYTHING.replace("\n", line_end).encode(encoding))
    assert list(result.bus["name"]) == ["HV", "Zürich/Süd, 2", "L'ISLE", "D", "E"]
    pd.testing.assert_frame_equal(result.bus, solved(tmp_path, EVERYTHING).bus)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("100.0, 33", "100.0, 28", "line 1: this is version 28"),
        ("100.0, 33", "100.0, 37", "line 1: this is version 37"),
        ("0, 100.0", "1, 100.0", "line 1: IC, 1, marks changes"),
        ("5,'E'", "4,'E'", r"line 8 \(bus data\): IBUS, 4, is the number of an earlier bus"),
        ("2,-4,", "2,-44,", r"line 19 \(acline data\): JBUS, -44, is not among the buses"),
        ("1,1,10,5", "1,1,1O,5", r"line 10 \(load data\): PL is '1O', which is not a number"),
        ("50000,0.1,50", "50000,,50", r"line 23 \(transformer data\): X1_2 is missing"),
        ("'T',2,3", "'T',4,3", r"line 22 \(transformer data\): CW, 4, is not one of 1, 2, 3"),
    ],
)
def test_an_error_names_the_line(tmp_path, old, new, message):
    with pytest.raises(ciflow.CaseError, match=rf"grid\.raw, {message}"):
        solved(tmp_path, EVERYTHING.replace(old, new, 1))


def test_a_file_that_is_cut_off_never_passes_in_silence(tmp_path):
    lines = EVERYTHING.splitlines(keepends=True)
    for kept in range(len(lines) - 3):
        with pytest.raises((ciflow.CaseError, ciflow.CaseWarning)):
            ciflow.load(saved(tmp_path, "".join(lines[:kept])))


PIECES = [*",'\"/\n -.0Qé\0", "", "\n0\n", "1", "3", "-1", "1e9", "1e999", "1e-320", "nan", "@!"]


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.raw", EVERYTHING), ("a.cdf", CDF), ("a.rawx", json.dumps({"network": TABLES}))],
    ids=["raw", "cdf", "rawx"],
)
@settings(max_examples=200)
@given(
    changes=st.lists(st.tuples(st.integers(0, 9999), st.sampled_from(PIECES)), max_size=3),
    file_controls=st.booleans(),
)
def test_a_damaged_file_gives_a_grid_or_a_case_error(
    tmp_path_factory, name, text, changes, file_controls
):
    tokens = re.findall(r"[\w.]+|\W", text)
    for position, piece in changes:
        tokens[position % len(tokens)] = piece
    path = saved(tmp_path_factory.getbasetemp(), "".join(tokens), name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ciflow.CaseWarning)
        try:
            result = ciflow.solve(path, file_controls=file_controls)
        except (ciflow.CaseError, ciflow.ConvergenceError):
            return
    assert np.isfinite(result.losses_mw)


@pytest.mark.parametrize("flags", [(), ("--file-controls", "--release-q-limits")])
def test_the_written_case_solves_to_the_same_voltages(tmp_path, flags):
    source = saved(tmp_path, EVERYTHING)
    run("solve", source, *flags, "-o", tmp_path / "grid.m")
    wanted = ciflow.solve(source, file_controls=bool(flags), release_q_limits=bool(flags)).voltage
    written = ciflow.read_case(tmp_path / "grid.m")
    np.testing.assert_allclose(
        ciflow.solve(written, start="estimate").voltage[:5], wanted, atol=1e-7
    )
    np.testing.assert_allclose(
        voltage_of(pypower_solution(written, PF_TOL=1e-7))[:5], wanted, atol=1e-7
    )
    assert written["bus_name"][1] == "Zürich/Süd, 2"


@pytest.mark.parametrize("file_controls", [False, True])
def test_the_studies_go_by_the_files_ids(tmp_path, file_controls):
    def edited(old, new):
        return solved(tmp_path, EVERYTHING.replace(old, new), file_controls=file_controls).voltage

    network = ciflow.load(saved(tmp_path, EVERYTHING), file_controls=file_controls)
    outages = ciflow.solve_contingencies(network, branches=["2-4-BC", ("trafo3w", "1-4-30-U")])
    with pytest.warns(ciflow.CaseWarning, match="30"):
        wanted = edited("0.003,0.04", "0.003,0.04,0"), edited("'THREE',1", "'THREE',0")
    np.testing.assert_allclose(outages.voltage, wanted, atol=1e-7)
    profiles = {"gen_p": pd.DataFrame({"30-U1": [25.0]}), "load_p": pd.DataFrame({4: [30.0]})}
    series = ciflow.solve_series(network, **profiles)
    np.testing.assert_allclose(series.voltage[0], edited("'U1',10", "'U1',25"), atol=1e-7)


def test_the_command_lines_studies(tmp_path):
    source, out = saved(tmp_path, EVERYTHING), tmp_path / "rows.csv"
    run("series", source, saved(tmp_path, "t,gen_p:30-U1\n0,5\n1,25\n", "day.csv"), "-o", out)
    assert [row["status"] for row in rows_of(out)] == ["solved"] * 2
    run("contingencies", source, "--file-controls", "-o", out)
    assert len(rows_of(out)) == 4


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.sav", "a saved case of PSS/E"), ("a.pwb", "PowerWorld"), ("a.dat", "goes by a file's")],
)
def test_another_format_is_named_with_a_way_out(tmp_path, name, message):
    with pytest.raises(ciflow.CaseError, match=message) as caught:
        ciflow.load(saved(tmp_path, raw(), name))
    assert all(word in str(caught.value) for word in (".mat", ".rawx", ".sqlite", "export"))


VERSION_23 = """0 100.0


1,3,0,0,0,0,1,1.02,0,'A',230,1
2,1,50,20,1,5,1,1.0,0,'7',230,1
3,1,30,10,0,0,1,1.0,0,'C',110,1
0
1,'1',0,0,999,-999,1.02,0,100,0,1,0,0,1,1,100,999,0
0
1,2,'1',0.01,0.1,0.04,90,0,0,0,0,0,0.02,0,0,1
2,-3,'1',0.005,0.08,0,50,0,0,0.97,0,0,0,0.01,0.03,1
1,3,'1',0,0.3,0,0,0,0,1.0,4.0,0,0,0,0,1
0
2,3,'1',3,1.1,0.9,1.001,0.999,0.0005,0
0
0
0
3,0,1.1,0.9,0,8.0,1,8.0
0
0
0
0
0,'NO ZONE'
0
0
1,'OWNER'
0
"""


def test_version_23_is_the_case_that_pypower_solves(tmp_path):
    data = make_case(
        [0, 0.5 + 0.2j, 0.3 + 0.1j],
        [(1, 0, 1.02)],
        [(1, 2, 0.01, 0.1), (2, 3, 0.005, 0.08), (1, 3, 0, 0.3)],
    )
    data["branch"][0, 4], data["branch"][1:, 8:10] = 0.04, [[0.97, 0], [1, 4]]
    data["bus"][:, 4:6] = [0, 2], [1, 5], [1, 11]
    path = saved(tmp_path, VERSION_23, "a.raw")
    result = ciflow.solve(path)
    np.testing.assert_allclose(result.voltage, voltage_of(pypower_solution(data)), atol=1e-7)
    assert result.branch.index.tolist() == [
        ("line", "1-2-1"),
        ("trafo", "2-3-1"),
        ("trafo", "1-3-1"),
    ]
    assert abs(result.bus.vm_pu[3] - 1) > 0.01
    assert ciflow.solve(path, file_controls=True).bus.vm_pu[3] == pytest.approx(1, abs=1.1e-3)


def test_an_error_names_its_file_once(tmp_path):
    text = "0,100,33\n\n\n1,'A',230,3,1,1,1,1,0,1.1,0.9,high\n0\n0\n0\n1\n0\n0\n0\n0\nQ\n"
    with pytest.raises(ciflow.CaseError, match="EVHI") as caught:
        ciflow.load(saved(tmp_path, text, "grid.raw"))
    assert str(caught.value).count("grid.raw") == 1
