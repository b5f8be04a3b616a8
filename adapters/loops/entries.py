"""The variables that an OutputWriter logs."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading import frames
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Array, Bools, Floats, Ints

# Currents that only the default writer has a name for: the highest of these columns.
_ALIASES = {
    ("res_trafo", "i_ka"): ("i_hv_ka", "i_lv_ka"),
    ("res_trafo3w", "i_h"): ("i_hv_ka",),
    ("res_trafo3w", "i_m"): ("i_mv_ka",),
    ("res_trafo3w", "i_l"): ("i_lv_ka",),
}


@dataclass(kw_only=True)
class Entry:
    """A row of `logged` is the highest of the `columns` at `ids`, put through `function`."""

    table: str
    variable: str
    columns: tuple[str, ...]
    ids: list[Any]
    logged: Floats
    function: Any = None
    their_call: Any = None  # pandapower's own way to log the present step.
    _index: Any = None
    _rows: Ints | None = None

    def rows_in(self, index: Any) -> Ints | None:
        """None if one is missing."""
        if index is not self._index:
            rows = index.get_indexer(self.ids) if index.is_unique else np.array([-1])
            self._index, self._rows = index, None if rows.min(initial=0) < 0 else rows
        return self._rows

    def log_from(self, net: Net, step: int) -> None:
        frame = net[self.table]
        rows, column_of = self.rows_in(frame.index), frames.reader(frame)
        found = [column_of(name) for name in self.columns]
        if rows is None or any(column is None for column in found):
            raise KeyError(f"net.{self.table} lacks {self.variable}, or a row of it")
        values = highest(found)[rows]
        self.logged[step] = values if self.function is None else self.function(values)


def highest(columns: list[Array]) -> Array:
    return reduce(np.maximum, columns)


def entries_of(writer: Any) -> list[Entry]:
    found = []
    for call in writer.output_list:
        table, variable, _, ids, function, _ = call.args
        entry = Entry(
            table=table,
            variable=variable,
            columns=(variable,),
            ids=ids,
            logged=internals.logged_array(writer, call),
            function=function,
            their_call=call,
        )
        found.append(entry)
    return found


def deferred_entry(net: Net, table: str, variable: str, steps: int) -> Entry:
    """One that the default writer would work out from the voltages after the last step."""
    ids = net[table.removeprefix("res_")].index.tolist()
    return Entry(
        table=table,
        variable=variable,
        columns=_ALIASES.get((table, variable), (variable,)),
        ids=ids,
        logged=np.zeros((steps, len(ids))),
    )


def deferred_frame(net: Net, entry: Entry, is_logged: Bools, steps: Any) -> Any:
    """As that makes it: by position, and from voltages of zero in a step that failed."""
    values, name = entry.logged, entry.table.removeprefix("res_")
    if name == "bus":
        values[:, np.isnan(values[is_logged.argmax()])] = np.nan
    else:
        values[~is_logged] = np.nan
        values[:, ~Table(name, net[name]).flags("in_service", True)] = np.nan
    return pd.DataFrame(values, steps, copy=False)
