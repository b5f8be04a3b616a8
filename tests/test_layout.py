"""The floors of docs/development.md, and what each may import."""

import ast
import re
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCES = [p for top in ("ciflow", "adapters", "validation") for p in (ROOT / top).rglob("*.py")]


def module_of(path):
    name = str(path).removesuffix(".py").strip("/").replace("\\", "/").replace("/", ".")
    return name if name.startswith("ciflow") else f"ciflow.{name}"


def floors():
    page = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    section = page.split("## Floors")[1].split("\n## ")[0]
    return [module_of(path) for path in re.findall(r"^\| `(\S+)` \|", section, re.MULTILINE)]


def floor_of(module):
    return next((k for k, name in enumerate(floors()) if f"{module}.".startswith(f"{name}.")), None)


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_file_has_a_floor_and_imports_none_above_it():
    for path in SOURCES:
        if path.name == "__init__.py" and path.parent.parent == ROOT:
            continue
        own = floor_of(module_of(path.relative_to(ROOT)))
        assert own is not None, f"{path} is on no floor"
        for module in imports_of(path):
            if module == "ciflow":  # The public names.
                assert own > floor_of("ciflow.validation.comparison"), path
            elif module.startswith("ciflow."):
                assert floor_of(module) <= own, f"{path} imports {module}"


def test_the_engine_imports_only_numerical_libraries():
    allowed = {"ciflow", "numpy", "scipy", "numba", "llvmlite", *sys.stdlib_module_names}
    for path in (ROOT / "ciflow").rglob("*.py"):
        assert {module.split(".")[0] for module in imports_of(path)} <= allowed, path


def test_every_folder_is_a_package_and_so_gets_into_the_wheel():
    assert [path for path in SOURCES if not (path.parent / "__init__.py").exists()] == []


def test_pandapowers_private_names_are_used_in_two_files():
    for path in (ROOT / "adapters" / "pandapower").rglob("*.py"):
        private = r'net(\[f?|\.get\()"_|(pd2ppc|auxiliary|parallel|module)\._'
        is_user = bool(re.search(private, path.read_text(encoding="utf-8")))
        assert is_user == (path.name in ("internals.py", "hook.py")), path
