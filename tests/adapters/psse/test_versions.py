"""The oldest and newest layouts, converters and substations, and what is only a comment."""

import json

import numpy as np
import openpyxl
import pandapower as pp
import pytest

import ciflow
from tests.adapters.psse.files import SLACK, SOURCE, at_the_end_of, raw, saved, solved
from tests.adapters.psse.test_formats import CDF, TABLES, VERSION_30
from tests.adapters.test_cli import run
from tests.nets import ring

pytestmark = pytest.mark.filterwarnings("error::ciflow.CaseWarning")
WANTED = at_the_end_of(0.1j, lambda vm: 0.4 + 0.15j + (0.2 - 0.02j) * vm**2)
WHOLE_30 = VERSION_30.replace("1.0,0.0\n", "1.0,0.0,1\n")
BUSES = "1,'HV',230.0,3,1,1,1,1.0,0.0", "2,'LV',115.0,1,1,1,1,1.0,0.0"
UNIT_36 = "1,'G',0,0,999,-999,1.02,0,0,100,0,1,0,0,1,1,100,99,0,0" + ",1,1" * 4 + ",0,1,'','N'"


def joined(header, *sections):
    return "\n".join([header, "", "", *(x for part in sections for x in (*part, "0")), "Q"])


def version_31(header):
    start = BUSES, ["2,'1',1,1,1,40,15"], ["2,'1',1,20,-5"], [SOURCE], ["1,2,'1',0,0.1"]
    return joined(header, *start, *[()] * 11, ["2,1,1.0,1.0,0,100,'',7,2,7"])


def version_36(header, switch_status=1, unit=UNIT_36):
    start = (), (*BUSES, "3,'',115.0,1"), ["3,'1',1,1,1,40,15"], ["2,'1',1,20,-5,'NAME'"]
    units = ["'DROOP',1,0,10"], [unit], ["'SET','FOR BREAKERS',50"]
    branches = ["1,2,'1',0,0.1"], ["2,3,'@1',0.0001,'SET',1,1,1,2,'BREAKER'"]
    shunt = ["2,'1',1,0,1,1.0,1.0,0,0,100,'',7,'NAME',1,2,7"]
    rest = (), (), ["'TYPE','ITS TEXT'"], ["'IF',1,1"], ["'IF',1,1,2"]
    station = (
        ["7,'YARD',0,0,0.1", "1,'A',2,1", "2,'B',2,1", "3,'SPARE',2,1"],
        [f"1,2,'1','S',2,{switch_status}", "2,3,'1','OPEN',2,0"],
        ["2,1,'B',1,'1'", "2,2,'F','1'"],
    )
    return joined(header, *start, *units, *branches, *[()] * 11, shunt, *rest, *station, ())


@pytest.mark.parametrize(
    "text",
    [
        VERSION_30.replace("PSS/E-30.3", "PSS/E-29.1").replace("0,100,''", "0,''"),
        VERSION_30.replace("PSS/E-30.3", "RAWD VER 30"),
        WHOLE_30.replace("PSS/E-30.3", "WAS ONCE PSS/E-33"),
        version_31("0,100,31"),
        version_31("0,100"),
        version_36("0,100,36"),
        version_36("0,100"),
    ],
)
def test_one_grid_in_each_layout_stated_or_not(tmp_path, text):
    assert solved(tmp_path, text).voltage[1] == pytest.approx(WANTED, abs=3e-7)


def test_a_version_that_nothing_shows_is_asked_for(tmp_path):
    with pytest.raises(ciflow.CaseError, match=r"line 1: no version .* too short to show it"):
        solved(tmp_path, VERSION_30.replace("PSS/E-30.3", ""))


def test_version_36_rates_a_switch_by_its_set_and_warns_of_a_droop(tmp_path):
    with pytest.warns(ciflow.CaseWarning, match="bus 1: its voltage droop is not modelled"):
        result = solved(tmp_path, version_36("0,100,36", unit=UNIT_36.replace("''", "'DROOP'")))
    assert result.branch.loading_percent["switch", "2-3-@1"] == pytest.approx(2 * abs(40 + 15j))


def test_a_bus_that_open_switches_split_is_refused(tmp_path):
    with pytest.raises(ciflow.CaseError, match=r"line \d+ .*split bus 2 between its nodes 1 and 2"):
        solved(tmp_path, version_36("0,100,36", switch_status=0))


@pytest.mark.parametrize("comment", ["END OF GENERATOR DATA", "END OF BUS DATA, BEGIN FACTS DATA"])
def test_no_comment_counts_in_a_whole_file(tmp_path, comment):
    text = raw(load=["2,'1',1,1,1,40,15"])
    commented = text.replace("\n0\n", f"\n0 / {comment}\n")
    np.testing.assert_array_equal(
        solved(tmp_path, commented).voltage, solved(tmp_path, text).voltage
    )


@pytest.mark.parametrize(
    ("field", "name"),
    [
        ("'JONES'' FARM'", "JONES' FARM"),
        ("'JONES''", "JONES'"),
        ("'A''B'", "A'B"),
        ("'L'A'", "L'A"),
    ],
)
def test_apostrophes_in_names(tmp_path, field, name):
    assert solved(tmp_path, raw(bus=[SLACK, f"2,{field},230,1"])).bus.name[2] == name


def test_a_rawx_table_that_is_not_used_is_not_read(tmp_path):
    tables = TABLES | {"caseid": {"fields": ["rev"], "data": [36]}, "zone": {"data": 3}}
    path = saved(tmp_path, json.dumps({"network": tables}), "a.rawx")
    assert ciflow.solve(path).voltage[1] == pytest.approx(WANTED, abs=1e-8)


