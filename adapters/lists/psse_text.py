"""The statements of PSS/E's .con, .sub and .mon files: words, quotes, comments, abbreviations."""

import re
from collections.abc import Iterator
from math import isfinite
from pathlib import Path

from ciflow.adapters.files import read_text
from ciflow.errors import CaseError

# A quote inside a word, as in 'L'ISLE', does not close it.
_QUOTED = r"""(?P<quote>['"]).*?(?P=quote)(?=[\s,]|$|[/!][^'"]*$)"""
_BEFORE_UNIT = r"[-+.\d]++(?=(?i:MW|MVAR)\b)"
_WORD = re.compile(rf"{_QUOTED}|[/!].*|%|{_BEFORE_UNIT}|[^\s,/!%]+")
_WORD_OF_NAME = re.compile(rf"{_QUOTED}|[/!].*|\S+")
_COMMENT_LINE = re.compile(r"\s*(?:[#*]|--|COM(?:MENT)?\b)", re.IGNORECASE)
# Many files begin a remark with /* and never close it.
_COMMENT_BLOCK = re.compile(r"^[ \t]*/\*(?:(?!/\*).)*?\*/", re.DOTALL | re.MULTILINE)


class Statement:
    """One line, whose words are taken from the left."""

    def __init__(self, line: str, place: str) -> None:
        self.place, self._line, self._next = place, line, 0
        self._words = _words(_WORD, line, 0)

    @property
    def text(self) -> str:
        return self._line[self._words[0].start() : self._words[-1].end()]

    @property
    def is_done(self) -> bool:
        return self._next == len(self._words)

    def peek(self, *keywords: str) -> str | None:
        """The first of the keywords that the next word stands for."""
        word = "" if self.is_done else self._words[self._next][0]
        return next((keyword for keyword in keywords if _stands_for(word, keyword)), None)

    def take(self, *keywords: str) -> str | None:
        keyword = self.peek(*keywords)
        self._next += keyword is not None
        return keyword

    def expect(self, *keywords: str) -> str:
        if keyword := self.take(*keywords):
            return keyword
        raise self.refusal()

    def ends_with(self, keyword: str) -> bool:
        return _stands_for(self._words[-1][0], keyword)

    def word(self) -> str:
        if self.is_done:
            raise self.refusal()
        self._next += 1
        return _unquoted(self._words[self._next - 1][0])

    def number(self) -> float:
        try:
            value = float(self.word())
        except ValueError:
            raise self.refusal() from None
        if not isfinite(value):
            raise self.refusal()
        return value

    def name(self, before: str) -> str:
        """The rest of the line as it is written, up to a keyword or a comment."""
        words = _words(_WORD_OF_NAME, self._line, self._words[self._next - 1].end())
        count = next((k for k, w in enumerate(words) if k and w[0].upper() == before), len(words))
        self._next = len(self._words)
        return _unquoted(self._line[words[0].start() : words[count - 1].end()]) if words else ""

    def finish(self) -> None:
        if not self.is_done:
            raise self.refusal()

    def refusal(self) -> CaseError:
        return CaseError(f"ciflow does not take the statement {self.text[:120]!r}")


def read_statements(path: Path) -> Iterator[Statement]:
    text = _COMMENT_BLOCK.sub(lambda block: "\n" * block[0].count("\n"), read_text(path))
    for number, line in enumerate(text.split("\n"), 1):
        statement = Statement(line, f"{path}, line {number}")
        if statement.is_done or _COMMENT_LINE.match(line):
            continue
        # A bus's name is told from its number by its form, so these say nothing new.
        if statement.text.upper() not in ("BUSNAMES", "BUSNUMBERS", "BRANCHNAMES"):
            yield statement


def take_branch(statement: Statement) -> tuple[list[str], str]:
    """The buses and the circuit of `FROM BUS 1 TO BUS 2 CKT 1`, `1 TO 2 CKT 1` or `1 2 1`."""
    statement.take("FROM", "AT")
    buses = [take_bus(statement)]
    if not statement.peek("TO"):
        buses.append(take_bus(statement))
    while len(buses) < 3 and statement.take("TO"):
        buses.append(take_bus(statement))
    has_circuit = statement.take("CKT", "CIRCUITS", "CIRCUT", "ID") or not (
        statement.is_done or statement.peek("DISPATCH")
    )
    return buses, (statement.word() or "1") if has_circuit else "1"


def take_bus(statement: Statement) -> str:
    statement.take("BUS")
    return statement.word()


def _words(pattern: re.Pattern[str], line: str, start: int) -> list[re.Match[str]]:
    return [word for word in pattern.finditer(line, start) if word[0][0] not in "/!"]


def _stands_for(word: str, keyword: str) -> bool:
    """A keyword may be cut down to three letters; but BUS and MVA are words of their own."""
    word = word.upper()
    may_be_short = len(word) >= 3 and word not in ("BUS", "MVA")
    return word == keyword or (may_be_short and keyword.startswith(word))


def _unquoted(word: str) -> str:
    return (word[1:-1] if len(word) > 1 and word[0] == word[-1] in "'\"" else word).strip()
