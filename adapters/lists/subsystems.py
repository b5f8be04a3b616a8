"""Sets of buses: PSS/E's .sub file, and the words that select buses in a .con or a .mon."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ciflow.adapters.lists.numbered_grid import Branch, NumberedGrid
from ciflow.adapters.lists.psse_text import Statement, read_statements
from ciflow.compiled.arrays import Bools
from ciflow.errors import CaseError

_SINGLES = "BUS", "AREA", "ZONE", "OWNER", "KV"
_RANGES = {"BUSES": "BUS", "AREAS": "AREA", "ZONES": "ZONE", "OWNERS": "OWNER", "KVRANGE": "KV"}
_HEADS = "SUBSYSTEM", "SYSTEM"


class Subsystems:
    """A subsystem with a statement that cannot be followed is refused where it is used."""

    def __init__(self, grid: NumberedGrid, path: Path | None) -> None:
        self.grid, self._path = grid, path
        self._named: dict[str, Bools | str] = {}
        blocks: list[list[Statement]] = []
        for statement in read_statements(path) if path else ():
            if statement.take(*_HEADS):
                blocks.append([statement])
            elif blocks:
                blocks[-1].append(statement)
        for block in blocks:
            name = "" if block[0].is_done else block[0].word()
            self._named[name.upper()] = self._defined(block)

    def select(self, statement: Statement) -> Bools:
        """The buses that meet all the next selectors, as in `IN AREA 1 KV 345`."""
        statement.take("IN")
        buses = self._selected(statement) & self._narrowed(statement)
        if not buses.any():
            raise CaseError(f"{statement.text!r} selects no bus")
        return buses

    def ties(self, statement: Statement) -> list[tuple[Branch, list[int]]]:
        """Those of `FROM AREA 1 [TO AREA 2]`, each with its buses on the first side."""
        statement.take("FROM")
        side, limit = self._selected(statement), self._narrowed(statement)
        near, far = side & limit, ~side & limit
        if statement.take("TO"):
            other = self._selected(statement)
            has_limit_for_both = statement.peek("IN")
            limit = self._narrowed(statement)
            near = near & limit if has_limit_for_both else near
            far = other & limit & ~near
        if not near.any():
            raise CaseError(f"{statement.text!r} selects no bus")
        return [
            (branch, own)
            for branch in self.grid.branches
            if (own := [bus for bus in branch.buses if near[bus]])
            and any(far[bus] for bus in branch.buses)
        ]

    def branches(self, statement: Statement) -> list[Branch]:
        """Those with all their buses among the selected."""
        inside, kv = self.select(statement), self.grid.column("KV")
        by_lowest = statement.take("3WLOWVOLTAGE")
        return [
            branch
            for branch in self.grid.branches
            if (
                inside[min(branch.buses, key=lambda bus: kv[bus])]
                if by_lowest and len(branch.buses) == 3
                else all(inside[bus] for bus in branch.buses)
            )
        ]

    def _narrowed(self, statement: Statement) -> Bools:
        """The buses that meet any further selectors."""
        buses = np.ones(len(self.grid.numbers), bool)
        while statement.take("IN") or statement.peek(*_SINGLES, *_RANGES, *_HEADS):
            buses &= self._selected(statement)
        return buses

    def _selected(self, statement: Statement) -> Bools:
        if statement.take("ALL"):
            statement.take("BUSES")
            return np.ones(len(self.grid.numbers), bool)
        if not statement.take(*_HEADS):
            return self._criterion(statement)[1]
        name = statement.word()
        if self._path is None:
            raise CaseError(f"the subsystem {name} needs a .sub file")
        buses = self._named.get(name.upper(), f"{self._path} has no subsystem {name}")
        if isinstance(buses, str):
            raise CaseError(buses)
        return buses

    def _criterion(self, statement: Statement) -> tuple[str, Bools]:
        """What it asks of a bus, and the buses that meet it."""
        keyword = statement.expect(*_SINGLES, *_RANGES)
        kind = _RANGES.get(keyword, keyword)
        values = self.grid.column(kind)
        if keyword == "BUS":
            low = high = float(values[self.grid.bus(statement.word())])
        else:
            low = statement.number()
            high = statement.number() if keyword in _RANGES else low
        return kind, (values >= low - 1e-6) & (values <= high + 1e-6)

    def _defined(self, block: list[Statement]) -> Bools | str:
        """The union of its records; in a JOIN, what records of different kinds have in common."""
        buses, left_out = np.zeros((2, len(self.grid.numbers)), bool)
        joined: dict[str, Bools] | None = None
        for statement in _while_words_remain(block):
            try:
                if statement.take("END"):
                    if joined is None:
                        return np.asarray(buses & ~left_out)
                    buses |= np.all(list(joined.values()), axis=0) if joined else False
                    joined = None
                elif joined is None and statement.take("JOIN"):
                    joined = {}
                    if not (statement.is_done or statement.peek(*_SINGLES, *_RANGES)):
                        statement.word()
                elif statement.take("SKIP"):
                    left_out |= self._criterion(statement)[1]
                elif joined is None:
                    buses |= self._criterion(statement)[1]
                else:
                    kind, found = self._criterion(statement)
                    joined[kind] = found | joined.get(kind, False)
            except CaseError as error:
                return f"{statement.place}: {error}"
        return f"{block[0].place}: this subsystem has no END"


def _while_words_remain(block: list[Statement]) -> Iterator[Statement]:
    """A line may hold several records."""
    for statement in block:
        while not statement.is_done:
            yield statement
