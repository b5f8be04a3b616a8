"""`ciflow compile`. After each test, conftest.py checks that it needed no unlisted signature."""

import importlib
import os
import pkgutil
import subprocess
import sys
from inspect import ismodule, signature

import pytest

import ciflow
from ciflow.adapters.precompiling.signatures import as_line, listed, parsed
from ciflow.compiled.jit import KERNELS
from ciflow.compiled.store import ONLY_FOLDER


def test_each_listed_signature_fits_a_kernel():
    assert listed() == sorted(set(listed()))
    for line in listed():
        kernel, kinds = parsed(line)
        assert as_line(parsed(line)) == line
        assert len(kinds) == len(signature(kernel.py_func).parameters), line


def test_every_kernel_is_listed_or_is_called_by_one_that_is():
    for package in (ciflow, ciflow.adapters):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if ".validation" not in module.name and not module.name.endswith("__main__"):
                importlib.import_module(module.name)
    ours = [kernel for kernel in KERNELS if kernel.__module__.startswith("ciflow")]
    ours = [x for x in ours if ".bench." not in x.__module__ and ".zz_" not in x.__module__]
    reached = [parsed(line).kernel for line in listed()]
    for function in reached:  # One that a kernel calls is in that kernel's code.
        code, names = function.py_func.__code__, function.py_func.__globals__
        modules = [names[name] for name in code.co_names if ismodule(names.get(name))]
        found = (x.get(name) for x in (names, *map(vars, modules)) for name in code.co_names)
        called = [each for each in found if hasattr(each, "py_func")]
        reached += [other for other in called if other not in reached]
    assert [kernel.__name__ for kernel in ours if kernel not in reached] == []


TWO_SMALL_KERNELS = """
from ciflow.adapters.cli.app import app
from ciflow.adapters.precompiling import workers

lines = [line for line in workers.listed() if line.startswith("sparse.symbolic.")][:2]
workers.listed = lambda: lines
app(["compile"])
"""


@pytest.mark.slow
@pytest.mark.parametrize("can_write", [True, False])
def test_the_command_stores_the_code_or_says_that_it_cannot(tmp_path, can_write):
    (tmp_path / "file").touch()
    folder = tmp_path / ("code" if can_write else "file")
    done = subprocess.run(
        [sys.executable, "-c", TWO_SMALL_KERNELS],
        env=os.environ | {ONLY_FOLDER: str(folder)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode == 0) == can_write
    assert len(list(tmp_path.rglob("*.nbc"))) == 2 * can_write
    assert ("2 kernels are ready" in done.stdout) == can_write
    assert ("no folder can keep the compiled code" in done.stderr) != can_write
