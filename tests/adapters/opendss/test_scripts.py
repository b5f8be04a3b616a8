"""Scripts as users write and save them, and the command line."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from dss import DSS

import ciflow
from ciflow.adapters.opendss import vetting
from ciflow.adapters.opendss.reading import read_feeder
from ciflow.adapters.profiles import csv_file
from ciflow.adapters.results import feeder_result
from tests.adapters.test_cli import run
from tests.feeders import SMALL, saved

HEAD, _, LOADS = SMALL.partition("New Load.Mill")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return ciflow.solve(saved(tmp_path_factory.mktemp("clean"), SMALL)).voltage


@pytest.mark.parametrize(
    "content",
    [
        SMALL.replace("\n", "\r\n").encode("utf-8-sig"),
        SMALL.encode("utf-16"),
        ("! Straße\n" + SMALL + "\x1a").encode("cp1252"),
        SMALL.upper().replace(" ", "\t").encode(),
        SMALL.replace(" kw=", " // kw=1\n~kw = ").replace("Calcvoltagebases", "calcv ! x").encode(),
        SMALL.replace("Set volt", "/* doscmd x\nnew load.x */\nSet volt").encode(),
        SMALL.replace("Clear", "var @kw=1500").replace("kw=1500 ", "kw=@kw ").encode(),
        SMALL.replace("New Line.far", 'New object="Line.far"').encode(),
        (SMALL.replace("kw=600", "kw=1") + "Load.671.kw=600\npf=0.95").encode(),
        SMALL.partition("Set volt")[0].encode(),
        SMALL.replace("pf=0.95", "pf=0.95\0").encode(),
        SMALL.replace("Clear", 'var @a=750\nvar @kw="@a 2 *"')
        .replace("kw=1500 ", "kw=@kw ")
        .encode(),
        (SMALL.replace("kw=1500", "kw=1") + r"batchedit load.^\D+$ kw=1500").encode(),
        SMALL.replace(".reg", ".r.1").replace("=reg ", "=r.1 ").encode(),
    ],
    ids=range(14),
)
def test_a_script_as_it_is_saved(tmp_path, clean, content):
    (tmp_path / "A B.DSS").write_bytes(content)
    np.testing.assert_allclose(ciflow.solve(tmp_path / "A B.DSS").voltage, clean, atol=1e-9)


def test_reading_leaves_everything_alone(tmp_path, monkeypatch, clean):
    (tmp_path / "Sub Dir").mkdir()
    saved(tmp_path / "Sub Dir", "New Load.Mill" + LOADS, "Loads.dss")
    (tmp_path / "Sub Dir" / "day.csv").write_bytes("0.5\r\n1.0\r\n".encode("utf-16"))
    saved(tmp_path, HEAD + 'Redirect "sub dir\\LOADS.DSS"\n')
    reports = """compile (master.dss)
