"""A clock that stands still while kernels are compiled or loaded, and the notice that they are."""

import sys
from threading import Lock
from time import perf_counter

NOTICE = "ciflow is compiling its solver, once for this install; `ciflow compile` does it ahead."


class _Pauses:
    """The time for which at least one thread was waiting for a kernel."""

    def __init__(self) -> None:
        self.seconds, self.has_told = 0.0, False
        self._lock, self._depth, self._since = Lock(), 0, 0.0

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                self._since = perf_counter()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                self.seconds += perf_counter() - self._since


paused = _Pauses()


def clock() -> float:
    """Seconds, for timing a solve."""
    return perf_counter() - paused.seconds


def tell_of_compiling() -> None:
    """Once, and only where someone is watching: a log or a pipe stays as it is."""
    in_notebook = "ipykernel" in sys.modules
    if not paused.has_told and sys.stderr is not None and (in_notebook or sys.stderr.isatty()):
        print(NOTICE, file=sys.stderr, flush=True)
    paused.has_told = True
