"""The child's side of reading a script, and the messages between it and its parent."""

import faulthandler
import gc
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from mmap import mmap
from pathlib import Path
from queue import SimpleQueue
from threading import Event, Thread, get_ident
from traceback import format_exc
from typing import IO, Any, NamedTuple

from ciflow.errors import CaseError, held_warnings

READY = b"ciflow is ready\n"
_LENGTH_BYTES, _PLACE_BYTES, _PIPE_BYTES = 8, 8192, 1 << 16
# A mapped file, which outlasts a crash and costs no system call for each line.
_place: mmap | None = None


class Request(NamedTuple):
    """The child writes only in `folder`. One call of OpenDSS may take so many `seconds`."""

    path: Path
    cwd: Path
    folder: Path
    seconds: float


class Answer(NamedTuple):
    """`outcome` is a Feeder, or an exception."""

    outcome: Any
    warnings: list[str]


def send(pipe: IO[bytes], message: bytes) -> None:
    for part in (len(message).to_bytes(_LENGTH_BYTES, "little"), message):
        left = memoryview(part)
        while left:
            left = left[pipe.write(left) :]


def receive(pipe: IO[bytes]) -> bytearray:
    return _read(pipe, int.from_bytes(_read(pipe, _LENGTH_BYTES), "little"))


def _read(pipe: IO[bytes], count: int) -> bytearray:
    found = bytearray()
    while len(found) < count:
        if not (part := pipe.read(min(count - len(found), _PIPE_BYTES))):
            raise EOFError
        found += part
    return found


def note_place(place: str) -> None:
    """The file and line to name, should the child end now."""
    if _place is not None:
        text = place.encode(errors="replace")[: _PLACE_BYTES - 1] + b"\0"
        _place[: len(text)] = text


def last_place(folder: Path) -> str:
    file = folder / "place"
    return file.read_bytes().partition(b"\0")[0].decode(errors="replace") if file.exists() else ""


def has_timed_out(folder: Path) -> bool:
    return (file := folder / "timeout").exists() and file.stat().st_size > 0


def serve() -> None:
    """OpenDSS gets neither pipe, so that nothing it prints or asks for can disturb them."""
    incoming, outgoing = os.fdopen(os.dup(0), "rb", 0), os.fdopen(os.dup(1), "wb", 0)
    for standard in range(3):
        os.dup2(os.open(os.devnull, os.O_RDWR), standard)
    outgoing.write(READY)
    gc.disable()  # Imports make many objects, and all of them stay.
    # Before a thread waits on a pipe, which on Windows can block the loading of a library.
    with suppress(CaseError):
        import_module("ciflow.adapters.opendss.reading")
    gc.freeze()
    gc.enable()
    requests = SimpleQueue[Request]()
    Thread(target=_listen, args=(incoming, requests), daemon=True).start()
    while True:
        send(outgoing, pickle.dumps(_answer(requests.get()), pickle.HIGHEST_PROTOCOL))


def _listen(pipe: IO[bytes], requests: SimpleQueue[Request]) -> None:
    """The pipe closes with the parent, even in the middle of a read."""
    try:
        while True:
            requests.put(pickle.loads(receive(pipe)))
    finally:
        os._exit(0)


def _answer(request: Request) -> Answer:
    with held_warnings() as said:
        try:
            from ciflow.adapters.opendss.reading import read_feeder

            with _in_folders(request), _time_limit(request):
                return Answer(read_feeder(request.path), said)
        except CaseError as error:
            return Answer(CaseError(str(error)), said)
        except MemoryError:
            place = last_place(request.folder) or request.path
            return Answer(CaseError(f"{place}: there is not enough memory"), said)
        except Exception:
            return Answer(RuntimeError(f"reading {request.path} failed:\n{format_exc()}"), said)


@contextmanager
def _in_folders(request: Request) -> Iterator[None]:
    global _place
    tempfile.tempdir = str(request.folder)
    (request.folder / "place").write_bytes(bytes(_PLACE_BYTES))
    with (request.folder / "place").open("r+b") as file, mmap(file.fileno(), 0) as _place:
        try:
            os.chdir(request.cwd)
            yield
        finally:
            _place = None
            os.chdir(request.folder.anchor)  # Windows cannot delete a process's current folder.


@contextmanager
def _time_limit(request: Request) -> Iterator[None]:
    """Ends the process if one call of OpenDSS, or one that holds the GIL, lasts too long.

    faulthandler's timer needs no GIL. It is set anew for as long as the reading moves on, so that
    ciflow's own solves and compiling may take their time.
    """
    reader, is_done = get_ident(), Event()

    def set_timer() -> None:
        faulthandler.dump_traceback_later(request.seconds, exit=True, file=file)

    def watch() -> None:
        before = None
        while not is_done.wait(request.seconds / 20):
            frame = sys._current_frames()[reader]
            if frame is not before or not frame.f_globals.get("__name__", "").startswith("dss"):
                set_timer()
            before = frame

    with (request.folder / "timeout").open("wb") as file:
        set_timer()
        (watcher := Thread(target=watch, daemon=True)).start()
        try:
            yield
        finally:
            is_done.set()
            watcher.join()
            faulthandler.cancel_dump_traceback_later()
