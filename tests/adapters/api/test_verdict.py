"""A verdict is never wrong, and says what it rests on."""

import copy
import re
import shutil
import subprocess

import numpy as np
import pandapower as pp
import pandapower.networks as built_in
import pytest
from typer.testing import CliRunner

import ciflow
from ciflow.adapters.cli.app import app
from ciflow.adapters.matpower.write import write_case
from ciflow.solving import continuing
from tests.grids import case, make_case, pypower_solution, scaled


def behind_a_transformer():
    """The slack feeds a ring of three buses, which has a unit, and a spur with a load."""
    lines = [(1, 2), (2, 3), (3, 4), (4, 2), (4, 5)]
    return make_case(
        [0, 0.2, 0.3, 0.4, 0.1], [(1, 0, 1.0), (3, 0.6, 1.0)], [(*ends, 0, 0.05) for ends in lines]
    )


@pytest.mark.parametrize("outages", [[0], [0, 1, 2, 3, 4]], ids=["alone", "in the lanes"])
def test_the_main_part_carries_on_under_a_new_slack(outages):
    report = ciflow.check_security(behind_a_transformer(), outages)
    row = report.by_outage.loc["branch 0"]
    assert (row["status"], row["load_lost_mw"], row["new_slack"]) == ("solved", 0, "gen 1")
    assert row["generation_lost_mw"] == pytest.approx(40)
    assert "New slack    after branch 0" in str(report)


def test_a_small_part_gets_no_slack_unless_asked():
    data = behind_a_transformer()
    small = [[1, 2]]
    assert ciflow.check_security(data, small).by_outage["load_lost_mw"].iloc[0] == pytest.approx(30)
    assert ciflow.check_security(data, small, new_slack=True).by_outage["load_lost_mw"].iloc[0] == 0


def test_a_blackout_is_never_secure_and_ranks_first():
    report = ciflow.check_security(behind_a_transformer(), [4, 1, 0], new_slack=False)
    assert not report.secure
    assert report.by_outage.index[0] == "branch 0"
    assert report.by_outage["generation_lost_mw"].iloc[0] == pytest.approx(100)
    assert str(report).splitlines()[0] == (
        "Not secure: of 3 outages, 1 leaves most of the load without supply; "
        "1 cuts off load, at most 10 MW."
    )


@pytest.mark.parametrize(("most", "secure"), [(None, True), (10.5, True), (9.5, False), (0, False)])
def test_other_lost_load_is_a_violation_only_past_its_limit(most, secure):
    report = ciflow.check_security(behind_a_transformer(), [1, 4], max_load_lost_mw=most)
    assert report.secure is secure
    found = report.violations[["label", "kind", "value", "limit"]].to_numpy().tolist()
    assert found == ([] if secure else [["branch 4", "load lost", pytest.approx(10), most]])


def test_lost_generation_counts_a_nets_units_and_sgens_at_the_worst_step():
    net = built_in.case9()
    pp.create_sgen(net, net.gen.bus[0], p_mw=7.0)
    feeder = net.line.index[
        (net.line.from_bus == net.gen.bus[0]) | (net.line.to_bus == net.gen.bus[0])
    ]
    outages = {"cut": list(feeder), "unit": ("gen", 1), "sgen": ("sgen", 0)}
    report = ciflow.check_security(net, outages, gen_p=[[100.0, 80], [120, 60]])
    lost = report.by_outage["generation_lost_mw"]
    assert lost[list(outages)].tolist() == pytest.approx([127, 80, 7])


def test_without_ratings_the_verdict_is_of_the_voltages_alone():
    data = case("case30")
    data["branch"][:, 5:8], data["bus"][:, 11:13] = 0, (1.1, 0.8)
    text = str(ciflow.check_security(data))
    assert text.startswith("Secure in voltage only")
    assert "41 of 41 branches not judged (no rating)" in text


def test_an_intact_grid_without_a_solution_is_not_secure_and_the_verdict_has_the_warning():
    with pytest.warns(ciflow.CaseWarning, match="intact grid has no solution"):
        report = ciflow.check_security(scaled(case("case9"), 9), [], release_q_limits=True)
    assert not report.secure
    assert "Warning      the intact grid has no solution" in str(report)
    assert "Q limits with release" in str(report)


