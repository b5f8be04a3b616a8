"""Parses expressions with MATLAB's precedence and its rules for spaces inside brackets."""

from ciflow.adapters.matpower.language.plain import (
    read_leading_numbers,
    read_name_rows,
    read_number_rows,
)
from ciflow.adapters.matpower.language.scanner import END_OF_FILE, Scanner
from ciflow.adapters.matpower.language.skipping import RUNS_TEXT
from ciflow.adapters.matpower.language.syntax import (
    Chain,
    Expression,
    Matrix,
    Reference,
    Row,
    SourceError,
    Subscript,
    Unary,
)
from ciflow.adapters.matpower.limits import check_nesting

_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./", "^ .^ ' .'")
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols.split()}
_POWER = _PRECEDENCE["^"]
_PREFIXES = ("+", "-", "~", "!")
KEYWORDS = frozenset(
    {"break", "case", "catch", "classdef", "continue", "do", "else", "elseif", "end"}
    | {"endfunction", "endif", "for", "function", "global", "if", "otherwise", "parfor"}
    | {"persistent", "return", "spmd", "switch", "try", "until", "while"}
)


class ExpressionParser:
    """Recursive descent over the tokens of a scanner."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._depth = 0
        self._open_subscripts = 0

    def expression(self, lowest: int = 0, *, in_matrix: bool = False) -> Expression:
        """Parse operators of precedence `lowest` and above. In a matrix, spaces can separate."""
        scanner = self._scanner
        self._depth += 1
        check_nesting(self._depth)
        position = scanner.start
        first = self._operand(max(lowest, _POWER), in_matrix)
        steps: list[tuple[str, list[Expression]]] = []
        while (level := _PRECEDENCE.get(scanner.token, -1)) >= lowest:
            if in_matrix and self._starts_element():
                break
            if scanner.token == "'" and scanner.spaced:
                raise scanner.unexpected("an operator")
            operator = scanner.advance()
            operands = []
            if operator not in ("'", ".'"):
                operands.append(self.expression(level + 1, in_matrix=in_matrix))
            if operator == ":" and scanner.accept(":"):
                operands.append(self.expression(level + 1, in_matrix=in_matrix))
            steps.append((operator, operands))
        self._depth -= 1
        return Chain(position=position, first=first, steps=steps) if steps else first

    def reference(self, *, in_matrix: bool = False) -> Reference:
        """Parse a name with its fields and subscripts."""
        scanner = self._scanner
        reference = Reference(position=scanner.start, name=scanner.name(), path=[])
        if reference.name in RUNS_TEXT:
            cause = f"unsupported statement: {reference.name} can change anything in the case"
            raise SourceError(reference.position, cause, is_final=True)
        while not (in_matrix and scanner.spaced):
            if scanner.accept("."):
                reference.path.append(scanner.name())
            elif scanner.token in ("(", "{"):
                reference.path.append(self._subscript())
            else:
                break
            check_nesting(len(reference.path))
        return reference

    def _starts_element(self) -> bool:
        """Tell `[1 -2]`, which has two elements, from `[1 - 2]` and `[1-2]`."""
        scanner = self._scanner
        if not scanner.spaced or scanner.token not in ("+", "-"):
            return False
        following = scanner.text[scanner.end : scanner.end + 3]
        return not following[:1].isspace() and following != "..."

    def _operand(self, sign_binds: int, in_matrix: bool) -> Expression:
        scanner = self._scanner
        position = scanner.start
        if scanner.kind == "number":
            return float(scanner.advance().lower().replace("d", "e"))
        if scanner.kind == "text":
            quoted = scanner.advance()
            return quoted[1:-1].replace(quoted[0] * 2, quoted[0])
        if scanner.token in _PREFIXES:
            operator = scanner.advance()
            operand = self.expression(sign_binds, in_matrix=in_matrix)
            if operator == "-" and isinstance(operand, float):
                return -operand
            return Unary(position=position, operator=operator, operand=operand)
        if scanner.accept("("):
            inner = self.expression()
            scanner.expect(")")
            return inner
        if scanner.token in ("[", "{"):
            return self._matrix()
        is_last_index = scanner.token == "end" and self._open_subscripts > 0
        if scanner.kind == "name" and (scanner.token not in KEYWORDS or is_last_index):
            return self.reference(in_matrix=in_matrix)
        raise scanner.unexpected("a value")

    def _subscript(self) -> Subscript:
        scanner = self._scanner
        subscript = Subscript([], braces=scanner.advance() == "{")
        closer = "}" if subscript.braces else ")"
        self._open_subscripts += 1
        while not scanner.accept(closer):
            if subscript.arguments and not scanner.accept(","):
                raise scanner.unexpected(f"',' or '{closer}'")
            subscript.arguments.append(":" if scanner.accept(":") else self.expression())
        self._open_subscripts -= 1
        return subscript

    def _matrix(self) -> Matrix:
        scanner = self._scanner
        matrix = Matrix(scanner.start, [], braces=scanner.advance() == "{")
        closer = "}" if matrix.braces else "]"
        read_plain_rows = read_name_rows if matrix.braces else read_number_rows
        while not scanner.accept(closer):
            if scanner.token == END_OF_FILE:
                raise SourceError(matrix.position, f"the bracket here is not closed by '{closer}'")
            if scanner.accept(";") or scanner.accept("\n"):
                continue
            row, after = read_plain_rows(scanner.text, scanner.start)
            if row is None:
                row = self._row(closer)
            else:
                scanner.seek(after)
            matrix.rows.append(row)
        return matrix

    def _row(self, closer: str) -> Row:
        scanner = self._scanner
        position = scanner.start
        row_ends = (";", "\n", closer, END_OF_FILE)
        elements: list[Expression] = []
        while scanner.token not in row_ends:
            numbers, after = read_leading_numbers(scanner.text, scanner.start)
            if numbers:
                elements += numbers
                scanner.seek(after)
            elements.append(self.expression(in_matrix=True))
            separated = scanner.accept(",") or scanner.spaced or scanner.token in row_ends
            if not separated or scanner.token == "=":
                raise scanner.unexpected(f"a separator or the closing '{closer}'")
        return Row(position, elements)
