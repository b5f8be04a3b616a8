"""The store of machine code. A module that is imported again stands for a new process."""

import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest

import ciflow
from ciflow.compiled import clock, sources, store
from ciflow.compiled.processors import LEVELS, Processor, runnable_on

KERNEL = """
from ciflow.compiled.jit import kernel
from ciflow.zz_factor import FACTOR

@kernel
def scaled(x):
    return FACTOR * x
"""


class Install:
    """Two modules as if of ciflow: a constant, and a kernel that imports it."""

    def __init__(self, folder, monkeypatch):
        self.folder, self._monkeypatch = folder, monkeypatch
        folder.mkdir()
        (folder / "zz_kernel.py").write_text(KERNEL)
        self.set_factor(2)

    def set_factor(self, factor):
        (self.folder / "zz_factor.py").write_text(f"FACTOR = {factor}\n")

    def start(self):
        self.stop()
        self._monkeypatch.setattr(sources, "_STARTED", time.time())
        importlib.invalidate_caches()
        return importlib.import_module("ciflow.zz_factor")

    def kernel(self):
        self.start()
        return importlib.import_module("ciflow.zz_kernel").scaled

    def stop(self):
        for name in ("zz_factor", "zz_kernel"):
            sys.modules.pop(f"ciflow.{name}", None)
            vars(ciflow).pop(name, None)

    def files(self):
        return sorted(self.folder.parent.rglob("*.nbc"))


@pytest.fixture
def install(tmp_path, monkeypatch):
    made = Install(tmp_path / "ciflow", monkeypatch)
    monkeypatch.setattr(ciflow, "__path__", [*ciflow.__path__, str(made.folder)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(store.AppDirs, "user_cache_dir", str(tmp_path / "user"))
    monkeypatch.delenv(store.ONLY_FOLDER, raising=False)
    yield made
    made.stop()


def is_loaded(kernel):
    assert kernel(3) == 6
    return not kernel.stats.cache_misses


def refuse_writing(monkeypatch, *folders):
    write = store._write

    def refusing(file, content):
        if not folders or file.parent in folders:
            raise PermissionError
        write(file, content)

    monkeypatch.setattr(store, "_write", refusing)


def test_code_is_compiled_once_and_each_signature_has_its_own_file(install):
    assert [is_loaded(install.kernel()) for _ in range(2)] == [False, True]
    assert install.kernel()(1.5) == 3.0
    assert [file.parent.name for file in install.files()] == ["__pycache__"] * 2


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped", "folder"])
def test_a_damaged_file_is_a_miss(install, damage):
    install.kernel()(1.5)
    other = install.files()[0].read_bytes()
    (kernel := install.kernel())(3)
    file = kernel.stored_file((numba.int64,))
    whole = file.read_bytes()
    if damage == "folder":
        file.unlink(), file.mkdir()
    else:
        flipped = whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]
        file.write_bytes({"cut": whole[:-9], "flipped": flipped, "swapped": other}.get(damage, b""))
    assert [is_loaded(install.kernel()) for _ in range(2)] == [False, True]
    assert not list(install.folder.rglob("*.tmp"))


def test_a_change_to_an_imported_file_compiles_again_and_deletes_the_old_code(install):
    install.kernel()(3)
    install.set_factor(5)
    assert install.kernel()(3) == 15
    assert len(install.files()) == 1


@pytest.mark.parametrize("kernel_was_imported", [True, False])
def test_a_process_that_outlives_an_upgrade_gives_new_ones_no_old_code(
    install, kernel_was_imported
):
    install.kernel() if kernel_was_imported else install.start()
    time.sleep(0.05)  # A file's time is coarser than the clock's.
    install.set_factor(5)
    assert importlib.import_module("ciflow.zz_kernel").scaled(3) == 6
    assert install.kernel()(3) == 15


def test_a_reloaded_module_gets_its_new_code(install):
    install.kernel()(3)
    time.sleep(0.05)
    (install.folder / "zz_kernel.py").write_text(KERNEL.replace("* x", "+ x"))
    assert importlib.reload(sys.modules["ciflow.zz_kernel"]).scaled(3) == 5


def test_a_folder_that_cannot_be_written_is_still_read(install, monkeypatch, tmp_path):
    install.kernel()(3)
    refuse_writing(monkeypatch, install.folder / "__pycache__")
    assert is_loaded(install.kernel())
    install.kernel()(1.5)
    assert [file.parent.name for file in install.files()] == ["__pycache__", "user"]
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    assert is_loaded(install.kernel())
    install.kernel()(1j)
    assert len(list((tmp_path / "chosen").rglob("*.nbc"))) == 1


def test_a_checkout_finds_the_code_of_the_same_source_in_the_install(install, monkeypatch):
    install.kernel()(3)
    checkout = Install(install.folder.with_name("checkout"), monkeypatch)
    monkeypatch.setattr(ciflow, "__path__", [str(checkout.folder), *ciflow.__path__])
    assert is_loaded(checkout.kernel())
    checkout.set_factor(5)
    assert checkout.kernel()(3) == 15


def test_with_nowhere_to_write_each_process_compiles(install, monkeypatch):
    refuse_writing(monkeypatch)
    assert [is_loaded(install.kernel()) for _ in range(2)] == [False, False]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX's file modes")
def test_other_users_can_read_the_code(install):
    install.kernel()(3)
    assert install.files()[0].stat().st_mode == (install.folder / "zz_kernel.py").stat().st_mode


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [(numba, "__version__", "0.1"), (numba.config, "LOOP_VECTORIZE", 0), (sys, "platform", "aix")],
)
def test_code_of_another_toolchain_is_a_miss(install, monkeypatch, owner, name, value):
    install.kernel()(3)
    kernel = install.kernel()
    assert kernel.stored_file((numba.int64,))
    monkeypatch.setattr(owner, name, value)
    assert not kernel.stored_file((numba.int64,))


