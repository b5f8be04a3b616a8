"""Compiling the listed signatures on all cores. numba compiles one at a time in a process."""

import gc
import os
import signal
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path

from ciflow.adapters.api.progress import progress_bar
from ciflow.adapters.precompiling.signatures import listed, parsed, record_size
from ciflow.compiled.clock import paused
from ciflow.errors import CaseError

# The largest kernel takes a quarter of the time, so more would only cost memory.
_MOST_WORKERS = 6


def compile_all() -> list[Path]:
    """The files that hold the code. What is stored already is not compiled again."""
    # Those with the largest records take longest, and must not come last.
    lines, files = sorted(listed(), key=record_size, reverse=True), []
    pool = ProcessPoolExecutor(_worker_count(), get_context("spawn"), initializer=_prepare)
    try:
        with progress_bar("kernels", len(lines)) as advance:
            for done in as_completed([pool.submit(_compile, line) for line in lines]):
                files.append(done.result())
                advance(1)
    finally:
        pool.shutdown(cancel_futures=True)
    return files


def _worker_count() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return min(len(allowed(0)) if allowed else os.cpu_count() or 1, _MOST_WORKERS)


def _prepare() -> None:
    paused.has_told = True
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it at once, even inside LLVM.
    gc.set_threshold(200_000)  # The compiler makes millions of objects, and few cycles.


def _compile(line: str) -> Path:
    kernel, kinds = parsed(line)
    if not kernel.stored_file(kinds):
        kernel.entry_for(kinds)
    if file := kernel.stored_file(kinds):
        return file
    raise CaseError("no folder can keep the compiled code; set NUMBA_CACHE_DIR to one")
