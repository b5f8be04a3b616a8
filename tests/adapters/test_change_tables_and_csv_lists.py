"""MATPOWER's change tables, and lists of outages in CSV files."""

import numpy as np
import pytest
from pypower.api import case30

import ciflow
from ciflow.adapters.lists.contab import read_contab
from ciflow.adapters.lists.csv_list import read_csv_list

BUS, BRANCH = case30()["bus"], case30()["branch"]
IN_AREA = BUS[:, 6] == 2
TOUCHES_AREA = IN_AREA[BRANCH[:, :2].astype(int) - 1].any(axis=1)
AREA_LOAD = BUS[IN_AREA, 2:4]


def contab(tmp_path, *rows):
    path = tmp_path / "contab.m"
    lines = ["function chgtab = contab", "define_constants;", "chgtab = [", *rows, "];"]
    path.write_text("\n".join(lines))
    return read_contab(path, ciflow.load(case30()))


@pytest.mark.parametrize(
    ("rows", "table", "cells", "values"),
    [
        (["CT_TBRCH 3 BR_STATUS CT_REP 0"], "branch", np.s_[2, 10], 0),
        (["CT_TGEN 2 GEN_STATUS CT_REP 0"], "gen", np.s_[1, 7], 0),
        (["CT_TAREAGEN 3 GEN_STATUS CT_REL 0"], "gen", np.s_[2:4, 7], 0),
        (["CT_TBRCH 11 TAP CT_REP 1.05", "CT_TBRCH 11 TAP CT_ADD -0.1"], "branch", (10, 8), 0.95),
        (["CT_TBRCH 11 TAP CT_REL 1.05"], "branch", (10, 8), 0),
        (["CT_TAREABRCH 2 SHIFT CT_ADD 1"], "branch", (TOUCHES_AREA, 9), 1),
        (["CT_TBUS 0 QD CT_REL 0.5"], "bus", np.s_[:, 3], BUS[:, 3] / 2),
        (["CT_TBUS 5 BS CT_ADD 4"], "bus", (4, 5), BUS[4, 5] + 4),
        (["CT_TAREABUS 2 GS CT_REP 1"], "bus", (IN_AREA, 4), 1),
        (["CT_TLOAD 8 CT_LOAD_ALL_PQ CT_REP 15"], "bus", np.s_[7, 2:4], 15),
        (["CT_TLOAD 0 -CT_LOAD_FIX_P CT_REL 1.1"], "bus", np.s_[:, 2], BUS[:, 2] * 1.1),
        (
            ["CT_TAREALOAD 2 CT_LOAD_ALL_PQ CT_ADD 10"],
            "bus",
            np.s_[IN_AREA, 2:4],
            AREA_LOAD * (1 + 10 / AREA_LOAD[:, 0].sum()),
        ),
    ],
)
def test_a_change_table_equals_the_case_changed_by_hand(tmp_path, rows, table, cells, values):
    ((name, place, members),) = contab(tmp_path, *(f"7 0 {row};" for row in rows))
    assert (name, place) == ("7", f"{tmp_path / 'contab.m'}, line 4")
    by_hand = case30()
    by_hand[table][cells] = values
    found = ciflow.solve(case30(), outage=members).voltage
    np.testing.assert_allclose(found, ciflow.solve(by_hand).voltage, rtol=0, atol=1e-7)


def test_a_change_table_names_what_it_cannot_follow_and_warns_of_costs(tmp_path):
    rows = "1 0 3 99 11 1 0;", "% a remark", "2 0 3 1 11 1 0;", "3 0 9 1 5 2 2;", "2 0 3 1 4 2 2;"
    with pytest.warns(ciflow.CaseWarning, match=r"gencost \(first in line 7\)"):
        found = contab(tmp_path, *rows)
    assert [(place[-6:], members) for _, place, members in found] == [
        ("line 4", "the case's branch has no row 99, counted from 1"),
        ("line 6", "ciflow cannot change BR_X in an outage (line 8)"),
        ("line 7", []),
    ]


def csv_list(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "list.csv").write_text(text, encoding)
    return [(name, members) for name, _, members in read_csv_list(path)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "outage,element,index\nSüd #1,line,3\nSüd\xa0#1,trafo,1234\n",
        "Störfall\tElement\tIndex\nSüd #1\tLine\t3.0\n\n# remark\nSüd #1\ttrafo\t1,234\n",
        "sep=;\nBy element\n;Fall;element;index;\n;Süd #1;line;3,0\n;Süd #1;trafo;1 234",
        'index, element, Contingency\n3, line, "Süd #1"\n1234, trafo, "Süd #1"\n',
    ],
)
def test_an_outage_csv_is_read_however_it_was_saved(tmp_path, text, encoding):
    assert csv_list(tmp_path, text, encoding) == [("Süd #1", [("line", 3), ("trafo", 1234)])]


def test_a_column_of_remarks_is_warned_of_and_joins_no_outages(tmp_path):
    with pytest.warns(ciflow.CaseWarning, match="column 3, 'note', is not read"):
        found = csv_list(tmp_path, "element,index,note\nline,1,old\nline,2,old\n")
    assert found == [(None, [("line", 1)]), (None, [("line", 2)])]


def test_a_bad_row_of_an_outage_csv_spoils_only_its_own_outage(tmp_path):
    text = "outage;element;index\nA;line;1\nA;line;\nB;line;2.000\nTotal;line;1-2-1\n"
    assert csv_list(tmp_path, text) == [
        ("A", "the element or its index is missing in line 3"),
        ("B", "the index 2.000 in line 4 may be 2 or 2000; write it without a mark"),
        ("Total", [("line", "1-2-1")]),
    ]
