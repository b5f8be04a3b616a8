"""PSS/E's .con and .sub files."""

import numpy as np
import pytest
from pypower.api import case9

import ciflow
from ciflow.adapters.lists.entries import Named, find_outage
from ciflow.adapters.lists.outages import read_outages
from tests.adapters.lists.psse_grid import GRID, SUBSYSTEMS, loaded
from tests.adapters.psse.files import saved

LOADS, UNITS = "40,10\n3,'B',1,1,1,20,20", "2,'1',30,0,99,-99,1.01\n2,'2',10"
OPENED = {"3,1,'2',0.01,0.12,0,90\n": ""}


def loads(p, q):
    return {LOADS: f"{p},{q}"}


def units(first, second):
    return {UNITS: f"2,'1',{first},0,99,-99,1.01\n2,'2',{second}"}


def read(folder, text, network=None):
    subsystems = saved(folder, SUBSYSTEMS, "a.sub")
    return read_outages(saved(folder, text, "a.con"), network or loaded(folder), subsystems)


def voltages(folder, statements, network):
    listed = read(folder, f"CONTINGENCY A\n{statements}\nEND\nEND", network)
    assert listed.skipped == []
    outages = [Named(label, outage) for label, outage in listed.outages]
    return ciflow.solve_contingencies(network, outages=outages, tolerance=1e-11).voltage[0]


BY_HAND = {
    "OPEN LINE FROM BUS 1 TO BUS 3 CKT 2": OPENED,
    "disc bra fro bus 'north  end' to bus 'HV          230.00' cir '2 '/ it is long": OPENED,
    "TRIP BRANCH FROM BUS 5 TO BUS 1 TO BUS 4 CKT T": {"'THREE',1": "'THREE',0"},
    "OPEN THREEWINDING AT BUS 4 TO BUS 1 TO BUS 5 CKT T": {"'THREE',1": "'THREE',2"},
    "CLOSE LINE FROM BUS 'TWIN 230' TO BUS 'L'ISLE'": {"0.16,0,90,0,0,0,0,0,0,0": "0.16"},
    "OPEN LINE FROM BUS 1 TO BUS 2\nCLOSE LINE FROM BUS 2 TO BUS 1": {},
    "REMOVE UNIT 2 FROM BUS 2": units(30, 0),
    "ADD MACHINE 2 TO BUS 5": {"0,1,0,0,1,0\n": "0,1,0,0,1,1\n"},
    "REMOVE LOAD B FROM BUS 3": loads(40, 10),
    "REMOVE LOAD FROM BUS 3": loads(0, 0),
    "REMOVE SHUNT B FROM BUS 3": {"3,'B',1,1,4\n": ""},
    "REMOVE SWSHUNT FROM BUS 3": {"'',10,2,5": "'',0,2,5"},
    "SET BUS 3 LOAD TO 30 MW": loads(30, 15),
    "SET BUS 3 LOAD TO 5 MVAR": loads(60, 5),
    "SET BUS 3 LOAD TO 10 PERCENT": loads(6, 3),
    "INCREASE BUS 3 LOAD BY 50%\nREDUCE BUS 3 LOAD BY 10 MW": loads(80, 40),
    "CHANGE BUS 3 ACTIVE LOAD BY -10 MW": loads(50, 30),
    "RAISE BUS 5 LOAD BY 7 MW": {"2,1,50,20": "2,1,50,20\n5,'1',1,2,1,7,0"},
    "SET BUS 2 GEN TO 80 MW": units(60, 20),
    "REMOVE UNIT 2 FROM BUS 2\nDECREASE BUS 2 GENERATION BY 50 PERCENT": units(15, 0),
    "SET BUS 3 SHUNT TO -20Mvar": {"3,'A',1,0,8": "3,'A',1,0,-24"},
    "MOVE 50 PERCENT LOAD FROM BUS 3 TO BUS 4": loads(30, 15) | {"50,20": "80,35"},
    "MOVE 5 MVAR REACTIVE LOAD FROM BUS 3 TO BUS 4": loads(60, 25) | {"50,20": "50,25"},
    "MOVE 8 MW GENERATION FROM BUS 5 TO BUS 2": units(36, 12) | {"5,'1',20": "5,'1',12"},
    "MOVE 8 MVAR SHUNT FROM BUS 3 TO BUS 4": {"3,'A',1,0,8": "4,'A',1,0,8"},
    "SET BUS 3 LOAD TO 0 MW DISPATCH\nBUS 2 1\nBUS 5 2\nEND": loads(0, 0)
    | units(15, 5)
    | {"5,'1',20": "5,'1',-20"},
    "REMOVE UNIT 1 FROM BUS 2 DISPATCH\nBUS 5 100\nEND": units(0, 10) | {"5,'1',20": "5,'1',50"},
}


@pytest.mark.parametrize("statements", BY_HAND)
def test_a_statement_equals_the_file_changed_by_hand(tmp_path, statements):
    text = GRID
    for old, new in BY_HAND[statements].items():
        assert text.count(old) == 1
        text = text.replace(old, new)
    wanted = ciflow.solve(loaded(tmp_path, text), tolerance=1e-11).voltage
    assert voltages(tmp_path, statements, loaded(tmp_path)) == pytest.approx(wanted, abs=1e-9)


