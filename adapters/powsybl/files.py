"""Handing a file, or a set of CGMES profiles, to pypowsybl."""

import io
import re
import zipfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

from ciflow.adapters.files import MAX_FILE_BYTES
from ciflow.errors import CaseError

_MAX_BYTES = 16 * MAX_FILE_BYTES  # Of a set, unpacked.
_MAX_DEPTH = 3  # Of archives within archives.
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
            network = pypowsybl.network.load_from_binary_buffer(_zipped(profiles))
        else:
            network = pypowsybl.network.load(path)
    except pypowsybl.PyPowsyblError as error:
        cause = _missing_boundary(profiles) or f"pypowsybl cannot read it: {error}"
        raise CaseError(f"{path}: {cause}") from None
    return network


def _profiles(path: Path) -> dict[str, bytes]:
    """CGMES's files in a folder or an archive. Operators often zip each one, and then the set."""
    if not (path.is_dir() or path.suffix.lower() in (".zip", ".xml")):
        return {}
    found: dict[str, bytes] = {}
    try:
        for name, content in _Unpacker().members_of(path):
            if b"rdf:RDF" in content[:_HEAD_BYTES] and found.setdefault(name, content) != content:
                raise CaseError(f"{path} holds two different files {name}; pass one set of them")
    except (OSError, zipfile.BadZipFile, RuntimeError, EOFError) as error:
        raise CaseError(f"cannot read {path}: {error}") from None
    if found and path.suffix.lower() == ".xml":
        raise CaseError(f"{path} is one profile of a CGMES set; pass the set's folder or .zip")
    if path.is_dir() and not found:
        raise CaseError(f"{path} is a folder, and holds no CGMES profiles")
    return found


class _Unpacker:
    def __init__(self) -> None:
        self._bytes = 0

    def members_of(self, path: Path) -> Iterator[tuple[str, bytes]]:
        files = sorted([*path.glob("*"), *path.glob("*/*")]) if path.is_dir() else [path]
        for file in files:
            if file.is_file() and self._takes(file.name, file.stat().st_size):
                yield from self._unpacked(file.name, file.read_bytes(), 0)

    def _takes(self, name: str, size: int) -> bool:
        if name.startswith("._") or not name.lower().endswith(
            (".xml", ".zip")
        ):  # macOS adds those.
            return False
        self._bytes += size
        if self._bytes > _MAX_BYTES:
            raise OSError(f"it holds more than {_MAX_BYTES // 2**30} GiB")
        return True

    def _unpacked(self, name: str, content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if not name.lower().endswith(".zip"):
            yield f"{name[:-4]}.xml", content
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
