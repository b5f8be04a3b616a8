"""Which version a .raw file is of."""

import re
from collections.abc import Sequence

from ciflow.adapters.psse.formats.fields import Line
from ciflow.adapters.psse.formats.layouts import OLDEST, VERSIONS, sections
from ciflow.adapters.psse.records import Records

_IN_COMMENT = re.compile(
    r"(?:PSS\S{0,5}E|VER(?:SION)?|REV|RAWD)[- .]{0,3}(\d\d)(?!\d)", re.IGNORECASE
)
_WHOLE = re.compile(r"[-+]?\d+")
# From version 34 on, the fields of a generator's whole record.
_BY_GENERATOR = {28: 34, 30: 35}
_KNOWN = f"ciflow reads the .raw versions {OLDEST}, and {VERSIONS[0]} to {VERSIONS[-1]}"


def version_of(caseid: Records, header: Line, lines: Sequence[Line]) -> int:
    """The stated one; else the one that the records show; else the header's comment's."""
    version = int(caseid.codes("rev", 0)[0]) or _by_records(lines)
    if not version and (named := _IN_COMMENT.search(header.comment)):
        version = int(named[1])
    if not version:
        cause = "no version stands in the third field, and the records are too short to show it"
        raise caseid.error(0, "rev", f"{cause}. Write it there; {_KNOWN}")
    if version not in (OLDEST, *VERSIONS):
        raise caseid.error(0, "rev", f"this is version {version}; {_KNOWN}")
    return version


def _by_records(lines: Sequence[Line]) -> int:
    """0 if they do not tell. Versions 29 and 30 are read alike."""
    parts: list[list[Line]] = [[]]
    for line in lines:
        if line.first == "0":
            parts.append([])
        else:
            parts[-1].append(line)
    if not parts[0] or parts[0][0].first.isalpha():
        return _with_system_wide_data(parts)
    bus = max(parts[0], key=lambda line: len(line.cells))
    # There the type stands where the name does later, and the name after the voltage.
    if len(bus.cells) in (11, 12) and all(_is_of_oldest(line) for line in parts[0]):
        return OLDEST
    if len(bus.cells) == 11 and _WHOLE.fullmatch(bus.cell(7)) and _WHOLE.fullmatch(bus.cell(10)):
        return 30
    if len(bus.cells) < 9 or "." not in bus.cell(7):
        return 0
    # Of the rest, only the switched shunts differ: since version 32 they have ADJM and STAT.
    place = sections(31).index("swshunt")
    shunts = parts[place] if place < len(parts) else []
    return 31 if shunts and "." in shunts[0].cell(2) else 33


def _is_of_oldest(bus: Line) -> bool:
    return bus.cell(1) in ("1", "2", "3", "4") and (len(bus.cells) != 11 or "." in bus.cell(7))


def _with_system_wide_data(parts: list[list[Line]]) -> int:
    def width(version: int) -> int:
        place = 1 + sections(version).index("generator")
        return max(
            (len(line.cells) for part in parts[place : place + 1] for line in part), default=0
        )

    return _BY_GENERATOR.get(width(35), 36 if width(36) == 32 else 0)
