"""Reading text and replacing files."""

import errno
from pathlib import Path

import pytest

from ciflow.adapters import files
from ciflow.adapters.files import atomic_path, read_text
from ciflow.errors import CaseError
from tests.platforms import needs_posix


def test_windows_1252_takes_every_byte(tmp_path):
    (tmp_path / "a").write_bytes(b"\x80\x81\xe9\r\nb\rc")
    assert read_text(tmp_path / "a") == "€\x81é\nb\nc"


@pytest.mark.parametrize(
    ("name", "message"),
    [("missing", "no such file"), ("", "directory"), ("large", "limit"), ("cut", "damaged")],
)
def test_unreadable_file(tmp_path, monkeypatch, name, message):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10)
    (tmp_path / "large").write_bytes(b"x" * 11)
    (tmp_path / "cut").write_bytes("abc".encode("utf-16")[:-1])
    with pytest.raises(CaseError, match=f"{name}: .*{message}"):
        read_text(tmp_path / name)


def write(path, failure=None):
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        if failure:
            raise failure


def test_new_file_has_ordinary_permissions(tmp_path):
    (tmp_path / "ordinary").touch()
    write(tmp_path / "out")
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "ordinary").stat().st_mode


@needs_posix("permissions and symbolic links")
def test_replacing_keeps_permissions_and_links(tmp_path):
    (tmp_path / "out").touch(mode=0o600)
    (tmp_path / "link").symlink_to("out")
    write(tmp_path / "link")
    assert (tmp_path / "out").read_text() == "new"
    assert (tmp_path / "out").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), CaseError), (KeyError("bug"), KeyError)],
)
def test_failure_keeps_the_old_file_and_nothing_else(tmp_path, failure, raised):
    (tmp_path / "out").write_text("old")
    with pytest.raises(raised):
        write(tmp_path / "out", failure)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("name", "message"), [("no/out.m", "folder does not"), ("", "directory")])
def test_unwritable_path_is_named(tmp_path, name, message):
    with pytest.raises(CaseError, match=f"{name}: cannot write .*{message}"):
        write(tmp_path / name)


@pytest.fixture
def lock(monkeypatch):
    """Has a method of `Path` refuse a file so many times, as Windows does with an open one."""
    monkeypatch.setattr(files, "_OPEN_FILES_ARE_LOCKED", True)
    monkeypatch.setattr(files, "_RETRY_SECONDS", (0, 0))

    def lock(method, locked, times):
        usual, refusals = getattr(Path, method), iter(range(times, 0, -1))

        def refusing(*arguments, **keywords):
            if locked in arguments and next(refusals, 0):
                raise PermissionError(errno.EACCES, "Access is denied")
            return usual(*arguments, **keywords)

        monkeypatch.setattr(Path, method, refusing)

    return lock


@pytest.mark.parametrize(("method", "times"), [("open", 1), ("replace", 3)])
def test_a_file_that_is_open_in_excel_is_named_and_kept(tmp_path, lock, method, times):
    (tmp_path / "out").write_text("old")
    lock(method, tmp_path / "out", times)
    with pytest.raises(CaseError, match=r"out: cannot write .*open in another program"):
        write(tmp_path / "out")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_that_is_held_for_a_moment_is_replaced(tmp_path, lock):
    lock("replace", tmp_path / "out", 2)
    write(tmp_path / "out")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]
