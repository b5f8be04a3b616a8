"""PSS/E's .mon file: the branches, interfaces and voltages that are judged."""

from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path

import numpy as np

from ciflow.adapters.lists.numbered_grid import Branch, NumberedGrid
from ciflow.adapters.lists.psse_text import Statement, read_statements, take_branch
from ciflow.adapters.lists.subsystems import Subsystems
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.studies.monitoring import Interface, Monitoring

# Branches, each with the buses at which its flow is measured.
Metered = list[tuple[Branch, list[int]]]


def read_monitored(path: Path, network: Network, subsystems: Path | None = None) -> Monitoring:
    """Only what the file names is judged. Of several limits for one bus, the tightest counts."""
    reader, statements = _Reader(NumberedGrid(network), subsystems), read_statements(path)
    for statement in statements:
        try:
            reader.follow(statement, statements)
        except CaseError as error:
            reader.skipped.append(f"{statement.place}: {error}")
    return Monitoring(
        branches=reader.branches,
        voltage=reader.voltage,
        voltage_change=reader.change if np.isfinite(reader.change).any() else None,
        interfaces=tuple(reader.interfaces),
        skipped=tuple(reader.skipped),
    )


class _Reader:
    def __init__(self, grid: NumberedGrid, subsystems: Path | None) -> None:
        self._grid, self._selector = grid, Subsystems(grid, subsystems)
        self.branches = np.zeros(len(grid.network.labels.branch.position), bool)
        self.change = np.full((2, len(grid.numbers)), np.inf)
        self.voltage = self.change * [[-1], [1]]
        self.interfaces: list[Interface] = []
        self.skipped: list[str] = []

    def follow(self, statement: Statement, rest: Iterator[Statement]) -> None:
        statement.take("MONITOR")
        if statement.take("INTERFACE"):
            self._interface(statement, list(takewhile(lambda line: not line.peek("END"), rest)))
        elif statement.take("VOLTAGE"):
            self._voltages(statement)
        elif not statement.take("END"):
            # A block of branches needs no state: a line of it is a statement by itself too.
            for branch, _ in self._metered(statement):
                self.branches[list(branch.rows)] = True

    def _metered(self, statement: Statement) -> Metered:
        is_all = statement.take("ALL")
        kind = statement.take("BRANCHES", "LINES", "TIE", "TIES")
        if kind in ("TIE", "TIES"):
            found = self._selector.ties(statement)
        elif kind and statement.is_done:
            found = [(b, [b.buses[0]]) for b in self._grid.branches if is_all]
        elif kind and statement.peek("IN"):
            found = [(b, [b.buses[0]]) for b in self._selector.branches(statement)]
        else:
            buses, circuit = take_branch(statement)
            statement.finish()
            branch, first = self._grid.branch(buses, circuit), self._grid.bus(buses[0])
            if len(buses) == 3:  # The winding at the first bus.
                row = branch.rows[branch.buses.index(first)]
                branch = branch._replace(buses=(first,), rows=(row,))
            found = [(branch, [first])]
        statement.finish()
        return found

    def _interface(self, head: Statement, body: Iterable[Statement]) -> None:
        name, ratings = head.word(), []
        if head.take("RATINGS"):
            while not (head.is_done or head.take("MW")):
                ratings.append(head.number())
        head.finish()
        ends: dict[int, int] = {}
        for line in body:
            line.take("MONITOR")
            try:
                metered = self._metered(line)
            except CaseError as error:
                self.skipped.append(f"{line.place}: the interface {name}: {error}")
                return
            for branch, buses in metered:
                for side in map(branch.buses.index, buses):
                    is_winding = branch.key[0] == "trafo3w"
                    ends[branch.rows[side if is_winding else 0]] = 0 if is_winding else side
        if not ends:
            raise CaseError(f"the interface {name} has no branch")
        interface = Interface(
            name=name,
            branches=np.array(list(ends), np.int64),
            ends=np.array(list(ends.values()), np.int64),
            limit_mw=abs(ratings[0]) if ratings and ratings[0] else np.inf,
        )
        self.interfaces.append(interface)

    def _voltages(self, statement: Statement) -> None:
        kind = statement.expect("RANGE", "LIMITS", "DEVIATION")
        buses = self._selector.select(statement)
        if kind == "LIMITS" and statement.is_done:
            low, high = self._grid.origin.limits(self._grid.network, "A").voltage[:, buses]
        else:
            low = statement.number()
            high = np.inf if statement.is_done else statement.number()
            statement.finish()
        if kind == "DEVIATION":
            limits = np.abs([[low], [high]])
            limits[limits == 0] = np.inf
            self.change[:, buses] = np.minimum(self.change[:, buses], limits)
        elif np.any(low > high):
            raise CaseError("the lowest voltage must come before the highest")
        else:
            self.voltage[0, buses] = np.fmax(self.voltage[0, buses], low)
            self.voltage[1, buses] = np.fmin(self.voltage[1, buses], high)
