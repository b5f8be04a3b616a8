"""The syntax tree of a `.m` case file. A position is an offset into its text."""

from dataclasses import dataclass
from typing import TypeAlias

from ciflow.adapters.matpower.values import Array


class SourceError(Exception):
    """A fault at a position in the text."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


@dataclass(slots=True)
class Subscript:
    """`(a, b)` or `{a, b}` after a name. A lone colon is the text ":", as in MATLAB."""

    arguments: list["Expression"]
    braces: bool


@dataclass(slots=True)
class Reference:
    """A variable or function, then field names and subscripts: `mpc.bus(:, PD)`."""

    position: int
    name: str
    path: list[str | Subscript]


@dataclass(slots=True)
class Unary:
    """A sign or a negation."""

    position: int
    operator: str
    operand: "Expression"


@dataclass(slots=True)
class Chain:
    """Operators with their further operands, applied from left to right.

    Flat, so that a long sum needs no deep recursion.
    """

    position: int
    first: "Expression"
    steps: list[tuple[str, list["Expression"]]]


@dataclass(slots=True)
class Row:
    """One row of expressions, or a run of plain rows that is an array already."""

    position: int
    content: list["Expression"] | Array


@dataclass(slots=True)
class Matrix:
    """`[...]`, or the cell array `{...}`."""

    position: int
    rows: list[Row]
    braces: bool


Expression: TypeAlias = float | str | Reference | Unary | Chain | Matrix


@dataclass(slots=True)
class Assignment:
    """`target = value`."""

    position: int
    target: Reference
    value: Expression


@dataclass(slots=True)
class Constants:
    """`define_constants`, or `[...] = idx_bus` and its kin."""

    position: int
    numbers: dict[str, int]


@dataclass(slots=True)
class If:
    """Conditions with their bodies; `else` has a condition that always holds."""

    position: int
    branches: list[tuple[Expression, list["Statement"]]]


@dataclass(slots=True)
class Return:
    """`return`."""

    position: int


Statement: TypeAlias = Assignment | Constants | If | Return


@dataclass(slots=True)
class Program:
    """A function, or a script, which has no outputs."""

    outputs: list[str]
    body: list[Statement]