def test_a_case_counts_its_circuits_and_units_in_row_order(tmp_path):
    case = case9()
    case["bus"], case["gen"] = case["bus"].astype(float), case["gen"][[0, 1, 2, 1]].astype(float)
    case["branch"] = np.vstack((case["branch"], case["branch"][1]))
    case["branch"][-1, :4], case["gen"][-1, 1] = (5, 4, 0.01, 0.3), 20
    statements = """OPEN BRANCH FROM BUS 4 TO BUS 5 CKT 2
        REMOVE UNIT 2 FROM BUS 2 DISPATCH\nBUS 3 1\nEND
        REMOVE LOAD 1 FROM BUS 5
        INCREASE BUS 7 SHUNT BY 10 MVAR"""
    found = voltages(tmp_path, statements, ciflow.load(case))
    wanted = case9()
    wanted["gen"][2, 1] += 20
    wanted["bus"][4, 2:4], wanted["bus"][6, 5] = 0, 10
    assert found == pytest.approx(ciflow.solve(wanted, tolerance=1e-11).voltage, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'west side'", "1-2-1, 1-3-1, 3-1-2, 2-3-1"),
        ("SKIP\n1 TO 3 CKT 2\n3 2\nEND\nSINGLE LINE IN AREA 1", "1-2-1, 1-3-1"),
        ("SINGLE BRANCH IN SUBSYSTEM JOINED", "4-5-1, 1-4-5-T"),
        ("SINGLE BRANCH IN AREA 2 3WLOWVOLTAGE", "4-5-1, 1-4-5-T"),
        ("SINGLE TIE FROM AREA 2", "3-4-1, 1-4-5-T"),
        ("SINGLE TIE FROM ZONE 1 TO ZONE 3", "1-4-5-T"),
        ("SINGLE TIE FROM OWNER 1 IN KV 230", "1-2-1, 1-3-1, 3-1-2"),
        ("DOUBLE TIE FROM KV 115", "3-4-1 + 1-4-5-T"),
        ("PARALLEL BRANCH IN AREA 1", "1-3-1 + 3-1-2"),
        ("BUSDOUBLE BRANCH IN SUBSYSTEM JOINED", "4-5-1 + 1-4-5-T"),
        ("SINGLE MACHINE IN SUBSYSTEM SHORT", "2-1, 2-2, 5-1"),
        ("DOUBLE UNIT IN SUBSYSTEM SHORT", "2-1 + 2-2, 2-1 + 5-1, 2-2 + 5-1"),
        ("SINGLE BUS IN OWNER 2", "2, 3"),
    ],
)
def test_a_statement_over_a_subsystem_lists_its_elements_in_service(tmp_path, text, wanted):
    listed = read(tmp_path, text)
    ids = (" + ".join(label.split()[1::3]) for label, _ in listed.outages)
    assert (", ".join(ids), listed.skipped) == (wanted, [])


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("'A / B'  / it's a remark", "A / B"),
        ("L_1/2,50%!", "L_1/2,50%!"),
        ("'L_22O'~1' ! a remark", "L_22O'~1"),
        ("'BUS 'A'  OUT' CATEGORY 'P1'", "BUS 'A'  OUT"),
        ("Zürich #2 // a remark", "Zürich #2"),
    ],
)
def test_the_name_of_a_contingency_stays_whole(tmp_path, written, name):
    text = f"COM a\n/* b\nc */\n# d\nBUSNAMES\nCONTINGENCY {written}\n/* e\nTRIP BUS 4\nEND"
    listed = read(tmp_path, text)
    assert ([label for label, _ in listed.outages], listed.skipped) == ([name], [])


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("CONTINGENCY A\nBLOCK TWOTERMDC 1\nEND", 2, "not take the statement 'BLOCK TWOTERMDC 1'"),
        ("CONTINGENCY A\nOPEN LINE FROM BUS 1 TO BUS 2 CKT 9\nEND", 2, "no branch 1-2-9"),
        ("CONTINGENCY A\nREMOVE LOAD C FROM BUS 3\nEND", 2, "no load C at bus 3"),
        ("CONTINGENCY A\nTRIP BUS 'TWIN'\nEND", 2, "more than one bus TWIN"),
        ("CONTINGENCY A\nSET BUS 1 GENERATION TO 5 MW\nEND", 2, "is a slack"),
        ("CONTINGENCY A\nSET BUS 3 LOAD TO nan MW\nEND", 2, "does not take"),
        ("CONTINGENCY A\nSET BUS 3 LOAD TO 5 MW DISPATCH\nBUS 4 1\nEND\nEND", 2, "no unit"),
        ("CONTINGENCY A\nTRIP BUS 3", 1, "has no END"),
        ("SINGLE BRANCH IN SUBSYSTEM BAD", 1, "a.sub, line 15: ciflow does not take"),
        ("SINGLE BRANCH IN SUBSYSTEM NONE", 1, "has no subsystem NONE"),
        ("SINGLE BRANCH IN AREA 9", 1, "selects no bus"),
        ("DEFAULT DISPATCH\nSUBSYSTEM A\nEND", 1, "does not take"),
    ],
)
def test_what_cannot_be_followed_is_skipped_with_its_line(tmp_path, text, line, cause):
    listed = read(tmp_path, f"{text}\nCONTINGENCY B\nTRIP BUS 4\nEND\nEND")
    [skipped] = listed.skipped
    assert [label for label, _ in listed.outages] == ["B"]
    assert skipped.place.endswith(f"a.con, line {line}")
    assert cause in skipped.cause


def test_on_a_net_a_con_file_disconnects_buses_and_skips_the_rest(tmp_path):
    net = ciflow.load("example_simple")
    text = "CONTINGENCY A\nDISCONNECT BUS 6 / a spur\nEND\n"
    listed = read(tmp_path, f"{text}CONTINGENCY B\nREMOVE UNIT 1 FROM BUS 5\nEND\nEND", net)
    assert listed.outages == [("A", find_outage(net, ("bus", 6))[1])]
    assert [each.label for each in listed.skipped] == ["B"]