def test_a_card_with_touching_fields_and_a_sequence_number(tmp_path):
    card = (
        "   2    3  1  1 1 1  0.000000  0.200000   0.00000     0     0     0    0 0  0.9750   -5.00"
        " 0.90431.10435 .00400  0.0000 0.0000     2"
    )
    lines = [card if line.startswith("   2    3") else line for line in CDF.split("\n")]
    got, wanted = (ciflow.solve(saved(tmp_path, t, "a.cdf")) for t in ("\n".join(lines), CDF))
    np.testing.assert_array_equal(got.voltage, wanted.voltage)


def vsc_line(first_kind=2):
    return raw(
        bus=[SLACK, "2,'',230,1", "3,'',230,1"],
        line=["1,2,'1',0,0.1", "1,3,'1',0,0.1"],
        vsc=[
            "'V',1,2.0",
            f"2,{first_kind},2,-80,0.8,100,0.2,50,0,0,1,99,-99",
            "3,1,1,100,1.04,40,0.1,500,0,0,1,15,-99",
        ],
    )


def test_a_vsc_line_keeps_its_order_its_losses_and_its_limits(tmp_path):
    bus = solved(tmp_path, vsc_line(), q_limits=True).bus
    assert (bus.p_injected_mw[2], bus.q_injected_mvar[2]) == pytest.approx((-80, -60))
    ka = (bus.p_injected_mw[3] + 0.5) / 100  # The far end has its least loss.
    assert (100 + 2 * ka) * ka + 0.1 + 0.2 * ka == pytest.approx(80)
    assert bus.q_injected_mvar[3] == pytest.approx(15)
    with pytest.warns(ciflow.CaseWarning, match=r"a converter \(at bus 3"):
        result = solved(tmp_path, vsc_line())
    assert result.bus.vm_pu[3] == pytest.approx(1.04)
    assert result.gen.index.tolist() == ["1-G"]
    with pytest.warns(ciflow.CaseWarning, match="VSC DC line 'V' is left out"):
        solved(tmp_path, vsc_line(first_kind=1))


@pytest.mark.parametrize(("most", "held"), [(80, 0), (80, 3), (10, 0)])
def test_a_shunt_facts_device_holds_a_voltage_within_its_current(tmp_path, most, held):
    text = raw(
        bus=[SLACK, "2,'',230,1", "3,'',230,1"],
        load=["3,'1',1,1,1,30,20"],
        line=["1,2,'1',0,0.1", "2,3,'1',0,0.02"],
        facts=[f"'F',2,0,1,0,0,1.03,{most},100,0.9,1.1,1,0,0.05,100,1,0,0,0,{held}"],
    )
    bus = solved(tmp_path, text, q_limits=True).bus
    reached = bus.vm_pu[held or 2] if most > 10 else bus.q_injected_mvar[2]
    assert reached == pytest.approx(1.03 if most > 10 else 10)


def test_what_a_dc_line_feeds_in_counts_in_the_diagnosis(tmp_path):
    text = raw(
        bus=[SLACK, "2,'',230,2", "3,'',230,3", "4,'',230,1"],
        load=["2,'1',1,1,1,900,0", "4,'1',1,1,1,110,60"],
        gen=[SOURCE + ",0,100,0,1,0,0,1,1,100,200,0", "2,'1',0,0,999,-999", "3,'1',900,0,999,-999"],
        line=["1,2,'1',0,0.02", "1,4,'1',0,0.5"],
        dc=["'DC',1,5,-900,500", "3,2,90,5,0,5,230,0.9,1.0", "2,2,90,15,0,5,230,0.9,1.0"],
    )
    with pytest.raises(ciflow.ConvergenceError) as raised:
        solved(tmp_path, text)
    assert "dispatch" not in str(raised.value)


def workbook(tmp_path):
    pp.to_excel(ring(), str(tmp_path / "a.xlsx"))
    return openpyxl.load_workbook(tmp_path / "a.xlsx")


@pytest.mark.slow
def test_a_workbook_with_blank_rows_is_the_same_net(tmp_path):
    book = workbook(tmp_path)
    book["bus"].insert_rows(3, 2), book["load"].insert_rows(2)
    book.save(tmp_path / "b.xlsx")
    np.testing.assert_array_equal(*(ciflow.solve(tmp_path / f"{n}.xlsx").voltage for n in "ab"))


def test_text_in_a_numbers_cell_is_refused_by_its_place(tmp_path):
    book = workbook(tmp_path)
    book["bus"].cell(3, [cell.value for cell in book["bus"][1]].index("vn_kv") + 1, "20,5")
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(ciflow.CaseError, match=r"sheet bus, cell .3: vn_kv is '20,5'"):
        ciflow.load(tmp_path / "b.xlsx")


def test_json_that_is_nested_too_deep(tmp_path):
    with pytest.raises(ciflow.CaseError, match="too deep"):
        ciflow.load(saved(tmp_path, '{"a":' + "[" * 200_000 + "]" * 200_000 + "}", "a.json"))


def test_a_line_break_in_a_name_stays_in_its_row(tmp_path):
    net = ring()
    net.bus["name"], net.line["name"], net.bus["min_vm_pu"] = "North\nYard", "North\nYard", 1.1
    pp.to_json(net, str(tmp_path / "a.json"))
    lines = run("solve", tmp_path / "a.json").stdout.splitlines()
    assert any("North Yard" in line for line in lines)
    assert all(("North" in line) == ("Yard" in line) for line in lines)
