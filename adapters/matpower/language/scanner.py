"""Splits MATLAB text into tokens, one at a time, leaving out comments and continuations."""

import re

from ciflow.adapters.matpower.language.syntax import SourceError

_TOKEN = re.compile(
    r"""
    (?P<gap> (?: [ \t\f\v\xa0]++ | \.\.\.[^\n]*+\n? )*+ )
    (?: (?P<number> (?: \d++ (?: \.(?![*/^']|\.\.) \d*+ )? | \.\d++ ) (?: [eEdD][-+]?\d++ )? )
      | (?P<name> [A-Za-z]\w*+ )
      | (?P<comment> [%\#][^\n]*+ )
        # Straight after a value, a quote transposes it.
      | (?P<text> (?<![\w)\]}'.]) '(?:[^'\n]++|'')*+' | "(?:[^"\n]++|"")*+" )
      | (?P<symbol> \.[*/^'] | [=~!<>]= | && | \|\| | . | \Z )
    )""",
    re.VERBOSE | re.ASCII | re.DOTALL,
)
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
END_OF_FILE = ""


class Scanner:
    """A cursor on the current token: its `kind`, `token`, `start`, and whether it is `spaced`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.seek(0)

    def seek(self, position: int) -> None:
        """Move to the first token at or after `position`."""
        while True:
            match = _TOKEN.match(self.text, position)
            assert match is not None  # The last alternative takes any character.
            assert match.lastgroup is not None
            if match.lastgroup != "comment":
                break
            position = self._comment_end(*match.span("comment"))
        self.kind = match.lastgroup
        self.token = match[self.kind]
        self.start, self.end = match.span(self.kind)
        self.spaced = self.start > position

    def advance(self) -> str:
        """Return the current token and move to the next."""
        token = self.token
        self.seek(self.end)
        return token

    def accept(self, token: str) -> bool:
        """Move past `token` if it is the current one."""
        found = self.token == token
        if found:
            self.advance()
        return found

    def expect(self, token: str) -> None:
        """Move past `token`, which must be the current one."""
        if not self.accept(token):
            raise self.unexpected(f"'{token}'")

    def name(self) -> str:
        """Return the current token, which must be a name, and move past it."""
        if self.kind != "name":
            raise self.unexpected("a name")
        return self.advance()

    def unexpected(self, wanted: str) -> SourceError:
        """The error for a token that is not the `wanted` one."""
        found = {
            END_OF_FILE: "the end of the file",
            "\n": "the end of the line",
            "'": "a quote that is not closed",
            '"': "a quote that is not closed",
        }.get(self.token, repr(self.token[:40]))
        return SourceError(self.start, f"expected {wanted}, found {found}")

    def _comment_end(self, start: int, end: int) -> int:
        line_start = self.text.rfind("\n", 0, start) + 1
        opening = _BLOCK_MARK.match(self.text, line_start)
        if opening is None or opening[1] != "{":
            return end
        depth = 0
        for mark in _BLOCK_MARK.finditer(self.text, line_start):
            depth += 1 if mark[1] == "{" else -1
            if depth == 0:
                return mark.end()
        raise SourceError(start, "the block comment that opens here is not closed by %}")