@pytest.mark.parametrize("workers", [1, 2])
def test_interfaces_and_changes_of_voltage_are_those_of_pypower(workers):
    data, outages = case("case30"), [0, 1, 4, 9, 35, 39]
    data["branch"][:, 5:8], data["bus"][:, 11:13] = 0, (1.5, 0.5)
    interfaces = {"east": ([0, ("branch", 1)], 24.0), "back": ([("branch", 5, "to"), 4], 1.0)}
    report = ciflow.check_security(
        data, outages, interfaces=interfaces, max_voltage_change_pu=0.02, workers=workers
    )

    def figures(solved):
        branch = solved["branch"]
        flows = {"east": branch[0, 13] + branch[1, 13], "back": branch[5, 15] + branch[4, 13]}
        return flows, solved["bus"][:, 7]

    (flows_before, vm_before), wanted = figures(pypower_solution(data)), {}
    for k in outages:
        without = copy.deepcopy(data)
        without["branch"][k, 10] = 0
        flows, vm = figures(pypower_solution(without))
        for name, (_, limit) in interfaces.items():
            margin = limit / 100
            high, low = flows_before[name] + margin, flows_before[name] - margin
            high, low = (
                (high if high > limit + margin else limit),
                (low if low < -limit - margin else -limit),
            )
            if not low <= flows[name] <= high:
                wanted[f"branch {k}", "interface flow", name] = flows[name]
        for bus in np.flatnonzero(abs(vm - vm_before) > 0.02):
            wanted[f"branch {k}", "voltage change", bus + 1] = (vm - vm_before)[bus]
    found = report.violations.set_index(["label", "kind", "index"])["value"].to_dict()
    assert {kind for _, kind, _ in wanted} == {"interface flow", "voltage change"}
    assert found == pytest.approx(wanted, abs=1e-5)
    assert report.by_element["excess_percent"].iloc[0] == report.violations["excess_percent"].max()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"interfaces": {"x": ([99], 1)}}, "interface 'x': there is no branch 99"),
        ({"interfaces": {"x": [1, 2]}}, "a list of branches, and its limit"),
        ({"interfaces": {"x": ([("branch", 1, "hv")], 5)}}, "an end is"),
        ({"max_voltage_change_pu": -1}, "max_voltage_change_pu must be"),
        ({"max_load_lost_mw": float("nan")}, "max_load_lost_mw must be"),
    ],
)
def test_bad_criteria_are_named(keywords, cause):
    with pytest.raises(ciflow.CaseError, match=cause):
        ciflow.check_security("case9", **keywords)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    write_case(folder / "case.m", scaled(case("case9"), 1.7))
    arguments = ["contingencies", str(folder / "case.m"), "--report", str(folder / "page.html")]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    return folder / "page.html"


def test_the_page_says_what_the_verdict_rests_on_and_how_far_a_row_got(page):
    text = page.read_text(encoding="utf-8")
    assert "<dt>Options</dt><dd>no Q limits" in text
    assert re.search(r"<td>no solution</td><td [^>]*>\d+%</td>", text)
    assert ">limit</text>" in text


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs the browser chromium")
def test_a_click_in_a_browser_sorts_a_table(page):
    click = """<script>
    const table = document.querySelectorAll("table")[1];
    const head = [...table.tHead.rows[0].cells].find(cell => cell.textContent == "After");
    const rows = table.tBodies[0].rows;
    const column = () => [...rows].map(row => row.cells[head.cellIndex].textContent);
    document.title = [0, 1].map(() => (head.click(), column().join(","))).join("|");
    </script></body>"""
    clicked = page.with_name("clicked.html")
    clicked.write_text(page.read_text(encoding="utf-8").replace("</body>", click), encoding="utf-8")
    flags = "--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"
    command = ["chromium", *flags, f"--user-data-dir={page.parent / 'browser'}", clicked.as_uri()]
    shown = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout.decode()
    rising, falling = (
        [float(cell.rstrip("% pu")) for cell in half.split(",")]
        for half in re.search("<title>(.*)</title>", shown)[1].split("|")
    )
    assert len(set(rising)) > 3
    assert rising == sorted(rising) == falling[::-1]


def test_a_contingency_that_cannot_be_followed_is_named_and_the_rest_is_not_secure(tmp_path):
    listed = tmp_path / "list.con"
    listed.write_text(
        "CONTINGENCY 'A <b>'\nBLOCK TWOTERMDC 1\nEND\n"
        "CONTINGENCY B\nDECREASE BUS 5 LOAD BY 1 MW\nEND\nEND\n"
    )
    with pytest.warns(ciflow.CaseWarning, match="skipped: A <b>"):
        report = ciflow.check_security("case9", listed)
    assert (report.secure, report.by_outage.index.tolist()) == (False, ["B"])
    assert "list.con, line" in report.skipped[0]
    page = tmp_path / "page.html"
    arguments = ["contingencies", "case9", "--outages", str(listed), "--report", str(page)]
    printed = CliRunner().invoke(app, arguments).stdout
    assert printed.startswith(f"{report}\n")
    assert printed.startswith("Not secure: of 2 outages, 1 was skipped.")
    assert "<dt>Skipped</dt><dd>A &lt;b&gt;" in page.read_text(encoding="utf-8")
    with pytest.warns(ciflow.CaseWarning, match="skipped: A <b>"):
        assert ciflow.solve_contingencies("case9", outages=str(listed)).labels == ["B"]


def test_a_mon_file_decides_what_is_judged(tmp_path):
    data, monitored = scaled(case("case9"), 1.5), tmp_path / "list.mon"
    monitored.write_text("MONITOR BRANCHES\n5 6\nEND\nMONITOR VOLTAGE RANGE BUS 7 0.97\nEND\n")
    report, rows = ciflow.check_security(data, monitored=monitored), ciflow.check_security(data)
    assert report.by_element.index.sort_values().tolist() == [("branch", 2), ("bus", 7)]
    worst, key = report.by_element["worst_value"], ("branch", 2)
    assert worst[key] == rows.by_element["worst_value"][key]
    assert report.by_element["limit"]["bus", 7] == 0.97
    assert "8 of 9 branches not judged" in str(report)


def test_an_outage_on_which_the_search_gave_up_is_not_said_to_have_no_solution(monkeypatch):
    monkeypatch.setattr(continuing, "_MOST_STEPS", 1)
    report = ciflow.check_security("case9", [ciflow.Change("load", 5, p_mw=5e3)], q_limits=True)
    assert str(report).startswith("Not secure: of 1 outage, 1 is undecided.")
