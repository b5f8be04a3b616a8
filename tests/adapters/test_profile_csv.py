import pytest

import ciflow
from ciflow.adapters.profiles.csv_file import read_profiles

CLEAN = "time,load_p:5,gen_p:1\nMärz,1234.5,-0.25\nb,7,1e2\n"


def read(tmp_path, content, decimal=None):
    (tmp_path / "p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    (profiles,) = read_profiles(tmp_path / "p.csv", decimal)
    return {name: table.to_dict() for name, table in profiles.items()}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n") + "\x1a",
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\nMärz", "\nh,MW,[MW]\nMärz"),
        "time,load_p:5,gen_p:1\n,kW,MW\nMärz,1234500,-0.25\nb,7000,100\n",
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\nA day, in MW;;\n\ntime; Load P 5 ;GEN_P:1;\n"
        "März;1.234,5;\u22120,25;\n;;;\nb;7;1E+02;\n",
        '"time","load_p:5","gen_p:1"\n"März","1,234.5","-.25"\n"b","7","100"',
    ],
)
def test_files_as_spreadsheets_save_them(tmp_path, content):
    assert read(tmp_path, content) == {
        "load_p": {5: {"März": 1234.5, "b": 7}},
        "gen_p": {1: {"März": -0.25, "b": 100}},
    }


def test_any_column_goes_by_its_table_and_its_name(tmp_path):
    (tmp_path / "p.csv").write_text(
        "t;Trafo.tap_pos:3;switch.closed:0;load.p_mw:1;load_q:1\n;-;;kW;kvar\na;-2;TRUE;1,5;2\nb;1;false;3;4\n"
    )
    (found,) = read_profiles(tmp_path / "p.csv")
    assert found["load_q"].to_dict("list") == {1: [0.002, 0.004]}
    assert {key: frame.to_dict("list") for key, frame in found["profiles"].items()} == {
        ("trafo", "tap_pos"): {3: [-2, 1]},
        ("switch", "closed"): {0: [1, 0]},
        ("load", "p_mw"): {1: [0.0015, 0.003]},
    }


def test_remarks_and_a_row_of_totals_are_left_out_with_a_warning(tmp_path):
    with pytest.warns(ciflow.CaseWarning) as caught:
        found = read(tmp_path, "t,load_p:5,Remarks\na,1,cold\nb,2,\nTotal,3,\n")
    assert found == {"load_p": {5: {"a": 1, "b": 2}}}
    assert len(caught) == 2


def test_an_ambiguous_mark_is_asked_for(tmp_path):
    content = "t;load_p:5\na;1,234\n"
    with pytest.raises(ciflow.CaseError, match=r"line 2: 1,234 .*--decimal"):
        read(tmp_path, content)
    assert [read(tmp_path, content, mark)["load_p"][5]["a"] for mark in ".,"] == [1234, 1.234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("load_p:5\n", "no steps"),
        ("t,load_p:5\na,1\nb,\n", r"line 3 \(step 1\), column load_p:5: the cell is empty"),
        ("t,load_p:5\r\r\na,1\r\r\nb,x\r\r\n", "line 3 "),
        (CLEAN.encode("utf-16")[:-1], "UTF-16 text, but is damaged"),
        ("t,load_p:5\na,NaN\n", "line 2 .*'NaN' is not a number"),
        ("t,load_p:5\na,1,5\n", "line 2: 3 cells"),
        ("laod_p:7,load_p:5\n1,1\n", "column 1, 'laod_p:7', is no quantity"),
        ("load_p:5,load_p:5\n1,1\n", "twice"),
        ("t;load_p:5\na;1,5\nb;2.5\n", "line 3 .*'2.5' is not a number"),
    ],
)
def test_a_bad_file_names_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(ciflow.CaseError, match=message):
        read(tmp_path, content)


def test_a_unit_of_another_quantity_is_refused(tmp_path):
    with pytest.raises(ciflow.CaseError, match="line 2, column load_p:5: the unit 'Mvar'"):
        read(tmp_path, CLEAN.replace("\nMärz", "\nh,Mvar,MW\nMärz"))
