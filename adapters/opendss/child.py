"""The child process that reads scripts, since some make dss-python crash or never return.

One child serves all reads, in turn. It ends when its parent closes the pipe, or ends.
"""

import atexit
import os
import pickle
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from tempfile import mkdtemp
from threading import Lock

from ciflow.adapters.opendss.serving import (
    READY,
    Answer,
    Request,
    has_timed_out,
    last_place,
    receive,
    send,
)
from ciflow.errors import CaseError, warn
from ciflow.multiphase.model.feeder import Feeder

_LONGEST_CALL_SECONDS = 60.0
# The package is left empty, since its `__init__.py` imports much that reading does not need.
_PROGRAM = """\
import sys
sys.path[:] = {path!a}
from importlib.util import find_spec, module_from_spec
sys.modules["ciflow"] = package = module_from_spec(find_spec("ciflow"))
package.__path__, package.__version__ = {package!a}, {version!a}
from ciflow.adapters.opendss.serving import serve
serve()
"""


class _Child:
    def __init__(self) -> None:
        package = sys.modules["ciflow"]
        program = _PROGRAM.format(
            path=[os.path.realpath(each) for each in sys.path if each],
            package=list(package.__path__),
            version=package.__version__,
        )
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-c", program],
                bufsize=0,  # A buffer's lock could stay locked in a fork.
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,  # Ctrl-C and Ctrl-Z are for the parent.
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            raise CaseError(f"cannot start the Python that reads scripts: {error}") from None
        assert self.process.stdin
        assert self.process.stdout
        self.requests, self.answers, self.is_new = self.process.stdin, self.process.stdout, True

    def ask(self, request: Request) -> Answer | None:
        """None if the child has ended."""
        if self.is_new:
            # The answer needs these modules, and they load while the child starts.
            import_module("ciflow.adapters.opendss.reading")
            self._await_start()
        try:
            send(self.requests, pickle.dumps(request))
            answer: Answer = pickle.loads(receive(self.answers))
        except (EOFError, OSError):
            return None
        self.is_new = False
        return answer

    def _await_start(self) -> None:
        said = b""
        while not said.endswith(READY):
            if not (line := self.answers.readline()):
                text = said.decode(errors="replace").strip()
                raise CaseError(f"cannot start the Python that reads scripts: {text}")
            said += line

    def close_pipes(self) -> None:
        self.requests.close()
        self.answers.close()


_child: _Child | None = None
_lock = Lock()


def read_in_child(path: Path) -> Feeder:
    with _lock:
        answer = _answer(path)
    for message in answer.warnings:
        warn(message)
    if isinstance(answer.outcome, Exception):
        raise answer.outcome
    feeder: Feeder = answer.outcome
    return feeder


def _answer(path: Path) -> Answer:
    global _child
    while True:
        child = _child = _child or _Child()
        folder, answer = Path(mkdtemp(prefix="ciflow-")), None
        try:
            start = folder if path.is_absolute() else Path.cwd()
            request = Request(path=path, cwd=start, folder=folder, seconds=_LONGEST_CALL_SECONDS)
            if answer := child.ask(request):
                return answer
            place = last_place(folder) or path
            if has_timed_out(folder):
                raise CaseError(f"{place}: OpenDSS did not return within {request.seconds:g} s")
            if child.is_new:  # Otherwise an earlier script may have damaged its memory.
                raise CaseError(f"{place}: OpenDSS (dss-python) crashed, or ran out of memory")
        finally:
            if answer is None:
                _stop()
            shutil.rmtree(folder, ignore_errors=True)


def _stop() -> None:
    global _child
    child, _child = _child, None
    if child:
        child.process.kill()
        child.close_pipes()
        child.process.wait()


def _leave_to_parent() -> None:
    """A fork starts a child of its own, and must not keep its parent's alive."""
    global _child, _lock
    if _child:
        _child.process.returncode = 0  # It is not ours to wait for.
        with suppress(OSError):
            _child.close_pipes()
    _child, _lock = None, Lock()


atexit.register(_stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_parent)
