"""Running chunks in order: in this thread, on threads, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from ciflow.errors import held_warnings, warn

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


def worker_count(workers: Any) -> int:
    """How many chunks can run at once."""
    return max(1, sum(workers.nthreads().values())) if is_cluster(workers) else int(workers)


def run_chunks(
    work: Callable[[_Common, _Own], _Made], shared: _Common, tasks: Iterable[_Own], workers: Any
) -> Iterator[_Made]:
    """Only a few chunks are ever under way, which bounds the memory and the wait after Ctrl-C."""
    if is_cluster(workers):
        # A task's result, unlike scattered data, is made again if its worker is lost.
        there = workers.submit(_Sealed(shared), pure=False)
        ahead = 2 * worker_count(workers)
        submit = partial(workers.submit, _on_worker, work, there, pure=False)
        yield from _in_order(submit, tasks, ahead)
    elif workers == 1:
        yield from (work(shared, task) for task in tasks)
    else:
        with ThreadPoolExecutor(workers) as pool:
            submit = partial(pool.submit, partial(_on_worker, work, shared))
            yield from _in_order(submit, tasks, workers + 1)


class _Sealed:
    """Dask would search a tuple or a list for futures, and rebuild it."""

    def __init__(self, content: object) -> None:
        self._content = content

    def __call__(self) -> Any:
        return self._content


def _on_worker(work: Callable[..., Any], shared: object, task: _Sealed) -> tuple[Any, list[str]]:
    """Its warnings go back with the result, to be issued where the study was asked for."""
    with held_warnings() as messages:
        return work(shared, task()), messages


def _result_of(future: Any) -> Any:
    result, messages = future.result()
    for message in messages:
        warn(message)
    return result


def _in_order(submit: Callable[..., Any], tasks: Iterable[Any], ahead: int) -> Iterator[Any]:
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(submit(_Sealed(task)))
            if len(pending) > ahead:
                yield _result_of(pending.popleft())
        while pending:
            yield _result_of(pending.popleft())
    finally:
        for future in pending:
            future.cancel()
