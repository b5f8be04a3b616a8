"""Handing a file, or a set of CGMES profiles, to pypowsybl."""

import io
import re
import zipfile
import zlib
from codecs import BOM_UTF8
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from ciflow.adapters.files import MAX_FILE_BYTES
from ciflow.errors import CaseError

ENDINGS = ".xiidm", ".iidm", ".jiidm", ".biidm", ".uct", ".dgs", ".xml"
_MAX_BYTES = 16 * MAX_FILE_BYTES  # Of a set, unpacked.
_MAX_DEPTH = 3  # Of archives within archives.
_UNREADABLE = OSError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError
_HEAD_BYTES = 20_000
_DEPENDS_ON = re.compile(rb'Model\.DependentOn\s+rdf:resource="([^"]+)"')
_MODEL = re.compile(rb'FullModel\s[^>]*rdf:about="([^"]+)"')
_PROFILE = re.compile(rb"Model\.profile>([^<]+)<")


def load_network(path: Path) -> Any:
    if not path.exists():
        raise CaseError(f"cannot read {path}: no such file or directory")
    if not find_spec("pypowsybl"):
        raise CaseError(f'{path} needs pypowsybl: in a checkout, pip install ".[powsybl]"')
    import pypowsybl

    profiles = _profiles(path)
    try:
        if profiles:
            return pypowsybl.network.load_from_binary_buffer(_zipped(profiles))
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return pypowsybl.network.load(_as_pypowsybl_takes_it(path, Path(folder)))
    except pypowsybl.PyPowsyblError as error:
        cause = _missing_boundary(profiles) or f"pypowsybl cannot read it: {error}"
        raise CaseError(f"{path}: {cause}") from None
    except _UNREADABLE as error:
        raise CaseError(f"cannot read {path}: {error}") from None


def _as_pypowsybl_takes_it(path: Path, folder: Path) -> Path:
    """Unzipped, with its ending in lower case, and a UCTE file without a byte order mark.

    The path is absolute, since Java keeps the working directory that it began with.
    """
    if path.suffix.lower() == ".zip":
        found = dict(_Unpacker(ENDINGS).members_of(path))
        if len(found) != 1:
            raise CaseError(f"{path} holds neither CGMES profiles nor just one network file")
        ((name, content),) = found.items()
    elif path.suffix.lower() == ".uct" or not path.suffix.islower():
        name, content = path.name, path.read_bytes()
    else:
        return path.resolve()
    stem, _, ending = name.rpartition(".")
    (copy := folder / f"{stem}.{ending.lower()}").write_bytes(content.removeprefix(BOM_UTF8))
    return copy


def _profiles(path: Path) -> dict[str, bytes]:
    """CGMES's files in a folder or an archive. Operators often zip each one, and then the set."""
    if not (path.is_dir() or path.suffix.lower() in (".zip", ".xml")):
        return {}
    found: dict[str, bytes] = {}
    try:
        for name, content in _Unpacker((".xml",)).members_of(path):
            if b"rdf:RDF" in content[:_HEAD_BYTES] and found.setdefault(name, content) != content:
                raise CaseError(f"{path} holds two different files {name}; pass one set of them")
    except _UNREADABLE as error:
        raise CaseError(f"cannot read {path}: {error}") from None
    if found and path.suffix.lower() == ".xml":
        raise CaseError(f"{path} is one profile of a CGMES set; pass the set's folder or .zip")
    if path.is_dir() and not found:
        raise CaseError(f"{path} is a folder, and holds no CGMES profiles")
    return found


class _Unpacker:
    def __init__(self, endings: tuple[str, ...]) -> None:
        self._endings, self._bytes = (*endings, ".zip"), 0

    def members_of(self, path: Path) -> Iterator[tuple[str, bytes]]:
        files = sorted([*path.glob("*"), *path.glob("*/*")]) if path.is_dir() else [path]
        for file in files:
            if file.is_file() and self._takes(file.name, file.stat().st_size):
                yield from self._unpacked(file.name, file.read_bytes(), 0)

    def _takes(self, name: str, size: int) -> bool:
        # macOS adds a file "._name" for each.
        if name.startswith("._") or not name.lower().endswith(self._endings):
            return False
        self._bytes += size
        if self._bytes > _MAX_BYTES:
            raise OSError(f"it holds more than {_MAX_BYTES // 2**30} GiB")
        return True

    def _unpacked(self, name: str, content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if not name.lower().endswith(".zip"):
            yield re.sub(r"\.xml$", ".xml", name, flags=re.IGNORECASE), content
            return
        if depth == _MAX_DEPTH:
            raise OSError(f"its archives are nested more than {_MAX_DEPTH} deep")
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for member in archive.infolist():
                inner = PurePosixPath(member.filename.replace("\\", "/")).name
                if self._takes(inner, member.file_size):
                    yield from self._unpacked(inner, archive.read(member), depth + 1)


def _zipped(files: dict[str, bytes]) -> io.BytesIO:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer


def _missing_boundary(profiles: dict[str, bytes]) -> str | None:
    """An equipment profile depends on nothing but the boundary set."""
    heads = {name: content[:_HEAD_BYTES] for name, content in profiles.items()}
    present = {model for head in heads.values() for model in _MODEL.findall(head)}
    for name, head in heads.items():
        is_equipment = any(
            re.search(b"EquipmentCore|CoreEquipment", x) for x in _PROFILE.findall(head)
        )
        missing = set(_DEPENDS_ON.findall(head)) - present
        if is_equipment and missing:
            model = min(missing).decode(errors="replace")
            return f"{name} needs the boundary set {model}; add its EQ_BD and TP_BD files"
    return None
