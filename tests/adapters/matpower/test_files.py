"""Reading text and replacing files."""

import errno

import pytest

from ciflow.adapters import files
from ciflow.adapters.files import atomic_path, read_text
from ciflow.errors import CaseError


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
