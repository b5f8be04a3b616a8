"""Reads the matrix of a MATPOWER change table, such as contab_ACTIVSg200.m."""

import re
from bisect import bisect_left
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ciflow.adapters.files import read_text
from ciflow.adapters.matpower.language.interpreter import Interpreter, known
from ciflow.adapters.matpower.language.statements import parse
from ciflow.adapters.matpower.language.syntax import Assignment, Matrix, SourceError, Statement
from ciflow.errors import CaseError

_WIDTH = 7
_ROW_OR_COMMENT = re.compile(r"[%#][^\n]*|([^\s;%#][^\n;%#]*)")


class ChangeRow(NamedTuple):
    """The columns of idx_ct, without the probability. `place` is "line 7", or else "row 3"."""

    label: float
    table: float
    row: float
    column: float
    how: float
    value: float
    place: str


def read_change_table(path: Path) -> list[ChangeRow]:
    text = read_text(path)
    line_ends = [match.start() for match in re.finditer("\n", text)]

    def line(position: int) -> str:
        return f"line {bisect_left(line_ends, position) + 1}"

    try:
        program = parse(text)
        interpreter = Interpreter(program.local_functions)
        interpreter.run(program.body)
        name = program.outputs[0] if program.outputs else "chgtab"
        table = known(interpreter.variables.get(name, ""))
    except SourceError as error:
        raise CaseError(f"{path}, {line(error.position)}: {error}") from None
    except CaseError as error:
        raise CaseError(f"{path}: {error}") from None
    if not (isinstance(table, np.ndarray) and table.dtype.kind == "f" and table.shape[1] == _WIDTH):
        raise CaseError(
            f"{path}: it is no change table, as {name} is no matrix of {_WIDTH} columns"
        )
    places = [line(position) for position in _row_positions(text, program.body, name)]
    if len(places) != len(table):  # It is computed, and not written out.
        places = [f"row {k + 1}" for k in range(len(table))]
    return [
        ChangeRow(label=label, table=kind, row=row, column=column, how=how, value=value, place=at)
        for (label, _, kind, row, column, how, value), at in zip(
            table.tolist(), places, strict=True
        )
    ]


def _row_positions(text: str, body: list[Statement], name: str) -> list[int]:
    own = [each.value for each in body if isinstance(each, Assignment) and each.target.name == name]
    if len(own) != 1 or not isinstance(matrix := own[0], Matrix):
        return []
    positions: list[int] = []
    for row in matrix.rows:
        starts = (x.start() for x in _ROW_OR_COMMENT.finditer(text, row.position) if x[1])
        positions += islice(starts, len(row.content) if isinstance(row.content, np.ndarray) else 1)
    return positions
