"""The fast path: rows of bare numbers or bare names go straight into arrays.

A run stops at the first row that holds anything else. The parser takes that one row and calls
again, so no row is read more than a few times.
"""

import re

import numpy as np

from ciflow.adapters.matpower.language.syntax import Row
from ciflow.adapters.matpower.values import Array, cell_column

# What may open a block comment is left to the scanner.
_ROW_END = r"(?=[;\n%#\]}])(?:[; \t\n]++|[%#](?!\{)[^\n]*+)*+"
_NUMBER_ROW = re.compile(r"([-+0-9.eEdD \t,IinfNa]++)" + _ROW_END)
_NAME_ROW = re.compile(r"'((?:[^'\n]++|'')*+)'[ \t]*+" + _ROW_END)
# A number that another follows cannot be the start of an expression.
_LEADING_NUMBERS = re.compile(
    r"(?:[-+]?[0-9]++\.?[0-9]*+(?:[eE][-+]?[0-9]++)?[ \t,][ \t]*+(?=[-+]?[0-9]))*+"
)
_EMPTY_CELL = re.compile(r"^[ \t]*+,|,[ \t]*+,", re.MULTILINE)
_NUMPY_SPELLING = str.maketrans("dD,", "ee ")
_LARGEST_BATCH = 2048


def read_number_rows(text: str, start: int) -> tuple[Row | None, int]:
    """Read the equally long rows of numbers at `start`; return them and the position after."""
    blocks: list[Array] = []
    position = start
    # Batches grow while they succeed, so one that fails costs no more than the rows before it.
    count = 1
    while True:
        block, after = _read_batch(text, position, count)
        if block is not None and (not blocks or block.shape[1] == blocks[0].shape[1]):
            blocks.append(block)
            position, count = after, min(2 * count, _LARGEST_BATCH)
        elif count > 1:
            count = 1
        else:
            return (Row(start, np.concatenate(blocks)) if blocks else None), position


def read_name_rows(text: str, start: int) -> tuple[Row | None, int]:
    """Read the rows of one quoted name each at `start`; return them and the position after."""
    names = []
    position = start
    while match := _NAME_ROW.match(text, position):
        names.append(match[1].replace("''", "'"))
        position = match.end()
    return (Row(start, cell_column(names)) if names else None), position


def read_leading_numbers(text: str, start: int) -> tuple[list[float], int]:
    """Read bare numbers within a row that is not plain; return them and the position after."""
    match = _LEADING_NUMBERS.match(text, start)
    cells = match[0] if match else ""
    return list(map(float, cells.replace(",", " ").split())), start + len(cells)


def _read_batch(text: str, position: int, count: int) -> tuple[Array | None, int]:
    rows: list[str] = []
    while len(rows) < count and (match := _NUMBER_ROW.match(text, position)):
        rows.append(match[1])
        position = match.end()
    cells = "\n".join(rows)
    if not rows or ("," in cells and _EMPTY_CELL.search(cells)):
        return None, position
    try:
        lines = cells.translate(_NUMPY_SPELLING).split("\n")
        return np.loadtxt(lines, comments=None, ndmin=2), position
    except ValueError:  # Rows of unequal length, or an expression such as 1 - 2.
        return None, position
