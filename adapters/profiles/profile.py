"""One of the users' arrays or DataFrames, with its columns matched to a table's rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.profiles.given import Given
from ciflow.compiled.arrays import Array, Floats, Ints
from ciflow.errors import CaseError
from ciflow.grid.labels import Elements, Rows


class Profile(NamedTuple):
    """`values` [step, column] is the user's own array where it can be."""

    given: Given
    values: Array
    table: Elements
    rows: Ints  # The table's row for each column.

    def describe(self, step: int, column: int, labels: Sequence[Any]) -> str:
        value, element = self.values[step, column], self.table.ids[self.rows[column]]
        return (
            f"{self.given.name} is {'NaN' if value != value else value} at "
            f"{describe_step(step, labels)}, column {column} ({self.table.kind} {element})"
        )


def describe_step(step: int, labels: Sequence[Any]) -> str:
    return f"step {step}" + (f" ({labels[step]})" if str(labels[step]) != str(step) else "")


def match(given: Given, table: Elements, words: bool = False, one_step: bool = False) -> Profile:
    """With `words`, the values need not be numbers."""
    name, count, values = given.name, len(table.ids), _as_array(given, words)
    if hasattr(given.values, "columns"):
        rows = _rows_of(name, given.values.columns.tolist(), table)
        return Profile(given=given, values=values, table=table, rows=rows)
    if one_step and values.shape[1:] != (count,):
        raise CaseError(
            f"{name} needs {count} values, one for each {table.kind}, not {values.size}"
        )
    if values.ndim != 2 or values.shape[1] != count:
        raise CaseError(
            f"{name} has shape {values.shape}; it needs a row for each step and {count} columns, "
            f"one for each {table.kind}" + "; for one step, pass [values]" * (values.ndim == 1)
        )
    return Profile(given=given, values=values, table=table, rows=np.arange(count))


def _as_array(given: Given, words: bool) -> Array:
    try:
        values = np.asarray(given.values)
        return values if values.dtype.kind in "fiub" else _as_floats(given.values)
    except (TypeError, ValueError):
        cells = np.array(given.values, object)
        if words and all(x is None or isinstance(x, str) or x != x for x in cells.flat):
            return cells
        raise CaseError(f"{given.name} is not a table of real numbers, with a row a step") from None


def _as_floats(given: Any) -> Floats:
    if np.iscomplexobj(given):
        raise TypeError
    if hasattr(given, "astype") and hasattr(given, "columns"):
        given = given.astype("Float64").to_numpy(float, na_value=np.nan)
    return np.asarray(given, float)


def _rows_of(name: str, labels: list[Any], table: Elements) -> Ints:
    """Columns are ids. A full set of 0, 1, 2, ... that are not the ids counts as rows."""
    if labels == table.ids.tolist() and len(set(labels)) == len(labels):
        return np.arange(len(labels))
    rows = Rows((table,), table.kind)
    names = {str(id_).lower(): id_ for id_ in table.ids} if table.ids.dtype == object else {}
    numbers = (int(x) if isinstance(x, str) and x.strip().isdecimal() else x for x in labels)
    is_counted = labels == list(range(len(table.ids))) and not all(str(x) in names for x in labels)
    if names and is_counted:
        return np.arange(len(labels))
    labels = [names.get(str(x).strip().lower(), n) for x, n in zip(labels, numbers, strict=True)]
    if labels == list(range(len(table.ids))) and set(labels) != set(table.ids.tolist()):
        return np.arange(len(labels))
    try:
        found = np.array([rows.row(label) for label in labels], np.int64)
    except CaseError as error:
        raise CaseError(f"a column of {name} names no element: {error}") from None
    for row in np.flatnonzero(np.bincount(found) > 1)[:1]:
        raise CaseError(f"{name} has two columns for {table.kind} {table.ids[row]}")
    return found


def step_labels(profiles: Sequence[Profile], outages: int | None = None) -> Sequence[Any]:
    """The DataFrames' index, which they must share, else 0, 1, 2, ..."""
    counts = [(each.given.name, len(each.values)) for each in profiles]
    (first, steps), *others = counts + ([] if outages is None else [("outages", outages)])
    for name, count in others:
        if count != steps:
            raise CaseError(f"{name} has {count} steps, but {first} has {steps}")
    frames = [each.given for each in profiles if hasattr(each.given.values, "columns")]
    for other in frames[1:]:
        if steps > 1 and not other.values.index.equals(frames[0].values.index):
            raise CaseError(
                f"{other.name} and {frames[0].name} differ in their index: their steps must match"
            )
    labels: Sequence[Any] = frames[0].values.index if frames else range(steps)
    return labels


def side_by_side(profiles: Sequence[Profile], span: slice, out: Floats | None = None) -> Floats:
    """These steps of all profiles, as one array."""
    parts = [each.values[span] for each in profiles]
    shape = span.stop - span.start, sum(part.shape[1] for part in parts)
    values = np.empty(shape) if out is None else out
    if parts:
        np.concatenate(parts, axis=1, out=values)
    return values
