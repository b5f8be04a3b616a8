"""The files that pypowsybl reads for ciflow, and what is told when it cannot."""

import gzip
import json
import re
import shutil
import zipfile

import pypowsybl
import pytest
from typer.testing import CliRunner

import ciflow
from ciflow.adapters.cli.app import app
from ciflow.adapters.powsybl import files
from tests.powsybl_networks import AS_THERE, distance, random_network, their_voltages

pytestmark = pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")


@pytest.fixture(scope="module")
def xiidm(tmp_path_factory):
    random_network(0).save(path := tmp_path_factory.mktemp("grid") / "Grüße.xiidm", "XIIDM")
    return path


@pytest.fixture
def cgmes(tmp_path):
    (folder := tmp_path / "set").mkdir()
    pypowsybl.network.create_ieee14().save(folder / "grid", "CGMES")
    return folder


@pytest.mark.parametrize("kind", ["XIIDM", "JIIDM", "BIIDM", "gz"])
def test_powsybls_own_formats_give_the_networks_answer(xiidm, tmp_path, kind):
    network, path = random_network(0), tmp_path / f"grid.{kind.lower()}"
    if kind == "gz":
        (path := tmp_path / "grid.xiidm.gz").write_bytes(gzip.compress(xiidm.read_bytes()))
    else:
        network.save(path, kind)
    assert distance(ciflow.solve(path, **AS_THERE), their_voltages(network)) < 1e-6


def test_a_cgmes_set_reads_alike_as_a_folder_an_archive_and_archives_in_one(cgmes, tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "flat.zip", "w") as flat,
        zipfile.ZipFile(tmp_path / "NESTED.ZIP", "w") as nested,
    ):
        for file in cgmes.iterdir():
            flat.write(file, f"export/{file.name}")
            flat.writestr(f"__MACOSX/._{file.name}", b"\0rdf:RDF")
            with zipfile.ZipFile(tmp_path / "one.zip", "w") as one:
                one.write(file, file.name)
            nested.write(tmp_path / "one.zip", f"{file.stem}.zip")
    theirs = their_voltages(
        pypowsybl.network.load(shutil.make_archive(tmp_path / "grid", "zip", cgmes))
    )
    for name in ("set", "flat.zip", "NESTED.ZIP"):
        assert distance(ciflow.solve(tmp_path / name, **AS_THERE), theirs) < 1e-6


def test_a_ucte_file_agrees(tmp_path):
    def node(name, kind, kv, *powers):
        return f"{name:8} {'':12} 0 {kind} {kv:6.2f} " + " ".join(f"{x:7.1f}" for x in powers)

    rows = (
        *("##C 2007.05.01", "##N", "##ZFR"),
        node("FAAAAA1 ", 3, 405, 0, 0, -300, 0, 0, -900, 400, -400),
        node("FBBBBB1 ", 0, 0, 280, 60, 0, 0),
        *("##ZXX", node("XAAAAA11", 0, 0, 40, 10, 0, 0), "##L"),
        "FAAAAA1  FBBBBB1  1 0 2.0000 25.000 200.0000    300",
        "FBBBBB1  XAAAAA11 1 0 1.0000 10.000 100.0000    900",
    )
    (path := tmp_path / "grid.uct").write_text("\r\n".join(rows) + "\r\n", encoding="utf-8-sig")
    (plain := tmp_path / "plain.uct").write_text("\n".join(rows) + "\n", encoding="ascii")
    result = ciflow.solve(path, **AS_THERE)
    assert distance(result, their_voltages(pypowsybl.network.load(plain))) < 1e-6
    assert result.violations["index"].tolist() == ["FAAAAA1  FBBBBB1  1"]


def test_a_set_without_its_boundary_says_so(cgmes):
    equipment = cgmes / "grid_EQ.xml"
    text = re.sub(
        r"<cim:BaseVoltage .*?</cim:BaseVoltage>", "", equipment.read_text("utf-8"), flags=re.S
    )
    needs = '<md:Model.DependentOn rdf:resource="urn:uuid:border"/></md:FullModel>'
    equipment.write_text(text.replace("</md:FullModel>", needs), encoding="utf-8")
    with pytest.raises(
        ciflow.CaseError, match=r"grid_EQ\.xml needs the boundary set urn:uuid:border"
    ):
        ciflow.solve(cgmes)


