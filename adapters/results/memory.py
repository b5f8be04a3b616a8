"""Refusing a result that the machine cannot hold, before any time is spent on it."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from ciflow.errors import CaseError

# What a container may use, under version 2 and version 1 of Linux's control groups.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_NOT_WORTH_ASKING = 50_000_000


class TooLarge(CaseError, MemoryError):
    pass


def refuse_unless_it_fits(what: str, rows: int, row_bytes: int, is_series: bool) -> None:
    size = rows * row_bytes
    if size > _NOT_WORTH_ASKING and size > (limit := memory_limit()):
        noun, call = (
            ("steps", "stream_series") if is_series else ("outages", "stream_contingencies")
        )
        raise TooLarge(
            f"the {what} of {rows:,} {noun} take {size / 1e9:.3g} GB, and this process can have "
            f"{limit / 1e9:.3g} GB; ciflow.{call} yields them in chunks"
        )


def memory_limit() -> int:
    """The bytes of the machine, or fewer if the container or the process is limited."""
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its size, then the physical memory.
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else sys.maxsize
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # No such file, or "max".
            limits.append(int(Path(path).read_bytes()))
    return min(limit for limit in limits if limit > 0)
