"""Profiles from a CSV file, as spreadsheets save it."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.csv_table import EITHER_WAY, TIDY, CsvTable, Line, find_table
from ciflow.adapters.profiles.given import KEYWORDS
from ciflow.compiled.arrays import Floats
from ciflow.errors import CaseError, warn
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder

_QUANTITY = "|".join(name.replace("_", "[ _-]?") for name in KEYWORDS)
_QUANTITY += r"|[a-z][a-z0-9_]*\.[a-z][a-z0-9_]*(?=\s*:)"  # Or table.column, as trafo.tap_pos:3
_COLUMN = re.compile(rf"({_QUANTITY})[\s:_.-]*(\d+(?:-\S+)?)", re.IGNORECASE)
# A feeder's elements have names, and a phase may follow: load_p:671.a
_NAMED_COLUMN = re.compile(rf"({_QUANTITY})[\s:_.-]+([^\s,;|]+)", re.IGNORECASE)
# PowSyBl's ids may be any text.
_TEXT_COLUMN = re.compile(rf"({_QUANTITY})\s*:\s*(.+)", re.IGNORECASE)
_BY_LETTERS = {name.replace("_", ""): name for name in KEYWORDS}
_CELLS_AT_A_TIME = 300_000
_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_UNITS = {
    "mw": {f"{prefix}w": factor for prefix, factor in _PREFIXES.items()},
    "mvar": {f"{prefix}var": factor for prefix, factor in _PREFIXES.items()},
    "pu": {"pu": 1.0, "%": 0.01},
}
_SIGNS = {"percent": ("%",), "degree": ("°", "deg"), "celsius": ("°c",), "s": ("m/s",)}
_TRUTH = {"true": "1", "false": "0", "wahr": "1", "falsch": "0"}


def read_profiles(
    path: Path, decimal: str | None = None, grid: Network | Feeder | None = None
) -> Iterator[dict[str, Any]]:
    """Some steps at a time: the keywords of `solve_series`, with a DataFrame for each profile.

    One column that names no quantity may label the steps. Lines above the header are skipped.
    """
    import pandas as pd

    if decimal not in (None, ".", ","):
        raise CaseError(f"the decimal mark is . or , and not {decimal!r}")
    pattern = _NAMED_COLUMN if isinstance(grid, Feeder) else _COLUMN
    if grid is not None and grid.origin.has_text_ids:
        pattern = _TEXT_COLUMN
    table = find_table(path, lambda cells: sum(bool(pattern.fullmatch(cell)) for cell in cells))
    if table is None:
        raise CaseError(f"{path}: no header names a column such as load_p:5 (quantity, colon, id)")
    places = _quantities(table, pattern)
    used = [k for found in places.values() for k in found.values()]
    table, factors = _with_units(table, places)
    steps, label = _survey(table, set(used))
    mark = decimal or _decimal_mark(path, islice(table.body(), steps), used, table.delimiter)
    body, height = islice(table.body(), steps), max(64, _CELLS_AT_A_TIME // len(table.header))
    for first in range(0, steps, height):
        lines = list(islice(body, height))
        rows = range(first, first + len(lines))
        labels = rows if label is None else [cells[label] for _, cells in lines]
        frames = {
            name: pd.DataFrame(
                {
                    id_: _numbers(table, lines, first, k, mark) * factors.get(k, 1.0)
                    for id_, k in found.items()
                },
                labels,
            )
            for name, found in places.items()
        }
        by_column = {tuple(name.split(".")): x for name, x in frames.items() if "." in name}
        by_keyword = {name: x for name, x in frames.items() if "." not in name}
        yield by_keyword | {"profiles": by_column} if by_column else by_keyword


def _quantities(table: CsvTable, pattern: re.Pattern[str]) -> dict[str, dict[int | str, int]]:
    """For each keyword and id, its column."""
    places: dict[str, dict[int | str, int]] = {}
    for k, name in enumerate(table.header):
        if match := pattern.fullmatch(name):
            quantity = match[1].lower()
            found = places.setdefault(_BY_LETTERS.get(re.sub("[ _-]", "", quantity), quantity), {})
            is_number = match[2].isdecimal() and pattern is not _TEXT_COLUMN
            if found.setdefault(int(match[2]) if is_number else match[2], k) != k:
                where = f"{table.path}, line {table.header_line}"
                raise CaseError(f"{where}: the column {name} is there twice")
    return places


def _with_units(
    table: CsvTable, places: dict[str, dict[int | str, int]]
) -> tuple[CsvTable, dict[int, float]]:
    """A row of units under the header gives each column's factor to MW, Mvar or pu."""
    number, cells = next(table.body(), (0, table.header))
    quantities = {
        k: KEYWORDS.get(name, name.split("."))[1]
        for name, found in places.items()
        for k in found.values()
    }
    units = {k: re.sub(r"^in |[\[\]().\s]", "", cells[k].lower()) for k in quantities}
    is_text = not any(re.search(r"\d", unit) for unit in units.values())
    if not (is_text and any(unit in known for unit in units.values() for known in _UNITS.values())):
        return table, {}
    for k, unit in units.items():
        if unit not in ("", "-") and unit not in (known := _units_of(quantities[k])):
            raise CaseError(
                f"{table.path}, line {number}, column {table.header[k]}: "
                f"the unit {cells[k]!r} is not one of {', '.join(known)}"
            )
    factors = {k: _units_of(quantities[k]).get(unit, 1.0) for k, unit in units.items()}
    return table._replace(units_line=number), factors


