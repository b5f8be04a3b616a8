"""The syntax tree of a `.m` case file. A position is an offset into its text."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile
from typing import TypeAlias

from ciflow.adapters.matpower.limits import LimitError
from ciflow.adapters.matpower.values import Array
from ciflow.errors import CaseError


class SourceError(Exception):
    """A fault at a position in the text. Unless it `is_final`, it only makes a value unknown."""

    def __init__(self, position: int, cause: str, is_final: bool = False) -> None:
        super().__init__(cause)
        self.position, self.is_final = position, is_final

    @classmethod
    def at(cls, position: int, error: CaseError) -> "SourceError":
        return cls(position, str(error), isinstance(error, LimitError))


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


@dataclass(slots=True)
class Opaque:
    """What cannot be run, and can at most assign its `targets`: each a name with some fields.

    An empty target stands for all variables.
    """

    position: int
    cause: str
    targets: list[list[str]]


Statement: TypeAlias = Assignment | Constants | If | Return | Opaque


def targets_of(statements: Iterable[Statement]) -> list[list[str]] | None:
    """All that the statements may assign; None if they may also end the program."""
    targets: list[list[str]] = []
    for statement in statements:
        match statement:
            case Assignment(target=target):
                fields = takewhile(lambda step: isinstance(step, str), target.path)
                targets.append([target.name, *map(str, fields)])
            case Constants():
                targets += [[name] for name in statement.numbers]
            case Opaque():
                targets += statement.targets
            case If():
                inner = targets_of(each for _, body in statement.branches for each in body)
                if inner is None:
                    return None
                targets += inner
            case Return():
                return None
    return targets


@dataclass(slots=True)
class Program:
    """A function, or a script, which has no outputs."""

    outputs: list[str]
    body: list[Statement]
    local_functions: set[str]
