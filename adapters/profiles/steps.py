"""All profiles of a series, checked, and read a chunk of steps at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import numpy as np

from ciflow.adapters.profiles.given import KEYWORDS, Given, as_one_step
from ciflow.adapters.profiles.profile import (
    Profile,
    describe_step,
    match,
    side_by_side,
    step_labels,
)
from ciflow.adapters.results.derivatives.gradient import GivenProfile
from ciflow.compiled.arrays import Bools, Floats
from ciflow.errors import CaseError
from ciflow.grid.origin import Cells
from ciflow.studies.rows.variants import Variants
from ciflow.studies.scenarios import Column, GridChanges, spans_of

_NUMBERS_AT_A_TIME = 1 << 20


class InjectionReader(Protocol):
    """An engine's way with the profiles that it takes without reading the grid anew."""

    by_phase: bool

    def arrange(self, given: list[Given]) -> tuple[list[Given], list[Given]]: ...
    def match(self, given: Given, one_step: bool) -> Profile: ...
    def in_use(self, grid: Any, profile: Profile) -> Bools: ...
    def inputs(self, profiles: Sequence[Profile]) -> Callable[[Any], Any]: ...

    def stated(self, inputs: Any) -> Floats:
        """The row of these inputs that gives the grid itself."""


class Steps:
    """Holds the users' arrays as they are, so that no profile is copied whole at once."""

    def __init__(
        self,
        reader: InjectionReader,
        variants: Variants[Any],
        given: list[Given],
        count: int | None = None,
        one_step: bool = False,
    ) -> None:
        """`count` is the number of steps that have an entry in a list of outages."""
        if not given and count is None:
            raise CaseError(f"no profile is given; pass profiles, or one of {', '.join(KEYWORDS)}")
        own, others = reader.arrange(as_one_step(given, reader.by_phase) if one_step else given)
        self._reader, self._variants, grid = reader, variants, variants.grid
        self._injections = [reader.match(each, one_step) for each in own]
        matched = [
            match(each, grid.origin.elements(grid, each.table, each.column), True, one_step)
            for each in others
        ]
        self.labels = step_labels([*self._injections, *matched], count)
        self.inputs_on = reader.inputs(self._injections)
        self._of_grid, self._columns = _as_numbers(matched)
        self.varies_grid, self._has_blanks = bool(self._columns), False

    def check(self, threads: int = 1) -> None:
        """Refuse a value that is needed, and is missing or impossible."""
        if self._of_grid and len(self.labels):
            self._variants.grid.origin.check_effect(self._variants.grid, self.cells(0))
            self._refuse_blank_cells()
        # This pass reads every number, and would be most of what a run on threads does alone.
        with ThreadPoolExecutor(threads) as pool:
            list((pool.map if threads > 1 else map)(self._check, self._injections))

    def values(self, span: slice, out: Floats | None = None) -> Floats:
        """Of the injections."""
        values = side_by_side(self._injections, span, out)
        return (
            np.nan_to_num(values, copy=False, nan=1.0, posinf=1.0, neginf=1.0)
            if self._has_blanks
            else values
        )

    def profiles(self) -> tuple[GivenProfile, ...]:
        places = [*[None] * len(self._injections), *range(len(self._of_grid))]
        return tuple(
            GivenProfile(
                key=each.given.name
                if each.given.name in KEYWORDS
                else (each.given.table, each.given.column),
                width=len(each.rows),
                columns=getattr(each.given.values, "columns", None),
                cells=place,
            )
            for each, place in zip((*self._injections, *self._of_grid), places, strict=True)
        )

    def changes(self, span: slice) -> GridChanges | None:
        return (
            GridChanges(self._columns, side_by_side(self._of_grid, span)) if self._columns else None
        )

    def cells(self, step: int) -> tuple[Cells, ...]:
        changes = self.changes(slice(step, step + 1))
        return changes.cells(0) if changes else ()

    def _check(self, profile: Profile) -> None:
        height = max(1, _NUMBERS_AT_A_TIME // max(1, len(profile.rows)))
        for start in range(0, len(self.labels), height):
            block = profile.values[start : start + height]
            good = np.isfinite(block)
            if profile.given.column == "vm_pu":
                good &= block > 0
            if not good.all():
                self._has_blanks = True  # They do no harm where the element takes no part.
                self._refuse_if_used(profile, start, ~good)

    def _refuse_if_used(self, profile: Profile, start: int, bad: Bools) -> None:
        steps = np.flatnonzero(bad.any(axis=1))
        changes = self.changes(slice(start, start + len(bad)))
        changes = changes and changes.take(steps)
        for group in changes.groups(in_order=False) if changes else [np.arange(len(steps))]:
            try:
                grid = self._variants.with_cells(changes.cells(group[0]) if changes else ())
            except CaseError:  # Those steps fail anyway.
                continue
            for k, column in np.argwhere(bad[steps[group]] & self._reader.in_use(grid, profile))[
                :1
            ]:
                raise CaseError(profile.describe(start + steps[group[k]], column, self.labels))

    def _refuse_blank_cells(self) -> None:
        """Only the reader knows whether a cell may be blank, so it gets each pattern of them."""
        seen: set[bytes] = set()
        height = max(1, _NUMBERS_AT_A_TIME // sum(len(each.rows) for each in self._columns))
        for span in spans_of(len(self.labels), height):
            blank = ~np.isfinite(side_by_side(self._of_grid, span))
            for step in np.flatnonzero(blank.any(axis=1)).tolist():
                if (pattern := blank[step].tobytes()) not in seen:
                    seen.add(pattern)
                    self._refuse_if_needed(span.start + step)

    def _refuse_if_needed(self, step: int) -> None:
        try:
            self._variants.with_cells(self.cells(step))
        except CaseError as error:
            if "NaN" in str(error) or "blank" in str(error):
                raise CaseError(f"at {describe_step(step, self.labels)}, {error}") from None


def _as_numbers(profiles: list[Profile]) -> tuple[list[Profile], tuple[Column, ...]]:
    numeric, columns = [], []
    for each in (profile for profile in profiles if len(profile.rows)):
        words = None
        if each.values.dtype == object:
            import pandas as pd

            codes, found = pd.factorize(each.values.ravel())
            each = each._replace(values=codes.reshape(each.values.shape))
            words = np.array([*found, None], object)
        numeric.append(each)
        columns.append(
            Column(table=each.given.table, column=each.given.column, rows=each.rows, words=words)
        )
    return numeric, tuple(columns)
