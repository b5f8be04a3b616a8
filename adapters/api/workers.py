"""Running chunks in order: in this thread, on threads, or on a Dask cluster."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

_Common = TypeVar("_Common")
_Own = TypeVar("_Own")
_Made = TypeVar("_Made")


def is_cluster(workers: Any) -> bool:
    """Whether `workers` is a Dask client; else it must be a number of threads."""
    if hasattr(workers, "scatter") and hasattr(workers, "submit"):
        return True
    if isinstance(workers, bool) or not hasattr(workers, "__index__") or workers < 1:
        raise ValueError(f"workers must be a number from 1, or a Dask Client, not {workers!r}")
    return False


def width_of(workers: Any) -> int:
    """How many chunks can run at once."""
    return max(1, sum(workers.nthreads().values())) if is_cluster(workers) else int(workers)


def run_chunks(
    work: Callable[[_Common, _Own], _Made], shared: _Common, tasks: Iterable[_Own], workers: Any
) -> Iterator[_Made]:
    """Only a few chunks are ever under way, which bounds the memory and the wait after Ctrl-C."""
    if is_cluster(workers):
        # A task's result, unlike scattered data, is made again if its worker is lost.
        there = workers.submit(_Sealed(shared), pure=False)
        ahead = 2 * width_of(workers)
        submit = partial(workers.submit, _on_cluster, work, there, pure=False)
        yield from _in_order(submit, map(_Sealed, tasks), ahead)
    elif workers == 1:
        yield from (work(shared, task) for task in tasks)
    else:
        with ThreadPoolExecutor(workers) as pool:
            yield from _in_order(lambda task: pool.submit(work, shared, task), tasks, workers + 1)


class _Sealed:
    """Dask would search a tuple or a list for futures, and rebuild it."""

    def __init__(self, content: object) -> None:
        self._content = content

    def __call__(self) -> Any:
        return self._content


def _on_cluster(work: Callable[..., Any], shared: object, task: _Sealed) -> Any:
    return work(shared, task())


def _in_order(submit: Callable[..., Any], tasks: Iterable[Any], ahead: int) -> Iterator[Any]:
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@contextmanager
def progress_bar(
    description: str, total: int | None, wanted: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yields the function that advances it. Shown on a terminal only, and gone when done."""
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda count: bar.advance(task, count)
