"""ConstControls as profiles: which column of which frame goes into which cell of the net."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.timeseries import DFData

from ciflow.adapters.loops.cells import CellProfile, CellProfiles, Key
from ciflow.adapters.loops.fallback import NoBatch, describe, is_unmodified
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading import frames
from ciflow.compiled.arrays import Ints

_LISTS = list, range, np.ndarray, pd.Index, pd.Series


class ConstProfile(NamedTuple):
    """The `rows` of a column of the net get the `columns` of a frame, as `dtype`, times `scale`."""

    controller: Any
    key: Key
    rows: Ints
    frame: Any
    columns: Ints
    is_single: bool  # The source gives a number, not an array.
    dtype: Any
    scale: Any


class ConstReader:
    """Reads ConstControls. It indexes each frame once, however many controllers share it."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self._lookups: dict[int, dict[Any, int]] = {}
        self._dtypes: dict[int, list[Any]] = {}

    def read(self, controller: Any) -> ConstProfile:
        """The profile of a ConstControl that has a data source."""
        try:
            return self._read(controller)
        except NoBatch as cause:
            raise NoBatch(f"{describe(controller)} {cause}") from None

    def _read(self, controller: Any) -> ConstProfile:
        source, names = controller.data_source, controller.profile_name
        if not is_unmodified(source, DFData) or type(source.df) is not pd.DataFrame:
            raise NoBatch(f"has a data source of its own ({type(source).__name__})")
        table = self._net.get(controller.element)
        if controller.write_flag == "object" or not isinstance(table, pd.DataFrame):
            raise NoBatch("writes to an object")
        if controller.variable not in table.columns:
            raise NoBatch(f"adds the column {controller.variable}")
        rows = self._find(table.index, controller.element_index)
        columns = self._find(source.df.columns, names)
        is_single = not isinstance(names, _LISTS)
        if not is_single and len(columns) != len(rows):
            raise NoBatch("has not one profile for each element")
        dtype = self._dtype(source.df, columns, is_single)
        return ConstProfile(
            controller=controller,
            key=(controller.element, controller.variable),
            rows=rows,
            frame=source.df,
            columns=columns,
            is_single=is_single,
            dtype=dtype,
            scale=_scale(controller.scale_factor, dtype, table.index[rows], is_single),
        )

    def _find(self, index: Any, labels: Any) -> Ints:
        if id(index) not in self._lookups:
            is_plain = index.is_unique and index.nlevels == 1
            self._lookups[id(index)] = {x: k for k, x in enumerate(index)} if is_plain else {}
        lookup = self._lookups[id(index)]
        listed = labels if isinstance(labels, _LISTS) else [labels]
        try:
            if not any(isinstance(label, bool | np.bool_) for label in listed):
                return np.array([lookup[label] for label in listed], np.int64)
        except (KeyError, TypeError):
            pass
        raise NoBatch("names an element or a profile that is not there exactly once")

    def _dtype(self, frame: Any, columns: Ints, is_single: bool) -> Any:
        """pandas takes several names out of a whole row, which has one dtype for all columns."""
        if id(frame) not in self._dtypes:
            of_row = frame.iloc[0].dtype if len(frame.index) else None
            self._dtypes[id(frame)] = [*frame.dtypes, of_row]
        *of_columns, of_row = self._dtypes[id(frame)]
        if not all(_is_numeric(of_columns[column]) for column in columns.tolist()):
            raise NoBatch("has a profile that is not of plain numbers")
        dtype = of_columns[columns[0]] if is_single else of_row
        if not isinstance(dtype, np.dtype):
            raise NoBatch("has a frame that is not of plain numbers")
        return dtype


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _scale(factor: Any, dtype: Any, ids: Any, is_single: bool) -> Any:
    """The `scale_factor`, or None where DFData does not apply it."""
    if dtype.kind in "bO":
        return None
    if isinstance(factor, Real):
        return factor
    if isinstance(factor, pd.Series):
        # pandas multiplies by position, and then writes the product by its labels.
        has_all = factor.index.is_unique and ids.isin(factor.index).all()
        if not (has_all and (is_single or factor.index.equals(ids))):
            raise NoBatch("has a scale_factor whose index is not that of its elements")
        return np.array(factor.loc[ids], float)
    if isinstance(factor, list | tuple | np.ndarray) and np.shape(factor) == (len(ids),):
        return np.array(factor, float)
    raise NoBatch("has a scale_factor that is no number")


def first_with_changing_factor(
    net: Net, profiles: Iterable[ConstProfile], written: Iterable[Key]
) -> ConstProfile | None:
    """The first whose `scale_factor` is a view of one of the `written` columns."""
    columns = [frames.reader(net[table])(name) for table, name in set(written)]
    for profile in profiles:
        if isinstance(profile.scale, np.ndarray):
            factor = np.asarray(profile.controller.scale_factor)
            if any(np.shares_memory(factor, column) for column in columns):
                return profile
    return None


def cell_profiles(profiles: Iterable[ConstProfile], steps: Sequence[Any]) -> CellProfiles:
    """Where two ConstControls write one cell, the later one counts."""
    found = CellProfiles()
    labels, columns_of, rows_of = pd.Index(steps), {}, {}
    for profile in profiles:
        frame = profile.frame
        if id(frame) not in columns_of:
            columns_of[id(frame)] = list(map(frames.reader(frame), frame.columns.tolist()))
        if id(frame.index) not in rows_of:
            rows_of[id(frame.index)] = _rows_of_steps(profile, labels)
        columns = np.broadcast_to(profile.columns, profile.rows.shape).tolist()
        for k, row in enumerate(profile.rows.tolist()):
            found.setdefault(profile.key, {})[row] = CellProfile(
                column=columns_of[id(frame)][columns[k]],
                at=rows_of[id(frame.index)],
                dtype=float if profile.dtype.kind == "O" else profile.dtype,
                scale=profile.scale[k] if isinstance(profile.scale, np.ndarray) else profile.scale,
            )
    return found


def _rows_of_steps(profile: ConstProfile, labels: Any) -> Ints:
    index = profile.frame.index
    if index.is_unique and index.nlevels == 1 and (rows := index.get_indexer(labels)).min() >= 0:
        return np.asarray(rows, np.int64)
    raise NoBatch(f"{describe(profile.controller)} has not exactly one row for each step")