def test_a_set_without_its_set_points_says_so(cgmes):
    with pytest.raises(ciflow.CaseError, match="is one profile of a CGMES set"):
        ciflow.solve(cgmes / "grid_EQ.xml")
    for name in ("SSH", "SV"):
        (cgmes / f"grid_{name}.xml").unlink()
    with pytest.raises(ciflow.CaseError, match="add the SSH profile"):
        ciflow.solve(cgmes)


@pytest.mark.parametrize("name", ["grid.xiidm", "grid.uct", "grid.dgs", "grid.zip", "grid.xml"])
def test_a_damaged_or_missing_file_is_named(tmp_path, name):
    with pytest.raises(ciflow.CaseError, match=f"{name}: no such file"):
        ciflow.solve(tmp_path / name)
    (tmp_path / name).write_text("nothing", encoding="ascii")
    with pytest.raises(ciflow.CaseError, match=name):
        ciflow.solve(tmp_path / name)


def test_a_set_past_the_limit_is_refused(cgmes, monkeypatch):
    monkeypatch.setattr(files, "_MAX_BYTES", 1000)
    with pytest.raises(ciflow.CaseError, match="holds more than"):
        ciflow.solve(cgmes)


def test_without_pypowsybl_the_extra_is_named(xiidm, monkeypatch):
    monkeypatch.setattr(files, "find_spec", lambda _: None)
    with pytest.raises(ciflow.CaseError, match=r"pip install .*\[powsybl\]"):
        ciflow.solve(xiidm)


def run(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def test_the_commands_take_a_file_and_its_ids(xiidm, tmp_path):
    out = json.loads(run("solve", xiidm, "--outage", "H1 coupler", "--outage", "gen:G4", "--json"))
    assert out["losses_mw"] == pytest.approx(
        ciflow.solve(xiidm, outage=["H1 coupler", "G4"]).losses_mw
    )
    (tmp_path / "day.csv").write_text(
        "hour,load_p:D1,hvdc_line.target_p:V link\n1,50,10\n2,90,70\n", encoding="ascii"
    )
    assert "2 steps" in run("series", xiidm, tmp_path / "day.csv")
    run("solve", xiidm, "--release-q-limits", "-o", tmp_path / "grid.m")
    ours = ciflow.solve(xiidm, release_q_limits=True).voltage
    assert ciflow.solve(tmp_path / "grid.m").voltage[: len(ours)] == pytest.approx(ours, abs=1e-7)


@pytest.mark.parametrize("name", ["GRID.XIIDM", "grid.zip"])
def test_a_file_is_found_from_the_present_folder_whatever_its_ending(
    xiidm, tmp_path, monkeypatch, name
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(xiidm, "plain.xiidm"), shutil.copy(xiidm, "GRID.XIIDM")
    with zipfile.ZipFile("grid.zip", "w") as archive:
        archive.write(xiidm, "export/any.xiidm")
    assert ciflow.solve(name).losses_mw == ciflow.solve("plain.xiidm").losses_mw


def test_an_id_stays_text_on_the_command_line_and_in_a_list(xiidm, tmp_path):
    text = (
        xiidm.read_text("utf-8")
        .replace('"D1"', '"007"')
        .replace('"D2"', '"7"')
        .replace('"D3"', '"D:3"')
    )
    (path := tmp_path / "grid.xiidm").write_text(text, "utf-8")
    (tmp_path / "list.csv").write_text("element,index\nload,007\n", "ascii")
    for outage, original in (("007", "D1"), ("load:7", "D2"), ("D:3", "D3"), ("load:D:3", "D3")):
        out = json.loads(run("solve", path, "--outage", outage, "--json"))
        assert out["losses_mw"] == pytest.approx(ciflow.solve(xiidm, outage=original).losses_mw)
    listed = ciflow.solve_contingencies(path, outages=tmp_path / "list.csv")
    assert listed.voltage[0] == pytest.approx(ciflow.solve(xiidm, outage="D1").voltage, abs=1e-7)
