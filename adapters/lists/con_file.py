"""PSS/E's .con file: contingencies that are spelt out, and those made for a whole subsystem."""

import re
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.lists.changed_grid import ChangedGrid
from ciflow.adapters.lists.events import parse_event, parse_share
from ciflow.adapters.lists.numbered_grid import Branch, Key, NumberedGrid
from ciflow.adapters.lists.psse_text import Statement, read_statements, take_branch
from ciflow.adapters.lists.subsystems import Subsystems
from ciflow.adapters.matpower.origin import CaseOrigin
from ciflow.errors import CaseError
from ciflow.grid.network import Network

# Its name or None, its place, and its members or why it cannot be followed.
Entry = tuple[str | None, str, list[Any] | str]

_DISCONNECT_BUS = re.compile(r"(?:OPEN|TRIP|DISCONNECT)\s+BUS\s+(\d+)", re.IGNORECASE)
_ORDERS = "SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL"
_AT_BUSES = "UNITS", "MACHINES", "GENERATORS", "BUS", "BUSES"


class Block(NamedTuple):
    """A statement, and those up to its END: each with the lines of its DISPATCH, if it has one."""

    head: Statement
    body: list[tuple[Statement, list[Statement]]]
    is_closed: bool = True


def read_con(path: Path, network: Network, subsystems: Path | None = None) -> list[Entry]:
    blocks = list(read_blocks(path))
    if not isinstance(network.origin, CaseOrigin):
        return [_of_a_net(block) for block in blocks if not block.head.peek("END")]
    grid = NumberedGrid(network)
    selector = Subsystems(grid, subsystems)
    entries: list[Entry] = []
    spared: set[Key] = set()
    for line in (line for block in blocks if block.head.peek("SKIP") for line, _ in block.body):
        try:
            spared.add(_spared(line, grid))
        except CaseError as error:
            entries.append((f"SKIP {line.text}", line.place, str(error)))
    for block in blocks:
        head = block.head
        if head.take("CONTINGENCY"):
            entries.append(_contingency(block, grid))
        elif not block.is_closed:
            entries.append((head.text, head.place, "this block has no END"))
        elif not head.peek("SKIP", "CATEGORY", "VALUE", "END"):
            try:
                entries += [(None, head.place, keys) for keys in _automatic(head, selector, spared)]
            except CaseError as error:
                entries.append((head.text, head.place, str(error)))
    return entries


def read_blocks(path: Path) -> Iterator[Block]:
    block: Block | None = None
    in_dispatch = False
    for statement in read_statements(path):
        if block and statement.peek("CONTINGENCY", *_ORDERS):
            yield block._replace(is_closed=False)
            block, in_dispatch = None, False
        if block is None:
            if statement.peek("CONTINGENCY", "SKIP", "DEFAULT"):
                block = Block(statement, [])
            else:
                yield Block(statement, [])
        elif statement.peek("END"):
            if not in_dispatch:
                yield block
                block = None
            in_dispatch = False
        elif in_dispatch:
            block.body[-1][1].append(statement)
        else:
            block.body.append((statement, []))
            in_dispatch = statement.ends_with("DISPATCH")
    if block:
        yield block._replace(is_closed=False)


def _contingency(block: Block, grid: NumberedGrid) -> Entry:
    name, changed = block.head.name(before="CATEGORY") or None, ChangedGrid(grid)
    if not block.is_closed:
        return name, block.head.place, "this contingency has no END"
    for statement, shares in block.body:
        try:
            before = changed.shortfall_mw
            parse_event(statement)(changed)
            if statement.ends_with("DISPATCH"):
                changed.dispatch(list(map(parse_share, shares)), changed.shortfall_mw - before)
        except CaseError as error:
            return name, statement.place, str(error)
    return name, block.head.place, changed.members()


def _of_a_net(block: Block) -> Entry:
    """A net has no circuits or units by bus, so only its buses can be named: by their index."""
    head, buses = block.head, []
    if not (head.take("CONTINGENCY") and block.is_closed):
        return head.text, head.place, "a net takes only contingencies that are spelt out to an END"
    name = head.name(before="CATEGORY") or None
    for statement, _ in block.body:
        if not (found := _DISCONNECT_BUS.fullmatch(statement.text)):
            return name, statement.place, "on a net, only DISCONNECT BUS can be followed"
        buses.append(("bus", int(found[1])))
    return name, head.place, buses


def _spared(statement: Statement, grid: NumberedGrid) -> Key:
    statement.take("BRANCH", "LINE")
    buses, circuit = take_branch(statement)
    statement.finish()
    return grid.branch(buses, circuit).key


def _automatic(statement: Statement, selector: Subsystems, spared: set[Key]) -> list[list[Key]]:
    """The contingencies of a statement such as SINGLE BRANCH IN SUBSYSTEM 'A'."""
    order, grid = statement.expect(*_ORDERS), selector.grid
    others = _AT_BUSES if order in ("SINGLE", "DOUBLE") else ()
    kind = statement.expect("BRANCHES", "LINES", "TIE", "TIES", *others)
    statement.take("OUTAGE")
    if kind in others:
        keys = _at_buses(grid, kind, np.flatnonzero(selector.select(statement)).tolist())
        statement.finish()
        return [list(group) for group in combinations(keys, 1 if order == "SINGLE" else 2)]
    is_tie, on = kind.startswith("TIE"), grid.network.branches.in_service
    found = [b for b, _ in selector.ties(statement)] if is_tie else selector.branches(statement)
    statement.finish()
    found = [b for b in found if b.key[0] != "switch" and b.key not in spared]
    found = [b for b in found if on[list(b.rows)].any()]
    return [[branch.key for branch in group] for group in _groups(order, found)]


def _at_buses(grid: NumberedGrid, kind: str, buses: list[int]) -> list[Key]:
    if kind.startswith("BUS"):
        return [("bus", grid.numbers[bus]) for bus in buses if grid.network.supplied[bus]]
    on = grid.network.gens.in_service
    return [unit.key for bus in buses for unit in grid.units.get(bus, ()) if on[unit.row]]


def _groups(order: str, branches: list[Branch]) -> Iterator[tuple[Branch, ...]]:
    if order in ("SINGLE", "DOUBLE"):
        yield from combinations(branches, 1 if order == "SINGLE" else 2)
        return
    sharing: dict[object, list[Branch]] = {}
    for branch in branches:
        for shared in branch.buses if order == "BUSDOUBLE" else [frozenset(branch.buses)]:
            sharing.setdefault(shared, []).append(branch)
    yield from dict.fromkeys(pair for each in sharing.values() for pair in combinations(each, 2))
