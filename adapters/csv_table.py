"""Finding the table in a CSV file, as spreadsheets save it."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple

from ciflow.adapters.files import read_lines
from ciflow.errors import CaseError, warn

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
_DELIMITERS = ",;\t|"
# 1,234 and 1.234 are a fraction in one country and a thousand in the next.
EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
TIDY = str.maketrans({"\u2212": "-", "\u00a0": "", "\u202f": "", " ": "", "'": "", "\u2019": ""})

Line = tuple[int, list[str]]


class CsvTable(NamedTuple):
    path: Path
    delimiter: str
    header_line: int
    header: list[str]
    units_line: int = 0

    def body(self) -> Iterator[Line]:
        """Read anew at each call. Every line has a cell for each column."""
        width = len(self.header)
        for number, cells in _lines(self.path, self.delimiter):
            if number > max(self.header_line, self.units_line):
                yield number, cells + [""] * (width - len(cells))

    def without_totals(self, noun: str, filled: tuple[int, ...] = ()) -> Iterator[Line]:
        """The body, less a last row of totals. One with all of `filled` is no such row."""
        for (number, cells), following in pairwise(chain(self.body(), [(0, [])])):
            is_entry = filled and all(cells[k] and not _TOTAL.fullmatch(cells[k]) for k in filled)
            if following[0] or is_entry or not any(_TOTAL.fullmatch(cell) for cell in cells):
                yield number, cells
            else:
                warn(
                    f"{self.path}, line {number}: this row of totals is not {noun}, and is ignored"
                )


def _lines(path: Path, delimiter: str) -> Iterator[Line]:
    """The lines that hold anything but a comment, with their numbers."""
    reader = csv.reader(read_lines(path), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                yield reader.line_num, cells
    except csv.Error as error:
        raise CaseError(f"{path}, line {reader.line_num}: {error}") from None


def find_table(path: Path, known_columns: Callable[[list[str]], int]) -> CsvTable | None:
    """Its header is the first line with a known column, split so that it has the most of them."""
    best, most = None, 0
    for delimiter in _DELIMITERS:
        for number, cells in islice(_lines(path, delimiter), 50):
            if count := known_columns(cells):
                if count > most:
                    best = CsvTable(
                        path=path, delimiter=delimiter, header_line=number, header=cells
                    )
                    most = count
                break
    # In a file of one column, a comma is a decimal mark.
    return best._replace(delimiter=";") if best and len(best.header) == 1 else best
