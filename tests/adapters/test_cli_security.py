"""ciflow contingencies: its verdict, its lists of outages, and its page."""

import json
from html.parser import HTMLParser

import pandapower as pp
import pytest

import ciflow
from tests.adapters.psse.files import EVERYTHING, saved
from tests.adapters.test_cli import rows_of, run
from tests.nets import ring


def test_it_leads_with_what_is_new_and_keeps_all_in_its_files(tmp_path):
    report, study = ciflow.check_security("case30"), ciflow.solve_contingencies("case30")
    text = run("contingencies", "case30", "--violations", tmp_path / "v.csv").stdout
    assert text.startswith("Not secure: of 41 outages")
    assert f"The worst of {len(report.violations)} violations" in text
    assert len(rows_of(tmp_path / "v.csv")) == len(study.violations) > len(report.violations)
    found = json.loads(run("contingencies", "case30", "--json").stdout)
    assert (found["violations"], found["new_violations"]) == (
        len(study.violations),
        len(report.violations),
    )
    assert found["worst_new_violations"][0]["value"] == pytest.approx(report.violations.value[0])


@pytest.mark.parametrize(
    "text",
    [
        "outage,element,index\nNorth,branch,3\n,bus,7\nNorth,gen,1\n",
        "\ufeffN-1\r\n Outage ;Element;Index\r\nNorth;Branch;3,0\r\n;;\r\n;bus; 7\r\nNorth;gen;1",
    ],
)
def test_outages_from_a_csv_file(tmp_path, text):
    run(
        "contingencies",
        "case14",
        "--outages",
        saved(tmp_path, text, "a.csv"),
        "-o",
        tmp_path / "o.csv",
    )
    rows = rows_of(tmp_path / "o.csv")
    wanted = ciflow.solve_contingencies("case14", branches=[[3, ("gen", 1)]])
    assert [row["outage"] for row in rows] == ["North", "bus 7"]
    assert float(rows[0]["min_vm_pu"]) == pytest.approx(abs(wanted.voltage).min())


CON = """COM Made up
CONTINGENCY 'A / B'  / a remark
 open line from bus 4 to bus 2 ckt 'BC'
END
CONTINGENCY TWO
 TRIP BRANCH FROM BUS 30 TO BUS 1 TO BUS 4 CIRCUIT U
 DISCONNECT BUS 5
END
CONTINGENCY WINDING
 OPEN THREEWINDING AT BUS 4 TO BUS 1 TO BUS 30 CKT U
 REMOVE UNIT U1 FROM BUS 30
END
END
"""


def test_outages_from_a_con_file(tmp_path):
    grid, listed = saved(tmp_path, EVERYTHING), saved(tmp_path, CON, "a.con")
    rows = json.loads(run("contingencies", grid, "--outages", listed, "--json").stdout)["rows"]
    outages = [
        "2-4-BC",
        [("trafo3w", "1-4-30-U"), ("bus", 5)],
        [("trafo3w_2", "1-4-30-U"), ("gen", "30-U1")],
    ]
    wanted = ciflow.solve_contingencies(grid, branches=outages)
    assert [row["outage"] for row in rows] == ["A / B", "TWO", "WINDING"]
    losses = (wanted.s_from_mva + wanted.s_to_mva).real.sum(axis=1)
    assert [row["losses_mw"] for row in rows] == pytest.approx(losses)


def test_the_page_stands_alone_and_keeps_names_as_text(tmp_path):
    net, name = ring(load_mw=60), '<img src="x">&amp;'
    net.line["name"], net.line["max_loading_percent"] = name, 70.0
    pp.to_json(net, str(tmp_path / "a.json"))
    run("contingencies", tmp_path / "a.json", "--report", tmp_path / "a.html")
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "a.html").read_text(encoding="utf-8"))
    assert not any({"src", "href"} & attributes.keys() for _, attributes in tags)
    assert {"svg", "table", "script"} <= {tag for tag, _ in tags}
    assert f"line 1 {name}" in texts
