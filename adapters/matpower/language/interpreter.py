"""Runs the syntax tree of a case file."""

from collections.abc import Iterable
from itertools import groupby
from typing import Any

import numpy as np

from ciflow.adapters.matpower.language import indexing
from ciflow.adapters.matpower.language.functions import NON_FINITE, call
from ciflow.adapters.matpower.language.operators import apply_operator, apply_prefix
from ciflow.adapters.matpower.language.syntax import (
    Assignment,
    Chain,
    Constants,
    Expression,
    If,
    Matrix,
    Opaque,
    Reference,
    Return,
    Row,
    SourceError,
    Statement,
    Subscript,
    Unary,
    targets_of,
)
from ciflow.adapters.matpower.limits import Budget
from ciflow.adapters.matpower.values import (
    Array,
    Unknown,
    Value,
    as_booleans,
    as_number,
    cell_column,
    concatenate,
    copy_value,
    describe,
    is_cell,
    scalar,
)
from ciflow.errors import CaseError

# Each row of these says how many of its numbers count, so zeros after them change nothing.
_COST_TABLES = ("gencost", "dclinecost")


class Interpreter:
    """Holds the `variables`, and the `positions` where each name or field was last set whole.

    What a statement that cannot be run may assign becomes Unknown, and `skipped` has the causes.
    """

    def __init__(self, local_functions: Iterable[str] = ()) -> None:
        self.variables: dict[str, Any] = {}
        self.positions: dict[str, int] = {}
        self.skipped: dict[Unknown, None] = {}
        self._local_functions = set(local_functions)
        self._budget = Budget()
        self._ends: list[int] = []

    def run(self, body: list[Statement]) -> bool:
        """Execute statements and return whether a `return` was reached, or raise `SourceError`."""
        for statement in body:
            try:
                # As in MATLAB, 1/0 is Inf and 0/0 is NaN.
                with np.errstate(all="ignore"):
                    if self._execute(statement):
                        return True
            except CaseError as error:
                self._give_up(statement, SourceError.at(statement.position, error))
            except SourceError as error:
                self._give_up(statement, error)
        return False

    def _give_up(self, statement: Statement, error: SourceError) -> None:
        targets = targets_of([statement])
        if error.is_final or targets is None:
            raise SourceError(error.position, str(error), is_final=True) from None
        self._ends.clear()
        unknown = Unknown(error.position, str(error))
        self.skipped[unknown] = None
        for target in targets:
            for path in [target] if target else [[name] for name in self.variables]:
                owner = self.variables
                while len(path) > 1 and isinstance(owner.setdefault(path[0], {}), dict):
                    owner, path = owner[path[0]], path[1:]
                if not isinstance(owner.get(path[0]), Unknown):
                    owner[path[0]] = unknown

    def _execute(self, statement: Statement) -> bool:
        match statement:
            case Assignment():
                self._assign(statement)
            case Constants():
                self.variables.update({name: scalar(n) for name, n in statement.numbers.items()})
            case Opaque():
                raise SourceError(statement.position, statement.cause)
            case If():
                for condition, body in statement.branches:
                    holds = as_booleans(self._evaluate(condition))
                    if holds.size and holds.all():
                        return self.run(body)
        return isinstance(statement, Return)

    def _assign(self, statement: Assignment) -> None:
        target, source = statement.target, statement.value
        if target.name in NON_FINITE:  # The fast path has taken these as numbers already.
            raise SourceError(target.position, f"{target.name} cannot be redefined", is_final=True)
        path = [target.name, *target.path]
        last = path[-1]
        if isinstance(last, str):
            self.positions[last] = statement.position
        value: Value | None
        if not isinstance(source, Matrix):
            value = self._evaluate(source)
        elif isinstance(last, Subscript) and not (last.braces or source.braces or source.rows):
            value = None
        else:
            value = self._matrix(source, pad=last in _COST_TABLES)
        if value is not None:
            value = copy_value(value, self._budget, len(path))
        self._store(self.variables, path, value)

    def _store(self, owner: Value, path: list[str | Subscript], value: Value | None) -> Value:
        """Return `owner` with `value` put at `path`; None deletes the elements there."""
        step, *rest = path
        known(owner)
        if isinstance(step, str):
            if isinstance(owner, np.ndarray) and not owner.size:
                owner = {}
            if not isinstance(owner, dict):
                raise CaseError(f"cannot set the field '{step}' of {describe(owner)}")
            owner[step] = (
                self._store(owner.get(step, np.empty((0, 0))), rest, value) if rest else value
            )
            return owner
        if rest:
            raise CaseError("a subscript is only supported at the end of an assignment's target")
        array, subscripts = self._subscripts(owner, step)
        if value is None:
            return indexing.delete(array, subscripts, self._budget)
        stored = cell_column([value]) if step.braces else value
        return indexing.assign(array, subscripts, stored, self._budget)

    def _evaluate(self, node: Expression) -> Value:
        if isinstance(node, float):
            return scalar(node)
        if isinstance(node, str):
            return node
        try:
            match node:
                case Reference():
                    return self._reference(node)
                case Unary():
                    return apply_prefix(node.operator, self._evaluate(node.operand), self._budget)
                case Chain():
                    return self._chain(node)
                case Matrix():
                    return self._matrix(node)
        except CaseError as error:
            raise SourceError.at(node.position, error) from None

    def _chain(self, chain: Chain) -> Value:
        value = self._evaluate(chain.first)
        for operator, operands in chain.steps:
            if operator in ("&&", "||"):
                value = as_booleans(scalar(as_number(value)))
                if value.item() == (operator == "&&"):
                    value = as_booleans(scalar(as_number(self._evaluate(operands[0]))))
            else:
                others = [self._evaluate(operand) for operand in operands]
                value = apply_operator(operator, value, others, self._budget)
        return value

    def _reference(self, reference: Reference) -> Value:
        name, path = reference.name, reference.path
        if name in self.variables:
            value = known(self.variables[name])
        elif name in self._local_functions:
            raise CaseError(f"ciflow does not run the file's own function '{name}'")
        elif name == "end" and self._ends:
            value = scalar(self._ends[-1])
        elif path and isinstance(path[0], Subscript) and not path[0].braces:
            arguments = [self._evaluate(argument) for argument in path[0].arguments]
            value, path = call(name, arguments, self._budget), path[1:]
        else:
            value = call(name, [], self._budget)
        for step in path:
            value = self._follow(value, step)
        return value

    def _follow(self, value: Value, step: str | Subscript) -> Value:
        found: Value
        if isinstance(step, str):
            if not isinstance(value, dict) or step not in value:
                raise CaseError(f"there is no field '{step}' in {describe(value)}")
            found = known(value[step])
            return found
        selected = indexing.select(*self._subscripts(value, step), self._budget)
        if not step.braces:
            return selected
        if not is_cell(selected) or selected.size != 1:
            raise CaseError(f"braces must pick one cell, but pick {describe(selected)}")
        found = selected[0, 0]
        return found

    def _subscripts(self, array: Value, subscript: Subscript) -> tuple[Array, list[Value]]:
        if not isinstance(array, np.ndarray):
            raise CaseError(f"subscripts on {describe(array)} are not supported")
        ends = indexing.extents(array, len(subscript.arguments))
        values = []
        for argument, end in zip(subscript.arguments, ends, strict=True):
            self._ends.append(end)
            values.append(self._evaluate(argument))
            self._ends.pop()
        return array, values

    def _matrix(self, matrix: Matrix, *, pad: bool = False) -> Value:
        if matrix.braces and not matrix.rows:
            return np.empty((0, 0), dtype=object)
        parts = [self._row(row, matrix.braces) for row in matrix.rows]
        filled = {
            k: part for k, part in enumerate(parts) if isinstance(part, np.ndarray) and part.size
        }
        widths = [part.shape[1] for part in filled.values()]
        widest = max(widths, default=0)
        if pad:
            for k, part in filled.items():
                self._budget.allocate(len(part), widest)
                parts[k] = np.pad(part, ((0, 0), (0, widest - part.shape[1])))
        elif len(set(widths)) > 1:
            # Blame the odd row out, even if it is the first.
            usual = np.bincount(widths, [len(part) for part in filled.values()]).argmax()
            k, part = next((k, part) for k, part in filled.items() if part.shape[1] != usual)
            raise SourceError(
                matrix.rows[k].position,
                f"this row has {part.shape[1]} columns, but other rows have {usual}",
            )
        return concatenate(parts, 0, self._budget)

    def _row(self, row: Row, braces: bool) -> Value:
        if isinstance(row.content, np.ndarray):
            return row.content
        if braces:
            return cell_column([self._evaluate(element) for element in row.content]).T
        values: list[Value] = []
        for kind, run in groupby(row.content, type):
            elements = list(run)
            values += [np.array([elements])] if kind is float else map(self._evaluate, elements)
        try:
            return concatenate(values, 1, self._budget)
        except CaseError as error:
            raise SourceError.at(row.position, error) from None


def known(value: Value | Unknown) -> Value:
    if isinstance(value, Unknown):
        raise SourceError(value.position, value.cause)
    return value
