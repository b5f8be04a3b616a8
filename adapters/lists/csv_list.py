"""A list of outages in a CSV file, with a row for each element."""

import re
from pathlib import Path
from typing import Any

from ciflow.adapters.csv_table import TIDY, CsvTable, Line, find_table
from ciflow.errors import CaseError, warn

_NEEDED, _NAMES = ("element", "index"), ("outage", "contingency")
_WHOLE = re.compile(r"([+-]?\d{1,18})(?:[.,]0*)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3}){0,4}")


def read_csv_list(
    path: Path, has_text_ids: bool = False
) -> list[tuple[str | None, str, list[Any] | str]]:
    """For each outage its name, its place, and its elements or why it cannot be followed.

    Rows with the same name fail together.
    """
    table = find_table(path, _known_columns)
    if table is None:
        raise CaseError(f"{path}: it needs the columns element and index, and may have outage")
    element, index = (_column(table, name) for name in _NEEDED)
    lines = list(table.without_totals("an outage", filled=(element, index)))
    naming = _name_column(table, lines, read={element, index})
    groups: dict[str | int, list[Line]] = {}
    for number, cells in lines:
        # Names that differ only in their spaces look the same in a spreadsheet.
        key = "" if naming is None else " ".join(cells[naming].split())
        groups.setdefault(key or number, []).append((number, cells))
    found: list[tuple[str | None, str, list[Any] | str]] = []
    for own in groups.values():
        members: list[Any] | str
        try:
            members = [_member(table, line, element, index, has_text_ids) for line in own]
        except CaseError as error:
            members = str(error)
        number, cells = own[0]
        name = "" if naming is None else cells[naming]
        found.append((name or None, f"{path}, line {number}", members))
    return found


def _known_columns(cells: list[str]) -> int:
    return len(cells) if set(_NEEDED) <= {cell.lower() for cell in cells} else 0


def _column(table: CsvTable, name: str) -> int:
    first, *more = (k for k, cell in enumerate(table.header) if cell.lower() == name)
    if more:
        raise CaseError(f"{table.path}, line {table.header_line}: the column {name} is there twice")
    return first


def _name_column(table: CsvTable, lines: list[Line], read: set[int]) -> int | None:
    """Known by its heading, or else by its place in front. The rest are warned of."""
    header = table.header
    others = [k for k in range(len(header)) if k not in read and any(x[k] for _, x in lines)]
    headed = [k for name in _NAMES for k in others if header[k].lower() == name]
    # A column further right may hold remarks, and equal ones must not join two outages.
    in_front = [k for k in others if k < min(read)]
    of_text = [k for k in in_front if not all(_WHOLE.fullmatch(x[k] or "0") for _, x in lines)]
    naming = next(iter(headed or of_text or in_front), None)
    for k in others:
        if k != naming:
            hint = '; head it "outage" if it names the outages' * (not headed)
            warn(f"{table.path}: column {k + 1}, {header[k]!r}, is not read{hint}")
    return naming


def _member(
    table: CsvTable, line: Line, element: int, index: int, has_text_ids: bool
) -> tuple[str, int | str]:
    (number, cells), width = line, len(table.header)
    if any(cells[width:]):
        raise CaseError(f"line {number} has {len(cells)} cells, but the header has {width}")
    if not (cells[element] and cells[index]):
        raise CaseError(f"the element or its index is missing in line {number}")
    kind, digits = cells[element].lower(), cells[index].translate(TIDY)
    if has_text_ids:
        return kind, cells[index]
    whole, grouped = _WHOLE.fullmatch(digits), _GROUPED.fullmatch(digits)
    if whole and grouped:
        raise CaseError(
            f"the index {digits} in line {number} may be {whole[1]} or {whole[1]}000; "
            "write it without a mark"
        )
    if grouped:
        return kind, int(digits.replace(grouped[1], ""))
    return kind, int(whole[1]) if whole else cells[index]
