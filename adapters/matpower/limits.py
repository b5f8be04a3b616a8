"""Bounds on what a case file may ask for, so that a small file cannot exhaust the machine."""

from ciflow.errors import CaseError

MAX_NESTING = 64
MAX_ARRAY_ELEMENTS = 50_000_000
MAX_TOTAL_ELEMENTS = 400_000_000
# A cell or a struct field is a Python object, which costs far more than a number in an array.
OBJECT_COST = 50


class LimitError(CaseError):
    """Unlike a statement that cannot be evaluated, this ends the reading wherever it arises."""


def check_nesting(depth: int) -> None:
    """Refuse brackets, blocks, cells or structs that lie too deep inside each other."""
    if depth > MAX_NESTING:
        raise LimitError(f"nesting is deeper than the limit of {MAX_NESTING} levels")


class Budget:
    """Counts the elements that one file makes us compute, before they are allocated."""

    def __init__(self) -> None:
        self._spent = 0

    def allocate(self, rows: int, columns: int) -> None:
        """Account for one new array."""
        if max(rows, columns, rows * columns) > MAX_ARRAY_ELEMENTS:
            raise LimitError(
                f"an array is larger than the limit of {MAX_ARRAY_ELEMENTS:,} elements"
            )
        self.spend(rows * columns)

    def spend(self, elements: int) -> None:
        """Account for work on that many elements."""
        self._spent += elements
        if self._spent > MAX_TOTAL_ELEMENTS:
            raise LimitError(
                f"the file computes more than the limit of {MAX_TOTAL_ELEMENTS:,} elements in all"
            )
