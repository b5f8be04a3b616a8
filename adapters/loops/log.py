"""Filling an OutputWriter's arrays. Its flags, frames and files stay its own work."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from pandapower.timeseries import OutputWriter

from ciflow.adapters.loops.ways import is_stock
from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading import frames
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Bools, Floats, Ints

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
        values = reduce(np.maximum, found)[rows]
        self.logged[step] = values if self.function is None else self.function(values)


def _entries_of(writer: Any) -> Iterator[Entry]:
    for call in writer.output_list:
        table, variable, _, ids, function, _ = call.args
        yield Entry(
            table=table,
            variable=variable,
            columns=(variable,),
            ids=ids,
            logged=internals.logged_array(writer, call),
            function=function,
            their_call=call,
        )


def _deferred_entry(net: Net, table: str, variable: str, steps: int) -> Entry:
    """One that the default writer would work out from the voltages after the last step."""
    ids = net[table.removeprefix("res_")].index.tolist()
    return Entry(
        table=table,
        variable=variable,
        columns=_ALIASES.get((table, variable), (variable,)),
        ids=ids,
        logged=np.zeros((steps, len(ids))),
    )


def _deferred_frame(net: Net, entry: Entry, is_logged: Bools, steps: Any) -> Any:
    """As that makes it: by position, and from voltages of zero in a step that failed."""
    values, name = entry.logged, entry.table.removeprefix("res_")
    if name == "bus":
        values[:, np.isnan(values[is_logged.argmax()])] = np.nan
    else:
        values[~is_logged] = np.nan
        values[:, ~Table(name, net[name]).flags("in_service", True)] = np.nan
    return pd.DataFrame(values, steps, copy=False)


class Log:
    """Unless it `is_own`, it takes only what the default writer leaves for the end."""

    def __init__(self, net: Net, recycling: Any, is_own: bool) -> None:
        self._net, self._writer = net, (writer := net["output_writer"].iat[0, 0])
        self.is_own = is_own and is_stock(writer, OutputWriter)
        self._calls, count = writer.output_list, len(writer.time_steps)
        wanted = recycling.get("batch_read") if isinstance(recycling, dict) else None
        self._deferred = [
            _deferred_entry(net, table, variable, count) for table, variable in wanted or ()
        ]
        self._own = list(_entries_of(writer)) if self.is_own else []
        self.entries = self._own + self._deferred
        self._is_logged = np.zeros(count, bool)
        self._save_as_they_do = writer.save_to_parameters

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Meanwhile the writer calls this."""
        own, methods = vars(self._writer), {"save_to_parameters": self._save_step}
        methods |= {"get_batch_outputs": self._give_deferred} if self._deferred else {}
        before = {name: own[name] for name in methods if name in own}
        own.update(methods)
        try:
            yield
        finally:
            for name in methods:
                del own[name]
            own.update(before)

    def save_rows(self, first: int, values: list[Floats], count: int) -> int:
        """Of each entry, `count` rows. Returns how many came before a function's error."""
        pairs = list(zip(self.entries, values, strict=True))
        evaluated = [pair for pair in pairs if pair[0].function is not None]
        for row in range(count if evaluated else 0):
            try:
                for entry, own in evaluated:
                    entry.logged[first + row] = entry.function(own[row])
            except Exception:
                count = row
                break
        for entry, own in pairs:
            if entry.function is None:
                entry.logged[first : first + count] = own[:count]
        self._is_logged[first : first + count] = True
        return count

    def dump_if_due(self, step: Any) -> None:
        writer = self._writer
        writer.time_step = step
        if writer.write_time is not None and (
            perf_counter() - writer.cur_realtime > writer.write_time
        ):
            writer.dump(self._net)

    def _save_step(self, *_: Any) -> None:
        writer = self._writer
        step = writer.time_step_lookup[writer.time_step]
        if not (self.is_own and writer.output_list is self._calls and self._save_own(step)):
            self._save_as_they_do()
        for entry in self._deferred:
            entry.log_from(self._net, step)
        self._is_logged[step] = True

    def _save_own(self, step: int) -> bool:
        """What goes wrong is for pandapower to meet again, and to report in its words."""
        for entry in self._own:
            try:
                entry.log_from(self._net, step)
            except Exception:
                try:
                    entry.their_call()
                except Exception:
                    return False
        return True

    def _give_deferred(self, *_: Any) -> None:
        writer = self._writer
        for entry in self._deferred:
            frame = _deferred_frame(self._net, entry, self._is_logged, writer.time_steps)
            writer.output[f"{entry.table}.{entry.variable}"] = frame
        writer.output_list = [(entry.table, entry.variable) for entry in self._deferred]