new loadshape.day npts=2 interval=1 mult=(file="Sub Dir\\Day.csv") action=dblsave
batchedit load..* daily=day
regcontrol.reg.debugtrace=yes
new energymeter.m line.main
~ action=save
new monitor.m line.main
set demandinterval=true casename=out showexport=yes editor=nothing recorder=yes
solve
show voltages
export voltages v.csv
save circuit dir=saved
plot profile
fileedit master.dss"""
    path = saved(tmp_path, reports, "run.dss")
    monkeypatch.chdir(tmp_path / "Sub Dir")
    DSS.Text.Command = "new circuit.users"
    switches = DSS.AllowChangeDir, DSS.AllowEditor, DSS.DataPath
    files = sorted(tmp_path.rglob("*"))
    np.testing.assert_allclose(ciflow.solve_series(path).voltage[1], clean, atol=0.02)
    np.testing.assert_allclose(ciflow.solve(path).voltage, clean, atol=1e-9)
    assert (sorted(tmp_path.rglob("*")), os.getcwd()) == (files, str(tmp_path / "Sub Dir"))
    assert switches == (DSS.AllowChangeDir, DSS.AllowEditor, DSS.DataPath)
    assert DSS.ActiveCircuit.Name == "users"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("new line.x bus1=end bus2=x linecode=none_such", "none_such"),
        ("new load.x bus1=end colour=red", "colour"),
        ("redirect missing.dss", "there is no missing.dss"),
        ("redirect master.dss", "is it a circle"),
        ("frobnicate", "'frobnicate' is no command"),
        ("dos echo", "does not run the command dos"),
        ("set cktmodel=positive", "positive-sequence"),
        ("allocateloads", "does not run the command"),
        ("new generator.g bus1=end userm=model", "loads the library model"),
        ("new generator.g bus1=end d=1 model", "loads the library model"),
        ("new generator.g bus1=end model=6", "generator.g has model=6"),
        ("new line.x ph=(1000 100 *)", "must be from 1 to 100"),
        ("new transformer.x 3 99999", "windings=99999 must be"),
        ("new loadshape.x npts=2e9", "npts=2e9 must be"),
        ("new xycurve.x npts=4e7", "must be from 0 to 100,000"),
        ("new fuse.f line.far action=blow", "must be open or close"),
        ("new load.x phases=-1", "must be from 1"),
        ("new indmach012.m bus1=end", "indmach012.m is in service"),
        ("new invcontrol.v\nnew pvsystem.p bus1=end", "invcontrol.v has the mode none"),
        ("new loadshape.s mult=(file=gone.csv)", "there is no gone.csv"),
    ],
)
def test_an_error_gives_the_file_and_line(tmp_path, line, message):
    with pytest.raises(ciflow.CaseError, match=rf"master\.dss, line 12: .*{message}"):
        ciflow.load(saved(tmp_path, SMALL + line))


PV = "new pvsystem.p bus1=end kv=12.47 pmpp=900 kva=1000 "
CURVE = "new xycurve.c npts=2 xarray=[.5 1.5] yarray=[1 -1]\n"
VOLT_VAR = f"{PV}\n{CURVE}new invcontrol.v mode=voltvar vvc_curve1=c "
RECLOSER = "new recloser.r monitoredobj=line.far phasetrip=1e4 groundtrip=1e4 "


@pytest.mark.parametrize(
    ("stated", "meant", "message"),
    [
        ("new line.far length=9\n~ r1=1", "edit line.far length=9 r1=1", "far is defined again"),
        (PV + "kvar=400 kvarlimit=100", PV + "kvar=100", "read as kvarmax"),
        (PV + "pctPmpp=50", PV + "%pmpp=50", "read as %pmpp"),
        (
            VOLT_VAR + "VV_RefReactivePower=VARMAX_VARS",
            VOLT_VAR + "refreactivepower=varmax",
            "read as refreactivepower",
        ),
        (RECLOSER + "RecloseIntervals=NONE", RECLOSER, "read as an empty list"),
    ],
    ids=range(5),
)
def test_what_only_dss_python_rejects_is_read_with_a_warning(tmp_path, stated, meant, message):
    expected = ciflow.solve(saved(tmp_path, SMALL + meant)).voltage
    with pytest.warns(ciflow.CaseWarning, match=rf"master\.dss, line 1\d: .*{message}"):
        found = ciflow.solve(saved(tmp_path, SMALL + stated)).voltage
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
@pytest.mark.parametrize(("action", "meant"), [("close", ""), ("open", "open line.far 1")])
def test_a_fuses_action_switches_all_its_phases(tmp_path, action, meant):
    expected = ciflow.solve(saved(tmp_path, SMALL + meant)).voltage
    fuse = f"new fuse.f monitoredobj=line.far ratedcurrent=1000 action={action}"
    found = ciflow.solve(saved(tmp_path, SMALL + fuse)).voltage
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_copies_of_a_shape_count_towards_the_limit_on_points(tmp_path, monkeypatch):
    monkeypatch.setattr(vetting, "_MOST_POINTS", 25)
    copies = "new loadshape.a npts=10 mult=[1]\nnew loadshape.b like=a\nnew loadshape.c like=b"
    with pytest.raises(ciflow.CaseError, match=r"line 14: .* more than 25 points"):
        read_feeder(saved(tmp_path, SMALL + copies))


def test_files_and_variables_that_multiply_are_refused(tmp_path):
    for k in range(40):
        saved(tmp_path, f"redirect {k + 1}.dss\n" * 2 * (k < 39) + "!\n" * 300, f"{k}.dss")
    with pytest.raises(ciflow.CaseError, match="run again and again"):
        ciflow.load(tmp_path / "0.dss")
    with pytest.raises(ciflow.CaseError, match="its variables stand for over"):
        ciflow.load(saved(tmp_path, "var @a=1\n" + 'var @a="@a @a @a @a"\n' * 40))


def test_a_file_without_a_circuit(tmp_path):
    with pytest.raises(ciflow.CaseError, match="makes no circuit"):
        ciflow.load(saved(tmp_path, "! nothing"))


def test_solve_and_validate(tmp_path, monkeypatch):
    path = saved(tmp_path, SMALL)
    text = run("solve", path, "-o", tmp_path / "r.csv", "--plot", tmp_path / "p.png").stdout
    assert all(part in text for part in ("12 nodes", "regcontrol.reg", "1 overload", "line main"))
    assert pd.read_csv(tmp_path / "r_node.csv").node.iloc[-1] == "end.3"
    assert (tmp_path / "p.png").stat().st_size > 10_000
    assert len(json.loads(run("solve", path, "--json").stdout)["conductor"]) == 31
    for command in ("contingencies", "pv-curve", "compare"):
        assert "balanced grids" in run(command, path, code=2).stderr
    saved(tmp_path, SMALL + "new swtcontrol.s switchedobj=line.far action=open\nquit")
    assert "1 of 1 cases pass" in run("validate", path).stdout
    monkeypatch.setattr(feeder_result.FeederResult, "losses_mw", 1.0)
    assert "losses off" in run("validate", path, code=1).stdout


def test_a_series_carries_its_taps_through_the_blocks_of_a_csv_file(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_file, "_CELLS_AT_A_TIME", 1)
    path, p = saved(tmp_path, SMALL), 3 - 3 * np.cos(np.arange(150) / 12)
    pd.DataFrame({"load_p:Mill.a": p}).to_csv(tmp_path / "p.csv", index=False)
    rows = json.loads(run("series", path, tmp_path / "p.csv", "--json").stdout)["rows"]
    expected = ciflow.solve_series(path, load_p=pd.DataFrame({"mill.a": p}))
    assert expected.controls["setting"][0].nunique() > 1
    lowest = np.abs(expected.voltage).min(axis=1)
    np.testing.assert_allclose([row["min_vm_pu"] for row in rows], lowest, atol=1e-7)
    assert "no load shapes" in run("series", path, code=2).stderr
