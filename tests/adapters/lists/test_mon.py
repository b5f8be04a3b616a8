"""PSS/E's .mon files."""

import numpy as np
import pytest

from ciflow.adapters.lists.mon import read_monitored
from tests.adapters.lists.psse_grid import SUBSYSTEMS, loaded
from tests.adapters.psse.files import saved

INF = np.inf


def read(folder, text):
    subsystems = saved(folder, SUBSYSTEMS, "a.sub")
    return read_monitored(saved(folder, text, "a.mon"), loaded(folder), subsystems)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("MONITOR BRANCHES\n2 1\n1 3 2\nEND\nEND", [0, 2]),
        ("MONITOR BRANCH FROM BUS 4 TO BUS 1 TO BUS 5 CKT T", [8]),
        ("MONITOR LINES IN SUBSYSTEM 'West side'", [0, 1, 2, 3]),
        ("MONITOR TIES FROM AREA 1", [4, 6, 7, 8, 9]),
        ("MONITOR ALL BRANCHES", list(range(10))),
    ],
)
def test_only_the_branches_that_a_mon_file_names_are_judged(tmp_path, text, rows):
    found = read(tmp_path, text)
    assert (np.flatnonzero(found.branches).tolist(), found.skipped) == (rows, ())
    assert np.isinf(found.voltage).all()


def test_an_interface_is_measured_at_the_buses_that_it_names_first(tmp_path):
    text = """MONITOR INTERFACE 'A / B' RATING 200 MW\n1 3 1\n1 3 2\nEND
        MONITOR INTERFACE EAST\nMONITOR TIES FROM AREA 2 TO AREA 1\nEND"""
    found = [
        (each.name, each.branches.tolist(), each.ends.tolist(), each.limit_mw)
        for each in read(tmp_path, text).interfaces
    ]
    assert found == [("A / B", [1, 2], [0, 1], 200), ("EAST", [4, 6, 8, 9], [1, 1, 0, 0], INF)]


def test_the_tightest_voltage_limit_of_a_bus_counts(tmp_path):
    text = """MONITOR VOLTAGE RANGE AREA 1 0.95 1.05
        MONITOR VOLTAGE RANGE BUS 2 0.97
        MONITOR VOLTAGE LIMIT BUS 5
        MONITOR VOLTAGE DEVIATION ALL BUSES 0.08
        MONITOR VOLTAGE DEVIATION ZONE 2 KV 115 0.03 0.06"""
    found = read(tmp_path, text)
    assert found.voltage.tolist() == [[0.95, 0.97, 0.95, -INF, 0.93], [1.05, 1.05, 1.05, INF, 1.07]]
    assert found.voltage_change.tolist() == [[0.08] * 3 + [0.03, 0.08], [INF] * 3 + [0.06, INF]]


def test_a_mon_statement_that_cannot_be_followed_is_skipped_with_its_line(tmp_path):
    text = (
        "MONITOR INTERFACE A\n1 2\n1 5\nEND\nMONITOR VOLTAGE RANGE AREA 1 1.1 0.9\nMONITOR X\n1 2"
    )
    found = read(tmp_path, text)
    assert [each.split("a.mon, ")[1][:6] for each in found.skipped] == [
        "line 3",
        "line 5",
        "line 6",
    ]
    assert (found.interfaces, np.flatnonzero(found.branches).tolist()) == ((), [0])
