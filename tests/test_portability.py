"""What would break on Windows or macOS, as far as another system can show it."""

import ast
import io
import re
import sys
from pathlib import Path

import pytest

import ciflow
from ciflow.adapters.cli import common
from ciflow.adapters.cli.app import main
from ciflow.adapters.matpower.write import write_case
from tests.grids import case
from tests.test_layout import ROOT, SOURCES

RESERVED = re.compile(r'^(con|prn|aux|nul|com\d|lpt\d)(\.|$)|[<>:"|?*\\]|[. ]$', re.IGNORECASE)


def test_windows_can_hold_the_name_of_every_file():
    tops = "ciflow", "adapters", "validation", "tests", "docs", "examples"
    paths = [path for top in tops for path in (ROOT / top).rglob("*")]
    paths = [path for path in paths if "__pycache__" not in path.parts]
    assert [path for path in paths if RESERVED.search(path.name)] == []
    assert len({str(path).lower() for path in paths}) == len(paths)


def takes_the_locales_encoding(call):
    given = {keyword.arg for keyword in call.keywords}
    words = {str(each.value) for each in call.args if isinstance(each, ast.Constant)}
    name = ast.unparse(call.func)
    is_opening = name.split(".")[-1] == "open" and name != "os.open"
    is_text = (
        name.endswith((".read_text", ".write_text"))
        or (is_opening and not words & {"rb", "wb", "r+b"})
        or (name.startswith("subprocess.") and "text" in given)
    )
    return is_text and "encoding" not in given and "utf-8" not in words


def test_all_text_is_read_and_written_in_a_stated_encoding():
    nodes = ((path, node) for path in SOURCES for node in ast.walk(ast.parse(path.read_bytes())))
    calls = [(path, node) for path, node in nodes if isinstance(node, ast.Call)]
    assert [(path, call.lineno) for path, call in calls if takes_the_locales_encoding(call)] == []


def pipe(monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    return sys.stdout.buffer


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_a_command_escapes_the_letters_that_its_output_lacks(tmp_path, monkeypatch, encoding):
    write_case(tmp_path / "a.m", case("case9") | {"bus_name": ["Łazy"] * 9})
    printed = pipe(monkeypatch, encoding)
    monkeypatch.setattr(sys, "argv", ["ciflow", "solve", str(tmp_path / "a.m")])
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # typer sets its own.
    with pytest.raises(SystemExit, match=r"^0$"):
        main()
    assert rb"\u0141azy" in printed.getvalue()


def test_runpf_escapes_the_letters_that_its_output_lacks(monkeypatch):
    data = case("case9") | {"bus_name": ["Łazy"] * 9}
    data["bus"][:, 2] *= 10
    printed = pipe(monkeypatch, "cp1252")
    assert ciflow.runpf(data)[1] == 0
    assert rb"\u0141azy" in printed.getvalue()


def test_an_input_is_not_overwritten_under_its_name_in_another_case(monkeypatch):
    monkeypatch.setattr(common, "_NAMES_IGNORE_CASE", True)
    with pytest.raises(ciflow.CaseError, match="already an input"):
        common.refuse_overwriting(["grid.m"], [Path("Grid.M")])
