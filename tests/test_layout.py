"""The layers of docs/development.md, and what each may import."""

import ast
import dataclasses
import importlib
import inspect
import re
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCES = [p for top in ("ciflow", "adapters", "validation") for p in (ROOT / top).rglob("*.py")]


def module_of(path):
    name = str(path).removesuffix(".py").strip("/").replace("\\", "/").replace("/", ".")
    return name if name.startswith("ciflow") else f"ciflow.{name}"


def layers():
    page = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    section = page.split("## Layers")[1].split("\n## ")[0]
    return [module_of(path) for path in re.findall(r"^\| `(\S+)` \|", section, re.MULTILINE)]


def layer_of(module):
    return next((k for k, name in enumerate(layers()) if f"{module}.".startswith(f"{name}.")), None)


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_file_has_a_layer_and_imports_none_above_it():
    for path in SOURCES:
        if path.name == "__init__.py" and path.parent.parent == ROOT:
            continue
        own = layer_of(module_of(path.relative_to(ROOT)))
        assert own is not None, f"{path} is in no layer"
        for module in imports_of(path):
            if module == "ciflow":  # The public names.
                assert own > layer_of("ciflow.validation.comparison"), path
            elif module.startswith("ciflow."):
                assert layer_of(module) <= own, f"{path} imports {module}"


def test_the_engine_imports_only_numerical_libraries():
    allowed = {"ciflow", "numpy", "scipy", "numba", "llvmlite", *sys.stdlib_module_names}
    for path in (ROOT / "ciflow").rglob("*.py"):
        assert {module.split(".")[0] for module in imports_of(path)} <= allowed, path


def test_every_folder_is_a_package_and_so_gets_into_the_wheel():
    assert [path for path in SOURCES if not (path.parent / "__init__.py").exists()] == []


def test_pandapowers_private_names_are_used_in_two_files():
    adapters = ROOT / "adapters"
    for path in (*adapters.glob("pandapower/**/*.py"), *adapters.glob("loops/*.py")):
        private = r'net(\[f?|\.get\()"_|(pd2ppc|auxiliary|parallel|module|writer)\._'
        is_user = bool(re.search(private, path.read_text(encoding="utf-8")))
        assert is_user == (path.name in ("internals.py", "hook.py")), path


def test_only_the_command_line_changes_the_filters_of_warnings():
    """They are the whole process's, so `catch_warnings` in two threads can leave them changed."""
    users = [path for path in SOURCES if "catch_warnings(" in path.read_text(encoding="utf-8")]
    assert [path.name for path in users] == ["common.py"]


def _called(call, names):
    """What a call's name stands for, if that is known without running the function."""
    if isinstance(call.func, ast.Attribute) and isinstance(call.func.value, ast.Name):
        owner = names.get(call.func.value.id)
        return getattr(owner, call.func.attr, None) if inspect.ismodule(owner) else None
    return names.get(getattr(call.func, "id", None))


def _calls_by_position(path):
    names = vars(importlib.import_module(module_of(path.relative_to(ROOT))))
    for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(call, ast.Call):
            called, is_splat = _called(call, names), ast.Starred in map(type, call.args)
            is_record = hasattr(called, "_fields") or dataclasses.is_dataclass(called)
            is_record = is_record and called.__module__.startswith("ciflow")
            if (
                getattr(call.func, "attr", None) == "_make"
                or (is_record and (is_splat or len(call.args) > 2))
                or (hasattr(called, "py_func") and is_splat)
            ):
                yield f"{path.relative_to(ROOT)}:{call.lineno}"


def test_records_are_built_by_field_name_and_no_kernel_takes_a_splat():
    modules = [path for path in SOURCES if path.name != "__init__.py"]
    assert [place for path in modules for place in _calls_by_position(path)] == []