def _units_of(column: str) -> dict[str, float]:
    """A column's name ends in its unit."""
    unit = column.rpartition("_")[2]
    return _UNITS.get(unit) or dict.fromkeys((unit, *_SIGNS.get(unit, ())), 1.0)


def _survey(table: CsvTable, used: set[int]) -> tuple[int, int | None]:
    """The number of steps, and the column that labels them."""
    path, width, steps = table.path, len(table.header), 0
    others, filled = set(range(width)) - used, set[int]()
    for number, cells in table.without_totals("a step"):
        if any(cells[width:]):
            raise CaseError(
                f"{path}, line {number}: {len(cells)} cells, but the header has {width}"
            )
        steps += 1
        filled.update(k for k in others if cells[k])
    if not steps:
        raise CaseError(f"{path}: there are no steps below the header in line {table.header_line}")
    return steps, _label_column(table, sorted(filled))


def _label_column(table: CsvTable, others: list[int]) -> int | None:
    """A misspelt column must not pass for a label, or its profile would be lost silently."""
    path, line, header = table.path, table.header_line, table.header
    for k in others:
        if re.search(r"[:_]\s*\d+$|load|gen|storage|tap_pos|in_service", header[k], re.IGNORECASE):
            raise CaseError(
                f"{path}, line {line}: column {k + 1}, {header[k]!r}, is no quantity and id such "
                f"as load_p:5 or trafo.tap_pos:3; the quantities are {', '.join(KEYWORDS)}"
            )
    for k in others[1:]:
        warn(f"{path}: column {k + 1}, {header[k]!r}, names no quantity and is ignored")
    return others[0] if others else None


def _decimal_mark(path: Path, lines: Iterable[Line], columns: list[int], delimiter: str) -> str:
    doubt = None
    for number, cells in lines:
        for cell in (cells[k].translate(TIDY) for k in columns):
            marks = [char for char in cell if char in ".,"]
            if EITHER_WAY.fullmatch(cell):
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


def _numbers(table: CsvTable, lines: list[Line], first: int, column: int, mark: str) -> Floats:
    group = ".,"[mark == "."]
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?")
    values, is_any_column = np.empty(len(lines)), "." in table.header[column].partition(":")[0]
    for step, (number, cells) in enumerate(lines):
        cell = cells[column].translate(TIDY)
        cell = _TRUTH.get(cell.lower(), cell) if is_any_column else cell
        cell = cell.replace(group, "") if group in cell and grouped.fullmatch(cell) else cell
        try:
            values[step] = (
                np.nan if group in cell or "_" in cell else float(cell.replace(mark, "."))
            )
        except ValueError:
            values[step] = np.nan
        if not np.isfinite(values[step]):
            found = f"{cells[column]!r} is not a number" if cell else "the cell is empty"
            where = f"line {number} (step {first + step}), column {table.header[column]}"
            raise CaseError(f"{table.path}, {where}: {found}")
    return values
