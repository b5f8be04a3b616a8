"""PSS/E's .raw files: sections in a fixed order, each ended by a record that starts with 0."""

import re
from collections.abc import Iterator
from math import ceil

from ciflow.adapters.psse.formats.fields import Line, split
from ciflow.adapters.psse.formats.layouts import HEADER, OLDEST, lines_of, sections
from ciflow.adapters.psse.formats.version23 import bring_up_to_date
from ciflow.adapters.psse.formats.versions import version_of
from ciflow.adapters.psse.records import GridFile, Records
from ciflow.errors import CaseError, warn

# What the comment after a section's end calls each section; the more specific come first.
_TITLES = {
    "fixshunt": r"fixed",
    "swshunt": r"switched sh",
    "sysswd": r"switching dev",
    "impcor": r"correction",
    "transformer": r"(?<!non.)transformer",
    "acline": r"branch",
    "bus": r"\bbus\b",
    "load": r"\bload\b",
    "generator": r"generator",
    "twotermdc": r"two.terminal",
    "facts": r"facts",
}


def read_raw(name: str, text: str) -> GridFile:
    numbered = [pair for pair in enumerate(text.split("\n"), 1) if pair[1].lstrip()[:2] != "@!"]
    start = next((k for k, (_, line) in enumerate(numbered) if line.strip()), None)
    if start is None:
        raise CaseError(f"{name}: the file is empty")
    header = split(*numbered[start])
    caseid = Records(
        fields=HEADER, rows=[header.cells], place=lambda *_: f"{name}, line {header.number}"
    )
    # Two lines of free text follow the header.
    lines = [line for pair in numbered[start + 3 :] if any((line := split(*pair)).cells)]
    caseid.refuse(caseid.codes("ic", 0) != 0, "ic", "marks changes to a case, and not a whole one")
    version = version_of(caseid, header, lines)
    file = _Reader(GridFile(name, {"caseid": caseid}), version, lines).read()
    return bring_up_to_date(file) if version == OLDEST else file


class _Reader:
    def __init__(self, file: GridFile, version: int, lines: list[Line]) -> None:
        self._file, self._version = file, version
        self._lines = lines[::-1]
        self._rooms: dict[str, tuple[list[list[str | None]], list[list[int]]]] = {}

    def read(self) -> GridFile:
        if self._version >= 34:
            self._read_settings()
        left = sections(self._version)
        is_complete = sum(line.first == "0" for line in self._lines) > left.index("swshunt")
        while left and self._lines and self._lines[-1].first != "Q":
            section = left.pop(0)
            if section == "sub":
                self._read_substations()
            elif (end := self._read_section(section)) is None:
                return self._file
            elif not is_complete:
                left = _following(section, left, end)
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

    def _read_section(self, section: str, head: list[str] | None = None) -> Line | None:
        """Returns the line that ends it, or None if that also ends the file.

        Each record gets the cells of `head` before its own.
        """
        layout, (rows, numbers) = lines_of(section, self._version), self._room_for(section)
        # Old files may have a zone or an owner with the number 0.
        may_be_0 = self._version == OLDEST and section in ("zone", "owner")
        while (line := self._next(section)).first not in ("0", "Q") or (may_be_0 and line.cell(1)):
            line = line._replace(cells=[*head, *line.cells]) if head else line
            for record in self._records(section, line):
                rows.append([])
                for own, fields in zip(record, layout, strict=False):
                    rows[-1] += (own.cells + [None] * len(fields))[: len(fields)]
                numbers.append([own.number for own in record])
        return line if line.first == "0" else None

    def _room_for(self, section: str) -> tuple[list[list[str | None]], list[list[int]]]:
        """For the records' cells, and the numbers of their lines."""
        if section not in self._rooms:
            layout, name = lines_of(section, self._version), self._file.name
            owner = [k for k, fields in enumerate(layout) for _ in fields]
            rows, numbers = self._rooms[section] = [], []

            def place(row: int, column: int) -> str:
                own = numbers[row]
                return f"{name}, line {own[min(owner[column], len(own) - 1)]} ({section} data)"

            fields = [field for line in layout for field in line]
            self._file.sections[section] = Records(fields=fields, rows=rows, place=place)
        return self._rooms[section]

    def _read_substations(self) -> None:
        while self._lines and (line := self._next("sub")).first not in ("0", "Q"):
            for part in ("subnode", "subswd", "subterm"):
                if self._read_section(part, head=line.cells[:1]) is None:
                    return

    def _records(self, section: str, first: Line) -> Iterator[list[Line]]:
        """The lines of the record that starts here; of a correction table, each of its points."""
        if section == "impcor":
            yield from self._points(first)
        elif section == "gne":
            yield [self._device(first)]
        elif section == "swshunt" and OLDEST < self._version <= 30:
            yield [_with_all_fields(first)]
        else:
            more = 2 * (section in ("twotermdc", "vscdc"))
            if section == "transformer":
                more = 4 if self._count(first, 2) else 3
            elif section == "ntermdc":
                more = sum(self._count(first, k) for k in (1, 2, 3))
            yield [first, *(self._next(section) for _ in range(more))]

    def _points(self, line: Line) -> Iterator[list[Line]]:
        table, cells, width = line.cells[0], line.cells[1:], 3 if self._version >= 34 else 2
        while True:
            for k in range(0, len(cells) - 1, width):
                if not any(re.search("[1-9]", cell or "") for cell in cells[k + 1 : k + width]):
                    return
                yield [line._replace(cells=[table, *cells[k : k + width]])]
            if width == 2 or len(cells) < 18:
                return
            cells = (line := self._next("impcor")).cells

    def _device(self, first: Line) -> Line:
        """Its name and status. Its values follow, ten to a line."""
        counts = (self._count(first, 3 + self._count(first, 2) + k) for k in range(3))
        status = self._next("gne")
        for _ in range(sum(ceil(count / 10) for count in counts)):
            self._next("gne")
        return first._replace(cells=[first.cells[0], status.cells[0]])

    def _next(self, section: str) -> Line:
        if not self._lines:
            raise CaseError(f"{self._file.name}: the file ends in the middle of its {section} data")
        return self._lines.pop()

    def _count(self, line: Line, column: int) -> int:
        cell = (line.cells[column] if column < len(line.cells) else None) or "0"
        if not re.fullmatch(r"[-+]?[0-9]{1,9}(\.0*)?", cell.strip()):
            raise self._error(line.number, f"field {column + 1} is {cell!r}, not a whole number")
        return abs(int(float(cell)))

    def _error(self, number: int, text: str) -> CaseError:
        return CaseError(f"{self._file.name}, line {number}: {text}")


def _with_all_fields(shunt: Line) -> Line:
    """Some files of version 29 have no RMPCT before the name of the device that a shunt follows."""
    has_name_early = shunt.cells[5:6] not in ([], [None]) and not re.match(
        r"[-+.\d]", shunt.cell(5)
    )
    cells = [*shunt.cells[:5], None, *shunt.cells[5:]] if has_name_early else shunt.cells
    return shunt._replace(cells=cells)


def _following(section: str, left: list[str], end: Line) -> list[str]:
    """In a file that leaves sections out, only a comment can tell which one comes next."""
    titles = re.search(r"end of(.*?)(?:begin(.*))?$", end.comment[:200], re.IGNORECASE)
    ended, begun = (_titled(titles[k] if titles else None) for k in (1, 2))
    return left[left.index(begun) :] if ended in (None, section) and begun in left else left


def _titled(words: str | None) -> str | None:
    found = (
        name for name, title in _TITLES.items() if re.search(title, words or "", re.IGNORECASE)
    )
    return next(found, None)
