import csv
import json
import tracemalloc

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.control.basic_controller import Controller
from pandapower.timeseries import DFData
from typer.testing import CliRunner

import ciflow
from ciflow.adapters.cli import study_report
from ciflow.adapters.cli.app import app
from ciflow.adapters.matpower.write import write_case
from ciflow.adapters.profiles import csv_file
from tests.grids import case, pypower_solution, scaled
from tests.nets import ring


def run(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_summary():
    text = run("solve", "case30").stdout
    for part in (
        "30 buses",
        "3 iterations",
        " ms",
        "2.4438 MW",
        "0.9606 pu at bus 8",
        "bus 6 to bus 8",
        "108.8%",
    ):
        assert part in text


def test_help_and_version():
    assert run("--version").stdout == f"ciflow {ciflow.__version__}\n"
    assert "3 no solution" in " ".join(run("--help").stdout.split())


def test_exit_codes_tell_bad_input_from_no_solution(tmp_path):
    write_case(tmp_path / "heavy.m", scaled(case("case9"), 4))
    assert "solves up to" in run("solve", tmp_path / "heavy.m", code=3).stderr
    answer = json.loads(run("solve", tmp_path / "heavy.m", "--json", code=3).stdout)
    assert answer["diagnosis"]["cause"] == "overload"
    for arguments in (
        ["none.m"],
        ["case9", "-a", "x"],
        ["case9", "-o", tmp_path / "x.txt"],
        ["case9", "-o", tmp_path / "no/x.m"],
        ["example_simple", "-o", tmp_path / "x.m"],
        ["case9", "--plot", tmp_path / "x.doc"],
    ):
        assert run("solve", *arguments, code=2).stderr.startswith("error: ")
    assert [path.name for path in tmp_path.iterdir()] == ["heavy.m"]


def test_an_input_is_never_overwritten(tmp_path):
    write_case(tmp_path / "grid.m", case("case9"))
    (tmp_path / "day.csv").write_text("load_p:5\n90\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    run("solve", tmp_path / "grid.m", "-o", tmp_path / "grid.m", code=2)
    run("series", "case9", tmp_path / "day.csv", "-o", tmp_path / "day.csv", code=2)
    run(
        "contingencies",
        "case9",
        "-o",
        tmp_path / "x.csv",
        "--violations",
        tmp_path / "x.csv",
        code=2,
    )
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["out.m", "out.MAT"])
def test_a_solved_case_is_written(tmp_path, name):
    run("solve", "case14", "-o", tmp_path / name)
    written, wanted = ciflow.read_case(tmp_path / name), pypower_solution(case("case14"))
    for table in ("bus", "gen", "branch", "gencost"):
        np.testing.assert_allclose(written[table], wanted[table], atol=1e-5)


def test_json_and_csv_keep_names_as_text(tmp_path):
    names = ["=1+1", "-2", "@x", 'a,"b"', "[red]Łódź", "$x^{", "7", "8", "9"]
    data = case("case9") | {"bus_name": names}
    data["bus"][2, 1] = 4
    write_case(tmp_path / "named.m", data)
    run("solve", tmp_path / "named.m", "-o", tmp_path / "out.csv")
    assert [row["name"] for row in rows_of(tmp_path / "out_bus.csv")] == [
        "'=1+1",
        "'-2",
        "'@x",
        *names[3:],
    ]
    assert len(rows_of(tmp_path / "out_branch.csv")) == 9
    printed = json.loads(
        run("solve", tmp_path / "named.m", "--json", "-o", tmp_path / "out.json").stdout
    )
    assert printed["bus"] == json.loads((tmp_path / "out.json").read_text(encoding="utf-8"))["bus"]
    assert (printed["bus"][2]["name"], printed["bus"][2]["vm_pu"]) == ("@x", None)
    assert "[red]Łódź" in run("solve", tmp_path / "named.m").stdout
    run("pv-curve", tmp_path / "named.m", "--plot", tmp_path / "curve.png")


@pytest.mark.slow
@pytest.mark.parametrize("source", ["case14", "example_multivoltage"])
def test_plots_are_drawn(tmp_path, source):
    run("solve", source, "--plot", tmp_path / "a.png")
    run("pv-curve", source, "--past-nose", "--plot", tmp_path / "b.svg")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "nose at" in (tmp_path / "b.svg").read_text(encoding="utf-8")


def test_pv_curve():
    assert "up to 4.06025 times" in run("pv-curve", "case14").stdout
    assert json.loads(run("pv-curve", "case14", "--json").stdout)["weakest_buses"][0] == 5


def test_contingencies(tmp_path):
    text = run(
        "contingencies", "case30", "-o", tmp_path / "a.csv", "--violations", tmp_path / "v.csv"
    ).stdout
    assert "38 solved, 3 split" in text
    assert rows_of(tmp_path / "a.csv")[33]["load_lost_mw"].startswith("3.5")
    assert len(rows_of(tmp_path / "v.csv")) == len(ciflow.solve_contingencies("case30").violations)
    listed = "contingencies", "example_simple", "--branch", "trafo:0", "--gen", "0", "--json"
    answer = json.loads(run(*listed, "--no-new-slack").stdout)
    assert [row["status"] for row in answer["rows"]] == ["split", "solved"]
    assert "New slack    after trafo 0" in json.loads(run(*listed).stdout)["verdict"]


def test_series(tmp_path):
    (tmp_path / "day.csv").write_text("time,load_p:5,gen_p:1\n=A1,90,163\nnoon,9000,100\n")
    assert (
        "Not solved: noon"
        in run("series", "case9", tmp_path / "day.csv", "-o", tmp_path / "out.csv").stdout
    )
    first, second = rows_of(tmp_path / "out.csv")
    assert float(first["losses_mw"]) == pytest.approx(ciflow.solve("case9").losses_mw)
    assert (first["step"], second["min_vm_pu"]) == ("'=A1", "")


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_a_longer_series_takes_no_more_memory(tmp_path, monkeypatch, flags):
    monkeypatch.setattr(csv_file, "_CELLS_AT_A_TIME", 500)
    monkeypatch.setattr(study_report, "_JSON_IN_MEMORY", 1000)
    monkeypatch.setattr(study_report, "_print_json", lambda *_: None)  # The runner would keep it.
    peaks = []
    for steps in (500, 1000, 5000):
        (tmp_path / "p.csv").write_text("load_p:5\n" + "90\n330\n" * (steps // 2))
        tracemalloc.start()
        run("series", "case9", tmp_path / "p.csv", "--violations", tmp_path / "v.csv", *flags)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]
    assert {int(row["row"]) for row in rows_of(tmp_path / "v.csv")} == set(range(1, 5000, 2))


def test_a_profile_read_in_parts_gives_one_report(tmp_path, monkeypatch):
    (tmp_path / "p.csv").write_text("load_p:5\n" + "".join(f"{3 * k}\n" for k in range(200)))
    whole = json.loads(run("series", "case9", tmp_path / "p.csv", "--json").stdout)
    monkeypatch.setattr(csv_file, "_CELLS_AT_A_TIME", 1)
    parts = json.loads(run("series", "case9", tmp_path / "p.csv", "--json").stdout)
    assert parts["violations"] == whole["violations"] > 10
    for name in ("rows", "worst_violations"):
        assert parts[name] == [pytest.approx(row, abs=1e-4) for row in whole[name]]


def net_with_profiles(kind):
    net, factors = ring(), np.array([0.5, 1.0, 1e3, 2.0])
    if kind == "simbench":
        net.load["profile"] = ["H", None, "H", "H"]
        times = [f"01.01.2016 0{hour}:00" for hour in range(4)]
        net["profiles"] = {
            "load": pd.DataFrame({"time": times, "H_pload": factors, "H_qload": 1.0})
        }
    else:
        net.load.loc[[0, 2, 3], "p_mw"] = np.nan
        source = DFData(pd.DataFrame({"H": factors}))
        ConstControl(net, "load", "p_mw", [0, 2, 3], "H", source, scale_factor=10.0)
        Controller(net)
    return net, pd.DataFrame(dict.fromkeys([0, 2, 3], 10 * factors))


@pytest.mark.parametrize("kind", ["simbench", "controllers"])
def test_a_net_follows_its_own_profiles(tmp_path, kind):
    net, load_p = net_with_profiles(kind)
    pp.to_json(net, str(tmp_path / "net.json"))
    done = run("series", tmp_path / "net.json", "--json", "--plot", tmp_path / "day.svg")
    rows, wanted = json.loads(done.stdout)["rows"], ciflow.solve_series(ring(), load_p=load_p)
    assert [row["status"] for row in rows] == ["solved", "solved", "no solution", "solved"]
    lowest = np.array([row["min_vm_pu"] for row in rows], float)
    np.testing.assert_allclose(lowest, np.abs(wanted.voltage).min(axis=1))
    assert ("only run_timeseries runs controller 1" in done.stderr) == (kind == "controllers")
    assert "not solved" in (tmp_path / "day.svg").read_text(encoding="utf-8")


def test_profiles_that_a_net_lacks_are_named(tmp_path):
    net = net_with_profiles("simbench")[0]
    net.load.loc[2, "profile"] = "G"
    for source, text in ((net, "load 2 has the profile G_pload"), (ring(), "name a CSV file")):
        pp.to_json(source, str(tmp_path / "net.json"))
        assert text in run("series", tmp_path / "net.json", code=2).stderr


def test_hosting_capacities_as_text_csv_json_and_bars(tmp_path):
    table, picture, steps = tmp_path / "mw.csv", tmp_path / "mw.svg", tmp_path / "steps.csv"
    steps.write_text("hour,load_p:7\nnight,60\nnoon,120\n")
    options = "--kind", "load", "--branch", 2, "--gen", 2, "--power-factor", 0.95
    text = run("hosting-capacity", "case9", steps, *options, "-o", table, "--plot", picture).stdout
    load_p = pd.DataFrame({7: [60, 120]}, ["night", "noon"])
    wanted = ciflow.hosting_capacity("case9", None, "load", 0.95, [2, ("gen", 2)], load_p=load_p)
    assert [float(row["mw"]) for row in rows_of(table)] == pytest.approx(wanted["mw"].tolist())
    assert f"{wanted['mw'].min():.5g}" in text
    assert ", without gen 2, at step noon" in text
    assert "the weakest first" in picture.read_text(encoding="utf-8")
    found = json.loads(run("hosting-capacity", "case9", "--bus", 1, "--bus", 5, "--json").stdout)
    assert [(row["bus"], row["mw"] is None) for row in found["buses"]] == [(1, True), (5, False)]


def test_capacities_are_drawn_on_a_nets_or_a_scripts_coordinates(tmp_path):
    (tmp_path / "XY.csv").write_text("// bus, x, y\nSourceBus, 0, 0\n7\t3.5 1\n")
    script = tmp_path / "a.dss"
    script.write_text(
        "new circuit.c basekv=12.47\nnew line.a bus1=sourcebus bus2=7\nbuscoords xy.csv\n"
    )
    for source, bus in ((script, "7"), ("create_cigre_network_mv", 5)):
        curve = "--volt-var", "1.02:0,1.08:-0.44", "--volt-watt", "1.1:1,1.2:0"
        run("hosting-capacity", source, "--bus", bus, *curve, "--plot", tmp_path / "map.svg")
        assert "the weakest first" not in (tmp_path / "map.svg").read_text(encoding="utf-8")


def test_a_nomogram_as_text_csv_and_picture(tmp_path):
    axes = "--x", "load_p:5", "--x", "load_q:5=0.3", "--y", "gen_p:1"
    files = "-o", tmp_path / "n.csv", "--plot", tmp_path / "n.svg"
    text = run("nomogram", "case9", *axes, "--branch", 4, *files).stdout
    x = {"load_p": {5: 1}, "load_q": {5: 0.3}}
    points = ciflow.trace_nomogram("case9", x, {"gen_p": {1: 1}}, [4]).points
    assert [float(row["x"]) for row in rows_of(files[1])] == pytest.approx(points["x"].tolist())
    assert "undervoltage of bus 5" in text
    assert "undervoltage of bus 5" in files[3].read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("hosting-capacity", "--volt-var", "1.02"), "'1.02' is no curve"),
        (("hosting-capacity", "-o", "mw.txt"), "written as .csv"),
        (("hosting-capacity", "--bus", "x"), "there is no bus 'x'"),
        (("nomogram", "--x", "5", "--y", "gen_p:1"), "'5' is no direction"),
    ],
)
def test_a_bad_question_of_a_margin_is_refused(arguments, message):
    assert message in run(arguments[0], "case9", *arguments[1:], code=2).stderr
