"""Importing, and the first run."""

import os
import subprocess
import sys
from inspect import ismodule
from time import perf_counter

import numba
import pytest

from ciflow.adapters.cli.compile import run_every_kernel
from ciflow.compiled import clock, jit
from ciflow.sparse import block_lu

RUN = """
net = pandapower.networks.example_simple()
runpp(net, algorithm="ci_nr", numba=False)
assert net.converged
"""


def run_python(code, **environment):
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)


def test_importing_and_solving_a_case_leave_pandas_alone():
    run_python(
        "import sys, ciflow; ciflow.solve('case9').voltage\n"
        "assert not {'pandas', 'pandapower', 'matplotlib', 'typer'} & set(sys.modules)"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "imports",
    [
        "import ciflow; from pandapower import runpp; import pandapower.networks",
        "from pandapower import runpp; import pandapower.networks, ciflow",
    ],
)
def test_either_import_order_works(imports):
    run_python(imports + RUN)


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


def test_with_numba_switched_off_the_error_names_the_switch():
    run_python(
        "import ciflow, pytest\n"
        "with pytest.raises(NotImplementedError, match='NUMBA_DISABLE_JIT'): ciflow.solve('case9')",
        NUMBA_DISABLE_JIT="1",
    )


@pytest.fixture
def new_kernel(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(clock.paused, "has_told", False)

    def triple(x):
        return 3 * x

    return lambda: jit.kernel(triple)


@pytest.mark.parametrize("watched", [True, False])
def test_compiling_is_told_once_and_only_to_a_terminal(new_kernel, capsys, monkeypatch, watched):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    triple = new_kernel()
    assert (triple(1), triple(0.5)) == (3, 1.5)
    assert capsys.readouterr().err.count(clock.NOTICE) == watched
    clock.paused.has_told = False
    assert new_kernel()(1) == 3  # From the cache.
    assert not capsys.readouterr().err


def test_the_clock_stands_still_while_a_kernel_is_compiled(new_kernel, monkeypatch):
    now = [perf_counter()]
    monkeypatch.setattr(clock, "perf_counter", lambda: now[0])
    monkeypatch.setattr(clock.paused, "seconds", 0.0)
    monkeypatch.setattr(jit, "tell_of_compiling", lambda: now.insert(0, now[0] + 10))
    started = clock.clock()
    new_kernel()(1)
    assert len(now) == 2
    assert clock.clock() == pytest.approx(started)


def test_ciflow_compile_reaches_every_kernel():
    run_every_kernel()
    ours = [kernel for kernel in jit.KERNELS if kernel.__module__.startswith("ciflow")]
    ours = [kernel for kernel in ours if ".bench." not in kernel.__module__]
    reached = [kernel for kernel in ours if kernel.signatures]
    for function in reached:  # One that a kernel calls is in that kernel's code.
        code, names = function.py_func.__code__, function.py_func.__globals__
        modules = [names[name] for name in code.co_names if ismodule(names.get(name))]
        found = (x.get(name) for x in (names, *map(vars, modules)) for name in code.co_names)
        called = [each for each in found if hasattr(each, "py_func")]
        reached += [other for other in called if other not in reached]
    assert [kernel.__name__ for kernel in ours if kernel not in reached] == []
