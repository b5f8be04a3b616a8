"""ConstControls that follow each other, as one controller that writes each column once."""

from collections.abc import Sequence
from itertools import groupby
from operator import is_
from typing import Any

import numpy as np
from pandapower.control import ConstControl
from pandapower.control.basic_controller import BasicCtrl

from ciflow.adapters.loops.feeds import Feed, FeedReader
from ciflow.adapters.loops.positions import Key
from ciflow.adapters.loops.ways import NoBatch, is_stock
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading import frames
from ciflow.compiled.arrays import Array

Level = list[tuple[Any, Net]]


def merged_order(net: Net, order: Sequence[Level], solves_first: bool) -> list[Level]:
    """If pandapower `solves_first`, a first level of ConstControls would only solve that again."""
    reader = FeedReader(net)

    def is_plain(entry: tuple[Any, Net]) -> bool:
        return entry[1] is net and _feed_of(reader, net, entry[0]) is not None

    merged: list[Level] = []
    for level in order:
        merged.append([])
        for are_plain, entries in groupby(level, is_plain):
            own = list(entries)
            is_solved = solves_first and level is order[0] and len(own) == len(level)
            merged[-1] += [(Merged([c for c, _ in own], is_solved), net)] if are_plain else own
    return merged


def _feed_of(reader: FeedReader, net: Net, controller: Any) -> Feed | None:
    """None unless pandas would write it without changing a dtype."""
    if not is_stock(controller, ConstControl) or controller.data_source is None:
        return None
    try:
        feed = reader.read(controller)
    except NoBatch:
        return None
    column = frames.reader(net[controller.element])(controller.variable)
    fits = "fiu" if column.dtype == np.float64 else "b" if column.dtype == np.bool_ else ""
    return feed if feed.dtype.kind in fits else None


class Merged(BasicCtrl):  # type: ignore[misc]
    """Users' code may change the members, their frames or the net between any two steps."""

    def __init__(self, members: list[Any], is_solved: bool) -> None:
        self._members, self._is_solved = members, is_solved
        self._feeds: list[Feed | None] = []
        self._read_from: list[Any] = []
        self._listed: list[Any] = []

    def time_step(self, net: Net, time: Any) -> None:
        try:
            columns = self._new_columns(net, time)
        except (AttributeError, KeyError, TypeError, ValueError):  # Theirs to raise, if anyone's.
            columns = None
        if columns is None:
            for member in self._members:
                member.time_step(net, time)
        for (table, column), values in (columns or {}).items():
            frames.write(net[table], column, values)

    def is_converged(self, net: Net) -> bool:
        if self._is_solved:
            self.control_step(net)
        return all(member.applied for member in self._members)

    def control_step(self, net: Net) -> None:
        for member in self._members:
            member.applied = True

    def _new_columns(self, net: Net, time: Any) -> dict[Key, Array] | None:
        self._follow_changes(net)
        rows: dict[int, Array] = {}
        columns: dict[Key, Array] = {}
        for feed in self._feeds:
            if feed is None:
                return None
            if (row := rows.get(id(feed.frame))) is None:
                row = rows[id(feed.frame)] = feed.frame.loc[time].to_numpy()
            if (column := columns.get(feed.key)) is None:
                table, name = feed.key
                column = columns[feed.key] = frames.reader(net[table])(name).copy()
            if row.ndim != 1 or column.dtype.kind != ("b" if feed.dtype.kind == "b" else "f"):
                return None
            values = feed.dtype.type(row[feed.columns[0]]) if feed.is_single else row[feed.columns]
            column[feed.rows] = values = values if feed.scale is None else values * feed.scale
            feed.controller.values, feed.controller.applied = values, False
        return columns

    def _follow_changes(self, net: Net) -> None:
        found: list[Any] = []
        listed, seen = [], set()
        for member in self._members:
            source = member.data_source
            own = member.profile_name, member.element_index, member.scale_factor
            found += (source, source.df, member.element, member.variable, *own)
            listed += [list(each) for each in own if type(each) in (list, np.ndarray)]
            if (pair := (id(source.df), member.element)) not in seen:
                seen.add(pair)
                found += (source.df.columns, net[member.element].index)
        is_same = len(found) == len(self._read_from) and all(map(is_, found, self._read_from))
        if not is_same or listed != self._listed:
            reader = FeedReader(net)
            self._feeds = [_feed_of(reader, net, member) for member in self._members]
            self._read_from, self._listed = found, listed
