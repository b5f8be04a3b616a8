"""Imports, layering and packaging."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numba
import pytest

from ciflow import jit
from ciflow.sparse import block_lu

ROOT = Path(__file__).parent.parent
RUN = """
net = pandapower.networks.example_simple()
runpp(net, algorithm="ci_nr", numba=False)
assert net.converged
"""


def run_python(code):
    subprocess.run([sys.executable, "-c", code], check=True)


def test_importing_and_solving_a_case_leave_pandas_alone():
    run_python(
        "import sys, ciflow; ciflow.solve('case9').voltage\n"
        "assert not {'pandas', 'pandapower', 'matplotlib', 'typer'} & set(sys.modules)"
    )


@pytest.mark.parametrize(
    "imports",
    [
        "import ciflow; from pandapower import runpp; import pandapower.networks",
        "from pandapower import runpp; import pandapower.networks, ciflow",
    ],
)
def test_either_import_order_works(imports):
    run_python(imports + RUN)


def imported_by(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield path, node.module


def test_the_engine_imports_no_adapter_and_only_numerical_libraries():
    allowed = {"ciflow", "numpy", "scipy", "numba", "llvmlite", *sys.stdlib_module_names}
    for path, module in imported_by("ciflow"):
        assert module.split(".")[0] in allowed, path
        if path != ROOT / "ciflow" / "__init__.py":
            assert not module.startswith(("ciflow.adapters", "ciflow.validation")), path


def test_only_the_command_line_imports_the_validation():
    for path, module in imported_by("adapters"):
        assert path.parent.name == "cli" or not module.startswith("ciflow.validation"), path


def test_pandapowers_private_names_are_used_in_one_file():
    for path in (ROOT / "adapters" / "pandapower").glob("*.py"):
        uses = re.findall(r'\bnet\._\w+|\bnet\["_\w+', path.read_text(encoding="utf-8"))
        assert bool(uses) == (path.name == "internals.py"), path


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [
        path.parent
        for top in ("ciflow", "adapters", "validation")
        for path in (ROOT / top).rglob("__init__.py")
    ]
    found = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert {name if name.startswith("ciflow") else f"ciflow.{name}" for name in found} == set(
        listed
    )


def test_kernels_are_cached_and_release_the_gil():
    assert block_lu._factorise.targetoptions["nogil"]
    assert block_lu._factorise.stats.cache_path


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)

    @jit.kernel
    def double(x):
        return 2 * x

    assert double(2) == 4
    assert double.stats.cache_path is None
