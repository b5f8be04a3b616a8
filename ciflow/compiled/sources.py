"""The digest of all the source that a kernel's machine code can depend on."""

import re
import sys
from hashlib import sha256
from pathlib import Path
from time import time
from typing import NamedTuple

_STARTED = time()
_IMPORT = re.compile(rb"^from (ciflow\.\S+) import (\([^)]*|.*)", re.MULTILINE)
# It tells numba how to read a record, also for kernels that do not import it.
_REF = Path(__file__).with_name("ref.py")


class _Source(NamedTuple):
    spec: object  # A reload gives the module a new one.
    digest: bytes | None  # None if the file may not hold what this process has imported.
    imported: set[str]  # Modules of ciflow, and names in them.


def _read(file: Path, spec: object) -> _Source:
    try:
        text, status = file.read_bytes(), file.stat()
    except OSError:
        return _Source(spec=spec, digest=None, imported=set())
    imported = set()
    for owner, names in _IMPORT.findall(text):
        imported |= {owner, *(owner + b"." + name for name in re.findall(rb"\w+", names))}
    has_changed = any(_STARTED < stamp <= time() for stamp in (status.st_mtime, status.st_ctime))
    return _Source(
        spec=spec,
        digest=None if has_changed or file.suffix != ".py" else sha256(text).digest(),
        imported={name.decode() for name in imported},
    )


_REF_SOURCE = _read(_REF, None)
_SOURCES: dict[str, _Source] = {}


def _source(name: str) -> _Source:
    module = sys.modules.get(name)
    spec = getattr(module, "__spec__", None)
    if name not in _SOURCES or _SOURCES[name].spec is not spec:
        _SOURCES[name] = _read(Path(getattr(module, "__file__", None) or ""), spec)
    return _SOURCES[name]


def source_digest(module: str) -> str | None:
    """Of a module and of all that it imports of ciflow, directly or not.

    Ask while the module is being imported: an upgrade may replace the files later. None if there
    is no source, or if some was replaced already.
    """
    reached, waiting = {module: _source(module)}, [module]
    for name in waiting:
        new = (reached[name].imported & sys.modules.keys()) - reached.keys()
        reached |= {other: _source(other) for other in new}
        waiting += new
    digests = [_REF_SOURCE.digest, *(reached[name].digest for name in sorted(reached))]
    return None if None in digests else sha256(b"".join(filter(None, digests))).hexdigest()
