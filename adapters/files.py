"""Reading and writing the user's files."""

import codecs
import errno
import io
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from time import sleep
from typing import BinaryIO

from ciflow.errors import CaseError

MAX_FILE_BYTES = 256 * 2**20
_OPEN_FILES_ARE_LOCKED = os.name == "nt"
_RETRY_SECONDS = 0.05, 0.2, 0.75

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Python's codec rejects five unassigned bytes that Windows passes through.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)}


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A regular file of at most `MAX_FILE_BYTES`, or else a `CaseError`."""
    with ExitStack() as stack:
        try:
            status, cause = os.stat(path), None
            if stat.S_ISDIR(status.st_mode):
                cause = "it is a directory"
            elif not stat.S_ISREG(status.st_mode):
                cause = "it is not a regular file"
            elif (size := status.st_size) > MAX_FILE_BYTES:
                cause = f"its {size:,} bytes are over the limit of {MAX_FILE_BYTES >> 20} MiB"
            else:
                file = stack.enter_context(Path(path).open("rb"))
        except (OSError, ValueError) as error:
            cause = _describe(error)
        try:
            if cause is None:
                yield file
                return
        except OSError as error:
            cause = _describe(error)
    raise CaseError(f"{os.fspath(path)}: cannot read the file: {cause}")


def read_bytes(path: str | os.PathLike[str], most: int = -1) -> bytes:
    with _opened(path) as file:
        return file.read(most)


def read_lines(path: str | os.PathLike[str]) -> Iterator[str]:
    """The lines of `read_text`, of which only one is ever in memory."""
    with _opened(path) as file:
        encoding, ended_in_cr = _wide_encoding(file.read(4096)), False
        file.seek(0)
        with io.TextIOWrapper(file, encoding or "latin-1", newline="") as lines:
            try:
                for line in lines:
                    if not (ended_in_cr and line == "\r\n"):
                        text = line if encoding else _decode_line(_unmarked(line.encode("latin-1")))
                        yield text.lstrip("\ufeff").rstrip("\r\n\x1a") + "\n"
                    ended_in_cr = line.endswith("\r")
            except UnicodeDecodeError as error:
                raise _damaged(path, str(encoding), f": {error.reason}") from None


def _unmarked(content: bytes) -> bytes:
    return content.removeprefix(codecs.BOM_UTF8)


def _damaged(path: str | os.PathLike[str], encoding: str, detail: str) -> CaseError:
    return CaseError(
        f"{os.fspath(path)}: looks like {encoding.upper()} text, but is damaged{detail}"
    )


def read_text(path: str | os.PathLike[str]) -> str:
    """Decode a text file in Unicode or Windows-1252, with every line end turned into a newline."""
    content = read_bytes(path)
    if encoding := _wide_encoding(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError as error:
            raise _damaged(path, encoding, f" at byte {error.start}: {error.reason}") from None
    else:
        content = _unmarked(content)
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            # Line by line, since text pasted from another file can mix the two encodings.
            text = "".join(map(_decode_line, io.BytesIO(content)))
    # A Windows program that writes CRLF in text mode doubles the CR; DOS ends a file with Ctrl-Z.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").removesuffix("\x1a")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file with the same suffix beside `path`; it replaces `path` on success.

    On failure `path` is left as it was, and an `OSError` becomes a `CaseError`.
    """
    try:
        # Resolved, so that a link is written through and not replaced.
        target = Path(os.path.realpath(path))
        _check_replaceable(target)
        temporary = target.with_name(f".ciflow-{os.urandom(8).hex()}{Path(path).suffix}")
        temporary.touch(exist_ok=False)
    except (OSError, ValueError) as error:
        raise _write_error(path, error) from None
    try:
        yield temporary
        with suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        _replace(temporary, target)
    except OSError as error:
        raise _write_error(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _replace(temporary: Path, target: Path) -> None:
    """A virus scanner or an indexer holds a new file open for a moment."""
    for seconds in _RETRY_SECONDS if _OPEN_FILES_ARE_LOCKED else ():
        with suppress(PermissionError):
            temporary.replace(target)
            return
        sleep(seconds)
    temporary.replace(target)


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _WIDE_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Data files are mostly ASCII, which UTF-16 pads with a zero in every other byte.
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) * 8 > len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("latin-1").translate(_WINDOWS_1252)


def _check_replaceable(target: Path) -> None:
    """Refuse what a rename would overwrite although an ordinary write would not."""
    if not target.parent.is_dir():
        raise OSError("its folder does not exist")
    if target.is_dir():
        raise OSError("it is a directory")
    if target.exists() and not target.is_file():
        raise OSError("it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("it is read-only")
    if _OPEN_FILES_ARE_LOCKED and target.exists():
        # Fails before a long study, and before any other of its files is replaced.
        target.open("r+b").close()


def _write_error(path: str | os.PathLike[str], error: Exception) -> CaseError:
    return CaseError(f"{os.fspath(path)}: cannot write the file: {_describe(error)}")


def _describe(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):  # Windows has other words, in the user's language.
        return os.strerror(errno.ENOENT).lower()
    if isinstance(error, PermissionError) and _OPEN_FILES_ARE_LOCKED:
        return "permission denied; if it is open in another program, such as Excel, close it there"
    return error.strerror.lower() if isinstance(error, OSError) and error.strerror else str(error)
