"""PSS/E's .raw files: sections in a fixed order, each ended by a record that starts with 0."""

import re
from collections.abc import Iterator
from math import ceil
from typing import Any, NamedTuple

from ciflow.adapters.psse.formats.layouts import HEADER, VERSIONS, lines_of, sections
from ciflow.adapters.psse.records import GridFile, Records
from ciflow.errors import CaseError, warn

# Commas or blanks part the fields. A quote ends only before one of them, as names hold apostrophes.
_FIELD = re.compile(
    r"""\s*+(?:(['"])(.*?)\1(?=[\s,/]|$)|([^\s,/]++)|(/.*)|(?=,))\s*+,?""", re.DOTALL
)
_PLAIN_FIELD = r""" *+(?:[-+.\w]++|'[^',]*+') *+"""
_PLAIN = re.compile(f"{_PLAIN_FIELD}(?:,{_PLAIN_FIELD})*+")
# What the comment after a section's end calls each section; the more specific come first.
_TITLES = {
    "fixshunt": r"fixed",
    "swshunt": r"switched sh",
    "sysswd": r"switching dev",
    "impcor": r"correction",
    "acline": r"branch",
    "transformer": r"transformer",
    "bus": r"\bbus\b",
    "load": r"\bload\b",
    "generator": r"generator",
    "twotermdc": r"two.terminal",
    "facts": r"facts",
}


class _Line(NamedTuple):
    number: int
    cells: list[Any]
    comment: str

    @property
    def first(self) -> str:
        return (self.cells[0] or "").strip().upper()


def _split(number: int, text: str) -> _Line:
    if _PLAIN.fullmatch(text):  # As PSS/E writes it. This is several times as fast.
        return _Line(
            number=number, cells=[*map(str.strip, text.replace("'", "").split(","))], comment=""
        )
    fields = _FIELD.findall(text)
    comment = fields.pop()[3] if fields and fields[-1][3] else ""
    return _Line(
        number=number,
        cells=[quoted if mark else bare or None for mark, quoted, bare, _ in fields],
        comment=comment,
    )


def read_raw(name: str, text: str) -> GridFile:
    numbered = [pair for pair in enumerate(text.split("\n"), 1) if pair[1].lstrip()[:2] != "@!"]
    start = next((k for k, (_, line) in enumerate(numbered) if line.strip()), None)
    if start is None:
        raise CaseError(f"{name}: the file is empty")
    header = _split(*numbered[start])
    caseid = Records(
        fields=HEADER, rows=[header.cells], place=lambda *_: f"{name}, line {header.number}"
    )
    # Two lines of free text follow the header.
    lines = [line for pair in numbered[start + 3 :] if any((line := _split(*pair)).cells)]
    reader = _Reader(GridFile(name, {"caseid": caseid}), _version(caseid, header), lines)
    return reader.read()


def _version(caseid: Records, header: _Line) -> int:
    caseid.refuse(caseid.codes("ic", 0) != 0, "ic", "marks changes to a case, and not a whole one")
    stated = re.search(r"PSS\S*E[- ]*(\d\d)", header.comment, re.IGNORECASE)
    version = int(caseid.codes("rev", 0)[0]) or (int(stated[1]) if stated else 0)
    if version not in VERSIONS:
        found = f"this is version {version}" if version else "no version stands in the third field"
        text = f"{found}; ciflow reads the .raw versions 30 and 32 to 35, which PSS/E can save as"
        raise caseid.error(0, "rev", text)
    return version


