"""Lists of outages in files: a CSV, or PSS/E's .con."""

import csv
import re
from collections.abc import Iterator
from io import StringIO
from itertools import permutations
from pathlib import Path
from typing import Any

from ciflow.adapters.files import read_text
from ciflow.errors import CaseError
from ciflow.grid.network import Network

Key = tuple[str, Any]
# For each outage its name or None, the place of its first line, and its elements.
Listed = list[tuple[str | None, str, list[Key]]]

_OPEN, _ID = r"(?:OPEN|TRIP|DISCONNECT)", r"""(?:'([^']*)'|"([^"]*)"|(\S+))"""
_BUSES = rf"BUS (\d+) TO BUS (\d+)(?: TO BUS (\d+))?(?: (?:CKT|CIRCUIT) {_ID})?"
_BRANCH = re.compile(rf"{_OPEN} (?:(?:BRANCH|LINE) FROM|(THREEWINDING) AT) {_BUSES}", re.IGNORECASE)
_UNIT = re.compile(rf"(?:REMOVE|TRIP) (?:MACHINE|UNIT) {_ID} FROM BUS (\d+)", re.IGNORECASE)
_BUS = re.compile(rf"{_OPEN} BUS (\d+)", re.IGNORECASE)
_HEAD = re.compile(rf"CONTINGENCY {_ID}(?: CATEGORY .*)?", re.IGNORECASE)
_CODE = re.compile(r"""(?:[^'"/]++|'[^']*+'|"[^"]*+"|['"])*+""")


def read_outages(path: Path, network: Network) -> Listed:
    text = read_text(path)
    found = _of_con(path, text, network) if path.suffix.lower() == ".con" else _of_csv(path, text)
    if not found:
        raise CaseError(f"{path}: it lists no outage")
    return found


def _of_csv(path: Path, text: str) -> Listed:
    """Rows with the same name in the column "outage" fail together."""
    head = next((line for line in text.splitlines() if "element" in line.lower()), "")
    reader = csv.reader(StringIO(text), delimiter=max(",;\t|", key=head.count))
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if any(row)]
    except csv.Error as error:
        raise CaseError(f"{path}, line {reader.line_num}: {error}") from None
    lower = ([cell.lower() for cell in row] for _, row in rows)
    start, names = next(
        ((k, x) for k, x in enumerate(lower) if {"element", "index"} <= {*x}), (0, [])
    )
    if not names:
        raise CaseError(f"{path}: it needs the columns element and index, and may have outage")
    found: dict[object, tuple[str | None, str, list[Key]]] = {}
    for number, row in rows[start + 1 :]:
        cells, place = dict(zip(names, row, strict=False)), f"{path}, line {number}"
        kind, id_, name = (cells.get(column, "") for column in ("element", "index", "outage"))
        if not (kind and id_):
            raise CaseError(f"{place}: the element or its index is missing")
        whole = re.fullmatch(r"(-?\d{1,18})(?:[.,]0*)?", id_)
        key = kind.lower(), int(whole[1]) if whole else id_
        found.setdefault(name or number, (name or None, place, []))[2].append(key)
    return list(found.values())


def _statements(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        code = _CODE.match(line[:1000])
        words = code[0].split() if code else []
        if words and words[0].upper() != "COM":
            yield number, " ".join(words)


def _of_con(path: Path, text: str, network: Network) -> Listed:
    found: Listed = []
    is_open = False
    for number, statement in _statements(text):
        place = f"{path}, line {number}"
        if statement.upper() == "END":
            is_open = False
        elif not is_open and (head := _HEAD.fullmatch(statement)):
            found.append((_text(head.groups()), place, []))
            is_open = True
        elif is_open and (key := _element(statement, network, place)):
            found[-1][2].append(key)
        else:
            raise CaseError(
                f"{place}: ciflow takes only contingencies that open branches, units and buses, "
                f"and not {statement[:80]!r}"
            )
    if is_open:
        raise CaseError(f"{found[-1][1]}: this contingency has no END")
    return found


def _text(groups: tuple[str | None, ...]) -> str:
    return "".join(filter(None, groups)).strip()


def _element(statement: str, network: Network, place: str) -> Key | None:
    if bus := _BUS.fullmatch(statement):
        return "bus", int(bus[1])
    if unit := _UNIT.fullmatch(statement):
        return "gen", f"{int(unit[4])}-{_text(unit.groups()[:3])}"
    if not (branch := _BRANCH.fullmatch(statement)):
        return None
    buses = [str(int(bus)) for bus in branch.groups()[1:4] if bus]
    circuit = _text(branch.groups()[4:]) or "1"
    for order in permutations(buses):
        id_ = "-".join((*order, circuit))
        for kind in ("trafo3w_1",) if len(buses) == 3 else ("line", "trafo", "switch"):
            if (kind, id_) in network.labels.branch:
                if len(buses) < 3:
                    return kind, id_
                return f"trafo3w_{1 + order.index(buses[0])}" if branch[1] else "trafo3w", id_
    raise CaseError(f"{place}: the grid has no branch {'-'.join((*buses, circuit))}")
