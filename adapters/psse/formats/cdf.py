"""The IEEE common data format of 1973, as the PSS/E records that say the same."""

import re
from bisect import bisect
from itertools import pairwise

import numpy as np

from ciflow.adapters.psse.records import GridFile, Records
from ciflow.compiled.arrays import Array
from ciflow.errors import CaseError

MARK = re.compile(r"^\s*BUS DATA FOLLOW", re.IGNORECASE | re.MULTILINE)
# Each card's fields after its name, if it has one, and the columns that they end in.
_BUS = (
    "area zone type vm va pl ql pg qg baskv vs qt qb gl bl ireg",
    (17, 20, 23, 26, 33, 40, 49, 58, 67, 75, 83, 90, 98, 106, 114, 122, 127),
)
_BRANCH = (
    "ibus jbus area zone ckt type r x b rate - - cont side ratio angle rmi rma step vmi vma",
    (0, 4, 9, 12, 15, 17, 19, 29, 40, 50, 55, 61, 67, 72, 74, 82, 90, 97, 104, 111, 119, 126),
)
_NUMBER = re.compile(r"-?(?:[eE]-|[^\s-])+")

_PLAIN = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")

Lines = list[tuple[int, str]]


def read_cdf(name: str, text: str) -> GridFile:
    lines = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    cards, branch_cards = _section(name, lines, "BUS"), _section(name, lines, "BRANCH")
    first, title = lines[max(lines.index(cards[0]) - 2, 0)]
    # Its columns are 32 to 37, but few titles keep to them.
    base = re.search(r"(?<![\d./-])\d+\.\d*(?![\d./])", title[28:]) or re.search(
        r"\d+", title[31:37]
    )
    if base is None:
        raise CaseError(f"{name}, line {first}: the title has no MVA base in its columns 32 to 37")
    file = GridFile(name, threshold=0.0, fixes_q=False)
    file.sections["caseid"] = Records(
        fields=["sbase"], rows=[[base[0]]], place=lambda *_: f"{name}, line {first}"
    )
    rows = [[line[:4], line[5:17], *_cells(line, _BUS[1])] for _, line in cards]
    _add_buses(file, _records(name, f"ibus name {_BUS[0]}", rows, cards))
    rows = [_cells(line, _BRANCH[1]) for _, line in branch_cards]
    _add_branches(file, _records(name, _BRANCH[0], rows, branch_cards))
    areas = _section(name, lines, "INTERCHANGE", needed=False)
    rows = [[line[:2], line[3:7].strip() or None, *line[20:].split()[:2]] for _, line in areas]
    file.sections["area"] = _records(name, "iarea isw pdes ptol", rows, areas)
    return file


def _section(name: str, lines: Lines, title: str, needed: bool = True) -> Lines:
    """The count in a section's head is often wrong, so its end is the line of -9, -99 or -999."""
    heads = (k for k, (_, line) in enumerate(lines) if line.upper().split()[:2] == [title, "DATA"])
    start = next(heads, len(lines)) + 1
    ends = (k for k in range(start, len(lines)) if lines[k][1].lstrip().startswith("-9"))
    stop = next(ends, start)
    if needed and stop == start:
        raise CaseError(f"{name}: it has no cards between {title} DATA FOLLOWS and a line of -999")
    return lines[start:stop]


def _cells(line: str, edges: tuple[int, ...]) -> list[str | None]:
    """By its columns; by blanks only if it strays from those, as published files do."""
    found, count = list(_NUMBER.finditer(line, edges[0])), len(edges) - 1
    words: list[str | None] = [word[0] for word in found]
    if len(found) in (count, count + 1) and all(_PLAIN.fullmatch(word[0]) for word in found):
        # A card may end in a sequence number.
        columns = [(bisect(edges, word.start()), bisect(edges, word.end() - 1)) for word in found]
        if len(set(columns)) < len(columns) or any(first != last for first, last in columns):
            return words[:count]
    return [line[start:stop].strip() or None for start, stop in pairwise(edges)]


def _records(name: str, fields: str, rows: list[list[str | None]], lines: Lines) -> Records:
    return Records(
        fields=fields.split(), rows=rows, place=lambda row, _: f"{name}, line {lines[row][0]}"
    )


def _add_buses(file: GridFile, cards: Records) -> None:
    ibus, kind, base = cards.codes("ibus"), cards.codes("type", 0, range(4)), file.base_mva
    v = {name: cards.numbers(name, 0.0) for name in _BUS[0].split()}
    everywhere, holds = np.ones(len(cards), bool), kind >= 2
    state = {name: v[name] for name in ("baskv", "area", "zone", "vm", "va")}
    ide = np.maximum(kind, 1)
    file.sections["bus"] = cards.some(
        everywhere, ibus=ibus, name=cards.texts("name"), ide=ide, **state
    )
    pl, ql = v["pl"] - v["pg"] * ~holds, v["ql"] - v["qg"] * ~holds
    file.sections["load"] = cards.some(everywhere, ibus=ibus, pl=pl, ql=ql)
    file.sections["fixshunt"] = cards.some(
        everywhere, ibus=ibus, gl=v["gl"] * base, bl=v["bl"] * base
    )
    unit = {name: v[name] for name in ("pg", "qg", "qt", "qb", "ireg")}
    vs = np.where(v["vs"] > 0, v["vs"], v["vm"])
    file.sections["generator"] = cards.some(holds, ibus=ibus, vs=vs, **unit)


def _add_branches(file: GridFile, cards: Records) -> None:
    v = {name: cards.numbers(name, 0.0) for name in _BRANCH[0].split()}
    kind = cards.codes("type", 0, range(5))
    ckt = [text if text != "0" else "1" for text in cards.texts("ckt", "1")]
    common: dict[str, Array | list[str]] = {end: cards.codes(end) for end in ("ibus", "jbus")}
    common |= {"ckt": ckt, "bpu": v["b"]}
    is_line = (kind == 0) & (v["ratio"] == 0) & (v["angle"] == 0)
    file.sections["acline"] = cards.some(is_line, **common, rpu=v["r"], xpu=v["x"], rate1=v["rate"])
    with np.errstate(all="ignore"):
        positions = np.where(v["step"] > 0, np.rint((v["rma"] - v["rmi"]) / v["step"]) + 1, 33)
    winding = {f"{name}1": v[name] for name in ("cont", "rma", "rmi", "vma", "vmi")}
    winding |= {"windv1": np.where(v["ratio"] == 0, 1.0, v["ratio"]), "ang1": v["angle"]}
    winding |= {"cod1": np.maximum(kind - 1, 0), "ntp1": positions, "wdg1rate1": v["rate"]}
    file.sections["transformer"] = cards.some(
        ~is_line, **common, r1_2=v["r"], x1_2=v["x"], **winding
    )
