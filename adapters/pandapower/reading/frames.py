"""Between DataFrames and arrays: every use of a private name of pandas.

The public ways take ten times as long, which would be half of a small solve. They serve wherever
the private ones fail their check, as in a pandas that has changed them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ciflow.compiled.arrays import Floats

Reader = Callable[[str], Any]


def _read_publicly(frame: Any) -> Reader:
    return lambda name: frame[name].values if name in frame else None


def _read_from_blocks(frame: Any) -> Reader:
    manager = frame._mgr
    names, blocks = manager.axes[0]._data.tolist(), manager.blocks
    block_of, row_of = manager.blknos.tolist(), manager.blklocs.tolist()
    places = dict(zip(names, range(len(names)), strict=True))

    def column(name: str) -> Any:
        if (place := places.get(name)) is None:
            return None
        values = blocks[block_of[place]].values
        return values[row_of[place]] if values.ndim == 2 else values

    return column


def write(frame: Any, name: str, values: Any) -> None:
    """A whole column of the same dtype; in place wherever `.loc` would be."""
    if IS_DIRECT and pd.__version__.startswith("2.") and pd.options.mode.copy_on_write is False:
        _read_from_blocks(frame)(name)[:] = values
    else:
        frame.loc[:, name] = values


def _join_publicly(values: Floats, index: Any, columns: Any) -> Any:
    return pd.DataFrame(values.T, index, columns.copy(deep=True), copy=False)


def _own(columns: Any) -> Any:
    """A view would share its names with the results of every net."""
    return pd.Index._simple_new(columns._data.copy())


def _join_as_block(values: Floats, index: Any, columns: Any) -> Any:
    block = _NumpyBlock(values, _BlockPlacement(slice(0, len(values))), 2)
    manager = _BlockManager((block,), [_own(columns), index], False)
    return pd.DataFrame._from_mgr(manager, manager.axes)


try:
    from pandas._libs.internals import BlockPlacement as _BlockPlacement
    from pandas.core.internals.blocks import NumpyBlock as _NumpyBlock
    from pandas.core.internals.managers import BlockManager as _BlockManager

    _sample = np.array([[1.0], [2.0]]), pd.Index([7]), pd.Index(["a", "b"], dtype=object)
    _frame = _join_as_block(*_sample)
    IS_DIRECT = _frame.equals(_join_publicly(*_sample)) and _read_from_blocks(_frame)("b")[0] == 2
except (ImportError, AttributeError, TypeError, KeyError):
    IS_DIRECT = False

# A function that gives the frame's own array for a column's name, or None.
reader = _read_from_blocks if IS_DIRECT else _read_publicly
# A frame that takes over `values`, which has a row for each of its columns.
join = _join_as_block if IS_DIRECT else _join_publicly
