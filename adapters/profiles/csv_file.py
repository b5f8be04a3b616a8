"""Profiles from a CSV file, as spreadsheets save it."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.files import read_text
from ciflow.adapters.profiles.rows import KEYWORDS
from ciflow.compiled.arrays import Floats
from ciflow.errors import CaseError, warn

_QUANTITY = "|".join(name.replace("_", "[ _-]?") for name in KEYWORDS)
_COLUMN = re.compile(rf"({_QUANTITY})[\s:_.-]*(\d+)", re.IGNORECASE)
_BY_LETTERS = {name.replace("_", ""): name for name in KEYWORDS}
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)
_DELIMITERS = ",;\t|"
# 1,234 and 1.234 are a fraction in one country and a thousand in the next.
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": "", "\u202f": "", " ": "", "'": "", "\u2019": ""})

Line = tuple[int, list[str]]


def read_profiles(path: Path, decimal: str | None = None) -> dict[str, Any]:
    """A DataFrame for each keyword of `solve_series` that the file has columns for.

    One column that names no quantity may label the steps. Lines above the header are skipped.
    """
    import pandas as pd

    if decimal not in (None, ".", ","):
        raise CaseError(f"the decimal mark is . or , and not {decimal!r}")
    text = read_text(path)
    delimiter, header_line, header = _find_header(path, text)
    lines = [line for line in _lines(path, text, delimiter) if line[0] > header_line]
    if lines and any(_TOTAL.fullmatch(cell) for cell in lines[-1][1]):
        warn(f"{path}, line {lines.pop()[0]}: this row of totals is not a step, and is ignored")
    if not lines:
        raise CaseError(f"{path}: there are no steps below the header in line {header_line}")
    for number, cells in lines:
        if any(cells[len(header) :]):
            raise CaseError(
                f"{path}, line {number}: {len(cells)} cells, but the header has {len(header)}"
            )
        cells += [""] * (len(header) - len(cells))
    matches = {k: match for k, name in enumerate(header) if (match := _COLUMN.fullmatch(name))}
    labels = _labels(path, header_line, header, lines, set(matches))
    mark = decimal or _decimal_mark(path, lines, list(matches), delimiter)
    columns: dict[str, dict[int, Floats]] = {}
    for k, match in matches.items():
        found = columns.setdefault(_BY_LETTERS[re.sub("[ _-]", "", match[1].lower())], {})
        if int(match[2]) in found:
            raise CaseError(f"{path}, line {header_line}: the column {header[k]} is there twice")
        found[int(match[2])] = _numbers(path, lines, k, header[k], mark)
    return {name: pd.DataFrame(found, labels) for name, found in columns.items()}


def _lines(path: Path, text: str, delimiter: str) -> Iterator[Line]:
    """The lines that hold anything but a comment, with their numbers."""
    reader = csv.reader(
        io.StringIO(text.rstrip("\x1a")), delimiter=delimiter, skipinitialspace=True
    )
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                yield reader.line_num, cells
    except csv.Error as error:
        raise CaseError(f"{path}, line {reader.line_num}: {error}") from None


def _find_header(path: Path, text: str) -> tuple[str, int, list[str]]:
    """The first line that names a quantity, split by the delimiter that makes it name the most."""
    best: tuple[int, str, int, list[str]] = 0, ",", 0, []
    for delimiter in _DELIMITERS:
        for _, (number, cells) in zip(range(50), _lines(path, text, delimiter), strict=False):
            if count := sum(bool(_COLUMN.fullmatch(cell)) for cell in cells):
                if count > best[0]:
                    best = count, delimiter, number, cells
                break
    if not best[0]:
        raise CaseError(f"{path}: no header names a column such as load_p:5 (quantity, colon, id)")
    # In a file of one column, a comma is a decimal mark.
    return ";" if len(best[3]) == 1 else best[1], *best[2:]


def _labels(path: Path, line: int, header: list[str], lines: list[Line], used: set[int]) -> Any:
    """A misspelt column must not pass for a label, or its profile would be lost silently."""
    others = [k for k, name in enumerate(header) if k not in used and any(c[k] for _, c in lines)]
    misspelt = [
        k for k in others if re.search(r"[:_]\s*\d+$|load|gen|storage", header[k], re.IGNORECASE)
    ]
    for k in misspelt:
        raise CaseError(
            f"{path}, line {line}: column {k + 1}, {header[k]!r}, is no quantity and id such as "
            f"load_p:5; the quantities are {', '.join(KEYWORDS)}"
        )
    for k in others[1:]:
        warn(f"{path}: column {k + 1}, {header[k]!r}, names no quantity and is ignored")
    return [cells[others[0]] for _, cells in lines] if others else None


def _decimal_mark(path: Path, lines: list[Line], columns: list[int], delimiter: str) -> str:
    doubt = None
    for number, cells in lines:
        for cell in (cells[k].translate(_TIDY) for k in columns):
            marks = [char for char in cell if char in ".,"]
            if _EITHER_WAY.fullmatch(cell):
                doubt = doubt or (None if delimiter != ";" and "." in cell else (number, cell))
            elif marks:
                # A mark that is there twice groups thousands; else the last one is the decimal.
                return marks[-1] if marks.count(marks[-1]) == 1 else ".,"[marks[-1] == "."]
    if doubt:
        raise CaseError(
            f"{path}, line {doubt[0]}: {doubt[1]} may be a fraction or a thousand; "
            "say which mark is the decimal one with --decimal"
        )
    return "."


def _numbers(path: Path, lines: list[Line], column: int, name: str, mark: str) -> Floats:
    group = ".,"[mark == "."]
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?")
    values = np.empty(len(lines))
    for step, (number, cells) in enumerate(lines):
        cell = cells[column].translate(_TIDY)
        cell = cell.replace(group, "") if group in cell and grouped.fullmatch(cell) else cell
        try:
            values[step] = (
                np.nan if group in cell or "_" in cell else float(cell.replace(mark, "."))
            )
        except ValueError:
            values[step] = np.nan
        if not np.isfinite(values[step]):
            found = f"{cells[column]!r} is not a number" if cell else "the cell is empty"
            raise CaseError(f"{path}, line {number} (step {step}), column {name}: {found}")
    return values
