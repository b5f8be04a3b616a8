"""The store of machine code: a file for each kernel, signature and processor, named by a digest.

There is no index, and a file is written whole or not at all, so any number of processes can share a
folder. Whatever is missing, damaged or unreadable is compiled again.
"""

import gc
import itertools
import os
import pickle
import secrets
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.bytecode import FunctionIdentity
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from ciflow.compiled.clock import tell_of_compiling
from ciflow.compiled.processors import ARCHITECTURE, Processor, runnable_on
from ciflow.compiled.sources import source_digest

IN_WHEEL = "machine_code"  # A folder of the package.
# Names a folder that replaces all others, so that a build or a benchmark starts from nothing.
ONLY_FOLDER = "CIFLOW_STORE"
_SETTINGS = [
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
]
_CHECKSUM_BYTES = 32


def _toolchain() -> str:
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), sys.platform, ARCHITECTURE
    settings = [int(getattr(numba.config, name) or 0) for name in _SETTINGS]
    return f"{python} {numba.__version__} {llvmlite.__version__} {settings}"


def _processor(context: Any) -> Processor:
    _, name, features = context.codegen().magic_tuple()
    return Processor(name=name, features=features)


def _checksum(name: str, packed: bytes) -> bytes:
    return sha256(name.encode() + packed).digest()


class Store:
    """One kernel's part of it. numba asks it in place of its own cache."""

    def __init__(self, function: Callable[..., Any]) -> None:
        file = Path(function.__code__.co_filename)
        self._function, self._beside = function, file.parent / "__pycache__"
        # The values that a closure holds are in no source.
        self._source = None if function.__closure__ else source_digest(function.__module__)
        self._module_prefix = f"{file.stem}."
        self._source_prefix = f"{file.stem}.{str(self._source)[:8]}."

    @property
    def cache_path(self) -> str:
        return str(self._writable_folders()[0])

    def find(self, arguments: Any, context: Any) -> Iterator[tuple[Path, bytes]]:
        """Each sound file that this machine can run, the best first, with what it holds."""
        if self._source is None:
            return
        folders = dict.fromkeys(self._writable_folders() + self._installed_folders())
        for processor in runnable_on(_processor(context)):
            name = self._file_name(arguments, processor)
            for folder in folders:
                try:
                    content = (folder / name).read_bytes()
                except OSError:
                    continue
                packed = content[_CHECKSUM_BYTES:]
                if content[:_CHECKSUM_BYTES] == _checksum(name, packed):
                    yield folder / name, packed

    def load_overload(self, arguments: Any, context: Any) -> Any:
        for _, packed in self.find(arguments, context):
            with suppress(Exception):  # As when a class that it names has moved.
                return _load(packed, context)
        tell_of_compiling()
        # numba numbers its symbols from 1 in each process. Two of its own functions that differ
        # only by their closures could get one name, and be mixed up by a process that loads both.
        FunctionIdentity._unique_ids = itertools.count(secrets.randbits(48))
        return None

    def save_overload(self, arguments: Any, code: Any) -> None:
        if self._source is None or code.library.has_dynamic_globals:
            return
        name = self._file_name(arguments, _processor(code.target_context))
        packed = zlib.compress(dumps(code._replace(type_annotation="")._reduce()))
        for folder in self._writable_folders():
            with suppress(OSError):
                _write(folder / name, _checksum(name, packed) + packed)
                if folder == self._beside:
                    self._delete_outdated()
                return

    def _writable_folders(self) -> list[Path]:
        """In the order in which they are tried."""
        if only := os.environ.get(ONLY_FOLDER):
            return [Path(only)]
        chosen = [Path(numba.config.CACHE_DIR, "ciflow")] if numba.config.CACHE_DIR else []
        return [*chosen, self._beside, Path(AppDirs("ciflow", appauthor=False).user_cache_dir)]

    def _installed_folders(self) -> list[Path]:
        """Python started in a checkout imports that, and may find the same code in the install."""
        roots = [] if os.environ.get(ONLY_FOLDER) else sys.modules["ciflow"].__path__
        package = self._function.__module__.split(".")[1:-1]
        folders = Path(*package, "__pycache__"), Path(IN_WHEEL)
        return [root / folder for root in roots for folder in folders]

    def _file_name(self, arguments: Any, processor: Processor) -> str:
        """Short, since Windows limits a path to 260 characters."""
        code = self._function.__code__
        kernel = self._function.__module__, code.co_qualname, code.co_firstlineno, self._source
        kinds = [
            (str(kind), getattr(kind, "instance_class", None), getattr(kind, "fields", None))
            for kind in arguments
        ]
        key = sha256(f"{kernel} {kinds} {processor} {_toolchain()}".encode()).hexdigest()
        return f"{self._source_prefix}{key[:24]}.nbc"

    def _delete_outdated(self) -> None:
        """Only beside the source: the other folders may serve several installs."""
        for file in self._beside.glob(f"{self._module_prefix}*.nb[ci]"):
            if not file.name.startswith(self._source_prefix):
                file.unlink(missing_ok=True)


def _load(packed: bytes, context: Any) -> Any:
    """Without numba's compiler, whose import takes longer than the rest of a start."""
    # Loading makes enough objects to set off a full collection, which takes longer than it.
    collects = gc.isenabled()
    gc.disable()
    try:
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(zlib.decompress(packed)))
    finally:
        if collects:
            gc.enable()


def _write(file: Path, content: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    # Not by tempfile, whose files only their owner can read.
    draft = file.with_name(f"{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