class _Reader:
    def __init__(self, file: GridFile, version: int, lines: list[_Line]) -> None:
        self._file, self._version = file, version
        self._lines = lines[::-1]

    def read(self) -> GridFile:
        if self._version >= 34:
            self._read_settings()
        left = sections(self._version)
        while left and self._lines and self._lines[-1].first != "Q":
            section = left.pop(0)
            end = self._read_section(section)
            if end is None:
                return self._file
            left = self._following(section, left, end)
        if not self._lines and "area" in left:
            raise CaseError(
                f"{self._file.name}: the file ends before its {left[0]} data, without Q"
            )
        if not self._lines and "swshunt" in left:
            warn(f"{self._file.name} ends without Q, before its switched shunts: is it whole?")
        return self._file

    def _read_settings(self) -> None:
        has_any = False
        while self._lines and re.fullmatch(r"[A-Z]{2,}", self._lines[-1].first):
            has_any, text = True, " ".join(filter(None, self._lines.pop().cells))
            if found := re.search(r"THRSHZ\s*=\s*(\d*\.?\d+(E[-+]?\d+)?)", text, re.IGNORECASE):
                self._file.threshold = float(found[1])
        if self._lines and self._lines[-1].first == "0":
            self._lines.pop()
        elif has_any:
            raise self._error(
                self._lines[-1].number if self._lines else 0,
                "expected the 0 that ends the system-wide data",
            )

    def _read_section(self, section: str) -> _Line | None:
        """Returns the line that ends it, or None if that also ends the file."""
        layout = lines_of(section, self._version)
        owner = [k for k, fields in enumerate(layout) for _ in fields]
        rows: list[list[str | None]] = []
        numbers: list[list[int]] = []

        def place(row: int, column: int) -> str:
            own = numbers[row]
            return (
                f"{self._file.name}, line {own[min(owner[column], len(own) - 1)]} ({section} data)"
            )

        self._file.sections[section] = Records(
            fields=[f for line in layout for f in line], rows=rows, place=place
        )
        while (line := self._next(section)).first not in ("0", "Q"):
            for record in self._records(section, line):
                rows.append([])
                for own, fields in zip(record, layout, strict=False):
                    rows[-1] += (own.cells + [None] * len(fields))[: len(fields)]
                numbers.append([own.number for own in record])
            if section == "sub":  # Its inner sections end with 0 too. One name is enough.
                return None
        return line if line.first == "0" else None

    def _records(self, section: str, first: _Line) -> Iterator[list[_Line]]:
        """The lines of the record that starts here; of a correction table, each of its points."""
        if section == "impcor":
            yield from self._points(first)
        elif section == "gne":
            yield [self._device(first)]
        else:
            more = 2 * (section in ("twotermdc", "vscdc"))
            if section == "transformer":
                more = 4 if self._count(first, 2) else 3
            elif section == "ntermdc":
                more = sum(self._count(first, k) for k in (1, 2, 3))
            yield [first, *(self._next(section) for _ in range(more))]

    def _points(self, line: _Line) -> Iterator[list[_Line]]:
        table, cells, width = line.cells[0], line.cells[1:], 3 if self._version >= 34 else 2
        while True:
            for k in range(0, len(cells) - 1, width):
                if not any(re.search("[1-9]", cell or "") for cell in cells[k + 1 : k + width]):
                    return
                yield [line._replace(cells=[table, *cells[k : k + width]])]
            if width == 2 or len(cells) < 18:
                return
            cells = (line := self._next("impcor")).cells

    def _device(self, first: _Line) -> _Line:
        """Its name and status. Its values follow, ten to a line."""
        counts = (self._count(first, 3 + self._count(first, 2) + k) for k in range(3))
        status = self._next("gne")
        for _ in range(sum(ceil(count / 10) for count in counts)):
            self._next("gne")
        return first._replace(cells=[first.cells[0], status.cells[0]])

    def _following(self, section: str, left: list[str], end: _Line) -> list[str]:
        """The order alone counts, but a comment that contradicts it shows a wrong version."""
        titles = re.search(r"end of(.*?)(?:begin(.*))?$", end.comment, re.IGNORECASE)
        ended, begun = (_titled(titles[k] if titles else None) for k in (1, 2))
        if ended in (None, section) and begun in left:
            return left[left.index(begun) :]
        if ended in (None, section) and (begun is None or not left):
            return left
        follows = f"{left[0] if left else 'no'} data follows"
        text = f"in version {self._version} this ends the {section} data, and {follows}"
        raise self._error(end.number, f"{text}, but the comment says {end.comment[1:].strip()!r}")

    def _next(self, section: str) -> _Line:
        if not self._lines:
            raise CaseError(f"{self._file.name}: the file ends in the middle of its {section} data")
        return self._lines.pop()

    def _count(self, line: _Line, column: int) -> int:
        cell = (line.cells[column] if column < len(line.cells) else None) or "0"
        if not re.fullmatch(r"[-+]?[0-9]{1,9}(\.0*)?", cell.strip()):
            raise self._error(line.number, f"field {column + 1} is {cell!r}, not a whole number")
        return abs(int(float(cell)))

    def _error(self, number: int, text: str) -> CaseError:
        return CaseError(f"{self._file.name}, line {number}: {text}")


def _titled(words: str | None) -> str | None:
    found = (
        name for name, title in _TITLES.items() if re.search(title, words or "", re.IGNORECASE)
    )
    return next(found, None)
