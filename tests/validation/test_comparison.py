import csv
import re
import subprocess
import sys

import numpy as np
import pytest
from pypower.case9 import case9
from typer.testing import CliRunner

import ciflow
from ciflow.adapters.api.sources import open_source
from ciflow.adapters.cli.app import app
from ciflow.adapters.cli.common import BAD_INPUT
from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.write import write_case
from ciflow.grid.elements import PV
from ciflow.methods.table import ALGORITHMS
from ciflow.validation.comparison import experiments, variants
from ciflow.validation.comparison.trials import PHASES


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_a_row_says_what_solve_finds():
    table = ciflow.compare("case14", algorithms=list(ALGORITHMS), repeats=1)
    assert list(table.index) == list(ALGORITHMS)
    assert list(table["solution"]) == ["operating"] * 7 + ["linear"]
    for name, row in table.iterrows():
        result = ciflow.solve("case14", algorithm=name)
        assert (row["iterations"], row["started_from"]) == (result.iterations, result.start)
        np.testing.assert_array_equal(row["mismatch_history"], result.mismatch_history)
        assert row[list(PHASES)].sum() == pytest.approx(row["total_ms"])


def test_starts_lead_to_different_solutions():
    table = ciflow.compare("case2848rte", algorithms=["ci_nr"], starts=["flat", "estimate"])
    flat, estimate = table.loc["ci_nr", "flat"], table.loc["ci_nr", "estimate"]
    assert (flat["solution"], estimate["solution"]) == ("low-voltage", "operating")
    assert estimate["distance_pu"] < 1e-6 < 0.5 < flat["distance_pu"]


def test_a_failure_and_a_refusal_are_rows():
    case = case9()
    case["branch"][1, c.BR_X] = 0
    table = ciflow.compare(case, algorithms=["ci_nr", "fd_xb"], max_iterations=1)
    assert not table["converged"].any()
    assert list(table["solution"]) == ["none", "none"]
    assert len(table.loc["ci_nr", "mismatch_history"]) == 2
    assert "no reactance" in table.loc["fd_xb", "note"]


@pytest.mark.parametrize(
    "options",
    [{"algorithms": []}, {"algorithms": ["nr"]}, {"starts": ["warm"]}, {"repeats": 0}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=r"algorithm|start|repeats"):
        ciflow.compare("case9", **options)


def test_the_csv_keeps_text_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_case("=1+1.m", case9())
    assert run("compare", "=1+1.m", "case14", "-a", "ci_nr", "-o", "out.csv").exit_code == 0
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["case"] for row in rows] == ["'=1+1.m", "case14"]
    history = [float(cell) for cell in rows[1]["mismatch_history"].split()]
    assert history == ciflow.solve("case14").mismatch_history.tolist()


def test_the_report_stands_alone_and_escapes_names(tmp_path):
    case = case9()
    case["branch"][1, c.BR_X] = 0
    path, report, plot = tmp_path / "<b>$x^$.m", tmp_path / "report.html", tmp_path / "plot.png"
    write_case(path, case | {"bus_name": ["<script>"] * 9})
    assert run("compare", path, "-o", report, "--plot", plot).exit_code == 0
    page = report.read_text("utf-8")
    assert "&lt;b&gt;" in page
    assert "&lt;script&gt;" in page
    assert not re.search("<script|<b>|href=|url\\(", page)
    assert re.findall('src="([^,]*)', page) == ["data:image/png;base64"] * 2
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "case9", "-o", "out.txt"], ".csv or .html"),
        (["compare", "case9", "case14", "--plot", "out.png"], "one case"),
        (["compare", "case9", "--start", "warm"], "unknown start"),
        (["compare", "missing.m"], "cannot read"),
        (["experiments", "example_simple"], "take cases, not nets"),
    ],
)
def test_bad_input_gets_a_message(arguments, message):
    ended = run(*arguments)
    assert ended.exit_code == BAD_INPUT
    assert message in ended.output


def test_the_experiments_print_their_tables():
    ended = run("experiments", "case30", "--repeats", "1")
    assert ended.exit_code == 0
    for title in ("table 1", "table 2", "table 3", "table 4", "nears its limit", "R/X grows"):
        assert title in ended.output
    assert "no limit found" not in ended.output


def test_ci_nr_retraces_polar_newton():
    rows = experiments.mismatches({"case118": ciflow.load("case118")}).rows
    assert max(float(row[-1]) for row in rows if row[-1]) < 1e-11


def test_more_pv_buses_leave_the_solution_as_it_is():
    case = open_source("case300")
    network = variants.with_pv_share(case, 0.4)
    assert np.count_nonzero(network.equations.kind == PV) == 120
    np.testing.assert_allclose(ciflow.solve(network).voltage, ciflow.solve(case).voltage, atol=1e-7)
    assert variants.with_pv_share(case, 0.1) is None


def test_the_loading_is_that_of_the_pv_curve():
    network = ciflow.load("case14")
    limit = ciflow.trace_pv_curve(network).max_scale
    ciflow.solve(variants.with_loading(network, 0.9999 * limit))
    with pytest.raises(ciflow.ConvergenceError):
        ciflow.solve(variants.with_loading(network, 1.0001 * limit))


def test_the_commands_load_nothing_heavy_before_they_run():
    heavy = {"pandas", "pandapower", "matplotlib", "scipy.sparse"}
    code = f"import sys, ciflow.adapters.cli.app; sys.exit(list({heavy} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)
