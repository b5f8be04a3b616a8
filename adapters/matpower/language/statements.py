"""Parses the statements that case files use. Of others, it notes what they can assign."""

import re

from ciflow.adapters.matpower.language.constants import ALL_CONSTANTS, INDEX_FUNCTIONS
from ciflow.adapters.matpower.language.expressions import KEYWORDS, ExpressionParser
from ciflow.adapters.matpower.language.scanner import END_OF_FILE, Scanner
from ciflow.adapters.matpower.language.skipping import SEPARATORS, assigned, skip
from ciflow.adapters.matpower.language.syntax import (
    Assignment,
    Constants,
    Expression,
    If,
    Opaque,
    Program,
    Reference,
    Return,
    SourceError,
    Statement,
    targets_of,
)
from ciflow.adapters.matpower.limits import check_nesting
from ciflow.errors import CaseError

RESAVE_HINT = "load the case in MATPOWER and write it out with savecase"
_ENDS = "end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch"
_LOOPS, _ARMS = ("for", "parfor", "while", "switch", "try"), ("case", "otherwise", "catch")
_BLOCK_ENDS = (*_ENDS, *_ARMS, "elseif", "else", "endfunction", "function", END_OF_FILE)


def parse(text: str) -> Program:
    """Parse a function file or a script; raise `SourceError` at the first fault."""
    scanner = Scanner(text)
    try:
        return _StatementParser(scanner).program()
    except CaseError as error:
        raise SourceError.at(scanner.start, error) from None


class _StatementParser:
    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._expressions = ExpressionParser(scanner)
        self._variables: set[str] = set()

    def program(self) -> Program:
        scanner = self._scanner
        self._skip_separators()
        outputs = self._header() if scanner.accept("function") else []
        body = self._block(0)
        if outputs and (scanner.accept("end") or scanner.accept("endfunction")):
            self._skip_separators()
        if scanner.token not in (END_OF_FILE, "function"):
            raise self._unsupported(scanner.start)
        local = re.findall(r"\bfunction\b(?:[^=\n(]*=)?\s*(\w+)", scanner.text[scanner.start :])
        return Program(outputs=outputs, body=body, local_functions=set(local))

    def _header(self) -> list[str]:
        scanner = self._scanner
        outputs = self._names("]") if scanner.accept("[") else [scanner.name()]
        scanner.expect("=")
        # MATLAB goes by the file's name, so people leave names such as case-9 or 14bus here.
        while scanner.kind in ("name", "number") or scanner.token in ("-", ".", "_"):
            scanner.advance()
        if scanner.accept("("):
            self._names(")")
        self._end_statement()
        return outputs

    def _names(self, closer: str) -> list[str]:
        scanner = self._scanner
        names = []
        while not scanner.accept(closer):
            names.append("~" if scanner.accept("~") else scanner.name())
            scanner.accept(",")
        return names

    def _block(self, depth: int) -> list[Statement]:
        check_nesting(depth)
        body = []
        self._skip_separators()
        while self._scanner.token not in _BLOCK_ENDS:
            body.append(self._statement_or_opaque(depth))
            self._variables.update(
                name for each in targets_of(body[-1:]) or () for name in each[:1]
            )
            self._skip_separators()
        return body

    def _statement_or_opaque(self, depth: int) -> Statement:
        scanner = self._scanner
        position, is_block = scanner.start, scanner.token in ("if", *_LOOPS)
        try:
            statement = self._statement(depth)
            self._end_statement()
            return statement
        except SourceError as error:
            if error.is_final or is_block:
                raise
            targets = assigned(self._skipped(position, error), self._variables)
            if targets is None:
                raise
            return Opaque(position=error.position, cause=str(error), targets=targets)

    def _skipped(self, position: int, error: SourceError) -> list[str]:
        self._scanner.seek(position)
        self._expressions = ExpressionParser(self._scanner)
        if (tokens := skip(self._scanner)) is None:
            raise error
        return tokens

    def _loop(self, position: int, depth: int) -> Opaque:
        """A loop, a switch or a try. None is run."""
        scanner, error = self._scanner, self._unsupported(position)
        keyword, targets = scanner.token, []
        while keyword in _LOOPS + _ARMS:
            scanner.advance()
            head = self._skipped(scanner.start, error)
            if "=" in head or keyword == "catch":  # A counter, or a statement on the same line.
                found = assigned(head[head[:1] == ["("] :], self._variables | set(head))
                targets += [[name] for name in head[:1] * (keyword == "catch")]
            else:
                found = assigned(head, self._variables) if keyword in ("try", "otherwise") else []
            self._variables.update(name for each in found or () for name in each[:1])
            inner = targets_of(self._block(depth + 1))
            if found is None or inner is None:
                raise error
            targets += found + inner
            keyword = scanner.token if scanner.token in _ARMS else ""
        if scanner.advance() not in _ENDS:
            raise SourceError(position, "this block is not closed by 'end'")
        return Opaque(position=position, cause=str(error), targets=targets)

    def _condition(self) -> Expression:
        position = self._scanner.start
        try:
            return self._expressions.expression()
        except SourceError as error:
            if error.is_final or "=" in self._skipped(position, error):
                raise
            return Reference(
                position=position, name="this condition", path=[]
            )  # No such variable: it is unknown.

    def _statement(self, depth: int) -> Statement:
        scanner = self._scanner
        position = scanner.start
        if scanner.accept("if"):
            return self._if(position, depth)
        if scanner.token in _LOOPS:
            return self._loop(position, depth)
        if scanner.accept("return"):
            return Return(position)
        if scanner.accept("define_constants"):
            self._skip_empty_arguments()
            return Constants(position, ALL_CONSTANTS)
        if scanner.accept("["):
            return self._constants(position)
        if scanner.kind == "name" and scanner.token not in KEYWORDS:
            target = self._expressions.reference()
            if scanner.accept("="):
                return Assignment(
                    position=position, target=target, value=self._expressions.expression()
                )
        raise self._unsupported(position)

    def _if(self, position: int, depth: int) -> If:
        scanner = self._scanner
        branches = [(self._condition(), self._block(depth + 1))]
        while scanner.accept("elseif"):
            branches.append((self._condition(), self._block(depth + 1)))
        if scanner.accept("else"):
            branches.append((1.0, self._block(depth + 1)))
        if not (scanner.accept("end") or scanner.accept("endif")):
            raise SourceError(position, "this 'if' is not closed by 'end'")
        return If(position, branches)

    def _constants(self, position: int) -> Constants:
        scanner = self._scanner
        names = self._names("]")
        if not scanner.accept("=") or scanner.token not in INDEX_FUNCTIONS:
            raise self._unsupported(position)
        function = scanner.advance()
        self._skip_empty_arguments()
        numbers = INDEX_FUNCTIONS[function].values()
        if len(names) > len(numbers):
            raise SourceError(position, f"{function} has {len(numbers)} outputs, not {len(names)}")
        return Constants(position, dict(zip(names, numbers, strict=False)))

    def _skip_empty_arguments(self) -> None:
        if self._scanner.accept("("):
            self._scanner.expect(")")

    def _skip_separators(self) -> None:
        while self._scanner.token in SEPARATORS:
            self._scanner.advance()

    def _end_statement(self) -> None:
        if self._scanner.token not in SEPARATORS + _BLOCK_ENDS:
            raise self._scanner.unexpected("the end of the statement")

    def _unsupported(self, position: int) -> SourceError:
        excerpt = self._scanner.text[position : position + 60].partition("\n")[0].rstrip()
        return SourceError(
            position, f"unsupported statement {excerpt!r}: remove it, or {RESAVE_HINT}"
        )