@pytest.mark.skipif("x86-64-v3" not in LEVELS, reason="needs x86-64")
def test_a_wheel_gives_the_best_level_that_the_processor_has(install, monkeypatch):
    def run_on(name, features=()):
        processor = Processor(name, ",".join(features))
        monkeypatch.setattr(store, "_processor", lambda _: processor)
        return install.kernel()

    shipped, wheel = {}, install.folder / store.IN_WHEEL
    wheel.mkdir()
    for level in ("x86-64-v3", "x86-64-v4"):
        (kernel := run_on(level))(3)
        file = kernel.stored_file((numba.int64,))
        shipped[level] = file.rename(wheel / file.name)
    for level, needed in LEVELS.items():
        features = [f"{'+' if name in needed else '-'}{name}" for name in LEVELS["x86-64-v4"]]
        assert run_on("any", features).stored_file((numba.int64,)) == shipped.get(level)
    all_but_fma = Processor("any", ",".join(f"+{x}" for x in LEVELS["x86-64-v4"] - {"fma"}))
    assert [each.name for each in runnable_on(all_but_fma)] == ["any", "x86-64-v2"]


def test_a_read_only_array_needs_no_code_of_its_own(install):
    kernel, fixed = install.kernel(), np.arange(3.0)
    fixed.setflags(write=False)
    for values in (fixed, np.arange(3.0), fixed):
        assert kernel(values).tolist() == [0, 2, 4]
    assert len(kernel.signatures) == 1


@pytest.mark.parametrize("watched", [True, False])
def test_compiling_is_told_once_and_only_to_a_terminal(install, capsys, monkeypatch, watched):
    monkeypatch.setattr(clock.paused, "has_told", False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    kernel = install.kernel()
    assert (kernel(1), kernel(0.5)) == (2, 1.0)
    assert capsys.readouterr().err.count(clock.NOTICE) == watched
    clock.paused.has_told = False
    assert install.kernel()(1) == 2
    assert not capsys.readouterr().err


def test_the_clock_stands_still_while_a_kernel_is_compiled(install, monkeypatch):
    now = [time.perf_counter()]
    monkeypatch.setattr(clock, "perf_counter", lambda: now[0])
    monkeypatch.setattr(clock.paused, "seconds", 0.0)
    monkeypatch.setattr(store, "tell_of_compiling", lambda: now.insert(0, now[0] + 10))
    started = clock.clock()
    install.kernel()(1)
    assert len(now) == 2
    assert clock.clock() == pytest.approx(started)


CLOSURES = """
import numba
from ciflow.compiled.jit import kernel

def adding(amount):
    return numba.njit(lambda x: x + amount)

one, two = adding(1), adding(2)

@kernel
def plus_one(x):
    return one(x)

@kernel
def plus_two(x):
    return two(x)
"""


@pytest.mark.slow
def test_two_processes_give_different_functions_different_symbols(tmp_path):
    """By numba's own numbering `adding`'s two would share one, and a third process loads both."""
    (tmp_path / "mine.py").write_text(CLOSURES)

    def printed(code):
        command = [sys.executable, "-c", f"import mine; {code}"]
        environment = os.environ | {store.ONLY_FOLDER: "code"}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    symbol = "mine.plus_{0}(0); print(mine.{0}.overloads.popitem()[1].fndesc.mangled_name)"
    assert printed(symbol.format("one")) != printed(symbol.format("two"))
    assert len(list(Path(tmp_path, "code").iterdir())) == 2
    assert printed("print(mine.plus_one(0), mine.plus_two(0))") == "1 2"
