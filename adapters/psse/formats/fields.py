"""A line of a .raw file as its fields. Commas or blanks part them, and a slash starts a comment."""

import re
from typing import Any, NamedTuple

# Names hold apostrophes, so a quote ends only before a parting mark, and not if it is doubled
# before a blank. No name is this long; without the bound, open quotes would take quadratic time.
_QUOTED = r"""(['"])((?:\1\1(?![,/]|\s*+$)|(?!\1(?:[\s,/]|$)).){0,200}+)\1"""
_FIELD = re.compile(rf"\s*+(?:{_QUOTED}|([^\s,/]++)|(/.*)|(?=,))\s*+,?", re.DOTALL)
_PLAIN_FIELD = r""" *+(?:[-+.\w]++|'[^',]*+') *+"""
_PLAIN = re.compile(f"{_PLAIN_FIELD}(?:,{_PLAIN_FIELD})*+")


class Line(NamedTuple):
    number: int
    cells: list[Any]
    comment: str

    @property
    def first(self) -> str:
        return (self.cells[0] or "").strip().upper()

    def cell(self, column: int) -> str:
        return ((self.cells[column] if column < len(self.cells) else None) or "").strip()


def split(number: int, text: str) -> Line:
    if _PLAIN.fullmatch(text):  # As PSS/E writes it. This is several times as fast.
        cells = [*map(str.strip, text.replace("'", "").split(","))]
        return Line(number=number, cells=cells, comment="")
    fields = _FIELD.findall(text.rstrip())
    comment = fields.pop()[3] if fields and fields[-1][3] else ""
    return Line(
        number=number,
        cells=[
            quoted.replace(2 * mark, mark) if mark else bare or None
            for mark, quoted, bare, _ in fields
        ],
        comment=comment,
    )
