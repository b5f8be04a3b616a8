"""ConstControls that follow each other, as one controller that writes each column once."""

from collections.abc import Sequence
from itertools import groupby
from operator import is_
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.control.basic_controller import BasicCtrl

from ciflow.adapters.loops.cells import Key
from ciflow.adapters.loops.const_profiles import (
    ConstProfile,
    ConstReader,
    first_with_changing_factor,
)
from ciflow.adapters.loops.fallback import NoBatch, is_unmodified
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading import frames
from ciflow.compiled.arrays import Array

Level = list[tuple[Any, Net]]


def merged_order(net: Net, order: Sequence[Level], initial_run: bool) -> list[Level]:
    """After an `initial_run`, a first level of only ConstControls needs no second solve."""
    reader = ConstReader(net)

    def is_plain(entry: tuple[Any, Net]) -> bool:
        return entry[1] is net and _const_profile(reader, net, entry[0]) is not None

    merged: list[Level] = []
    for level in order:
        merged.append([])
        for are_plain, entries in groupby(level, is_plain):
            group = list(entries)
            if are_plain:
                skips_solve = initial_run and level is order[0] and len(group) == len(level)
                group = [(MergedConstControls([c for c, _ in group], skips_solve), net)]
            merged[-1] += group
    return merged


def _const_profile(reader: ConstReader, net: Net, controller: Any) -> ConstProfile | None:
    """None unless it is a plain ConstControl whose values leave the column's dtype as it is."""
    if not is_unmodified(controller, ConstControl) or controller.data_source is None:
        return None
    try:
        const = reader.read(controller)
    except NoBatch:
        return None
    if isinstance(controller.scale_factor, pd.Series):  # Its `values` are then a Series too.
        return None
    column = frames.reader(net[controller.element])(controller.variable)
    fits = "fiu" if column.dtype == np.float64 else "b" if column.dtype == np.bool_ else ""
    return const if const.dtype.kind in fits else None


class MergedConstControls(BasicCtrl):  # type: ignore[misc]
    """Users' code may change the members, their frames or the net between any two steps."""

    def __init__(self, members: list[Any], skips_solve: bool) -> None:
        self._members, self._skips_solve = members, skips_solve
        self._consts: list[ConstProfile | None] = []
        self._read_from: list[Any] = []
        self._listed: list[Any] = []

    def time_step(self, net: Net, time: Any) -> None:
        try:
            columns = self._new_columns(net, time)
        except (AttributeError, KeyError, TypeError, ValueError):  # The members raise it again.
            columns = None
        if columns is None:
            for member in self._members:
                member.time_step(net, time)
        for (table, column), values in (columns or {}).items():
            frames.write(net[table], column, values)

    def is_converged(self, net: Net) -> bool:
        if self._skips_solve:
            self.control_step(net)
        return all(member.applied for member in self._members)

    def control_step(self, net: Net) -> None:
        for member in self._members:
            member.applied = True

    def _new_columns(self, net: Net, time: Any) -> dict[Key, Array] | None:
        self._reread_if_changed(net)
        rows: dict[int, Array] = {}
        columns: dict[Key, Array] = {}
        for const in self._consts:
            if const is None:
                return None
            if (row := rows.get(id(const.frame))) is None:
                row = rows[id(const.frame)] = const.frame.loc[time].to_numpy()
            if (column := columns.get(const.key)) is None:
                table, name = const.key
                column = columns[const.key] = frames.reader(net[table])(name).copy()
            if row.ndim != 1 or column.dtype.kind != ("b" if const.dtype.kind == "b" else "f"):
                return None
            at = const.columns
            values = const.dtype.type(row[at[0]]) if const.is_single else row[at]
            column[const.rows] = values = values if const.scale is None else values * const.scale
            const.controller.values, const.controller.applied = values, False
        return columns

    def _reread_if_changed(self, net: Net) -> None:
        found: list[Any] = []
        listed, seen = [], set()
        for member in self._members:
            source = member.data_source
            settings = member.profile_name, member.element_index, member.scale_factor
            found += (source, source.df, member.element, member.variable, *settings)
            listed += [list(each) for each in settings if type(each) in (list, np.ndarray)]
            if (pair := (id(source.df), member.element)) not in seen:
                seen.add(pair)
                found += (source.df.columns, net[member.element].index)
        is_same = len(found) == len(self._read_from) and all(map(is_, found, self._read_from))
        if not is_same or listed != self._listed:
            reader = ConstReader(net)
            self._consts = [_const_profile(reader, net, member) for member in self._members]
            plain = [const for const in self._consts if const]
            if first_with_changing_factor(net, plain, (const.key for const in plain)):
                self._consts = [None]  # Each member must see what those before it wrote.
            self._read_from, self._listed = found, listed
