"""Filling an OutputWriter's arrays and flags. The writer still makes its frames and files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from pandapower.timeseries import OutputWriter

from ciflow.adapters.loops.fallback import is_unmodified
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
class LogVariable:
    """A step's row of `array` is `function` of the highest of the `columns`, at the `ids`."""

    table: str
    variable: str
    columns: tuple[str, ...]
    ids: list[Any]
    array: Floats
    function: Any = None
    writer_call: Any = None  # pandapower's own way to log the present step.
    _index: Any = None
    _rows: Ints | None = None

    def rows_in(self, index: Any) -> Ints | None:
        """The positions of `ids` in a table's index, or None if one is missing."""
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
        self.array[step] = values if self.function is None else self.function(values)


def _variables_of(writer: Any) -> Iterator[LogVariable]:
    for call in writer.output_list:
        table, variable, _, ids, function, _ = call.args
        yield LogVariable(
            table=table,
            variable=variable,
            columns=(variable,),
            ids=ids,
            array=internals.logged_array(writer, call),
            function=function,
            writer_call=call,
        )


def _batch_read_variable(net: Net, table: str, variable: str, steps: int) -> LogVariable:
    """A variable of `batch_read`, which pandapower computes from the voltages at the end."""
    ids = net[table.removeprefix("res_")].index.tolist()
    return LogVariable(
        table=table,
        variable=variable,
        columns=_ALIASES.get((table, variable), (variable,)),
        ids=ids,
        array=np.zeros((steps, len(ids))),
    )


def _batch_read_frame(net: Net, logged: LogVariable, is_logged: Bools, steps: Any) -> Any:
    """As `batch_read` makes it: columns by position, and zero voltages in a failed step."""
    values, name = logged.array, logged.table.removeprefix("res_")
    if name == "bus":
        values[:, np.isnan(values[is_logged.argmax()])] = np.nan
    else:
        values[~is_logged] = np.nan
        values[:, ~Table(name, net[name]).flags("in_service", True)] = np.nan
    return pd.DataFrame(values, steps, copy=False)


class WriterLog:
    """Logs the `batch_read` variables and, if `is_direct`, all others in the writer's stead."""

    def __init__(self, net: Net, recycling: Any, is_direct: bool) -> None:
        self._net, self._writer = net, (writer := net["output_writer"].iat[0, 0])
        self.is_direct = is_direct and is_unmodified(writer, OutputWriter)
        self._calls, count = writer.output_list, len(writer.time_steps)
        wanted = recycling.get("batch_read") if isinstance(recycling, dict) else None
        self._batch_read = [
            _batch_read_variable(net, table, variable, count) for table, variable in wanted or ()
        ]
        self._direct = list(_variables_of(writer)) if self.is_direct else []
        self.variables = self._direct + self._batch_read
        self._is_logged = np.zeros(count, bool)
        self._writer_save = writer.save_to_parameters

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Within the block, the writer's methods that log are replaced by those of this class."""
        attributes, methods = vars(self._writer), {"save_to_parameters": self._save_step}
        methods |= {"get_batch_outputs": self._get_batch_outputs} if self._batch_read else {}
        before = {name: attributes[name] for name in methods if name in attributes}
        attributes.update(methods)
        try:
            yield
        finally:
            for name in methods:
                del attributes[name]
            attributes.update(before)

    def save_rows(self, first: int, values: list[Floats], has_failed: Bools) -> int:
        """Log or flag these steps. Returns how many came before an eval_function raised."""
        pairs, count = list(zip(self.variables, values, strict=True)), len(has_failed)
        evaluated = [pair for pair in pairs if pair[0].function is not None]
        for row in np.flatnonzero(~has_failed).tolist() if evaluated else ():
            try:
                for logged, rows in evaluated:
                    logged.array[first + row] = logged.function(rows[row])
            except Exception:
                count = row
                break
        span, failed = slice(first, first + count), first + np.flatnonzero(has_failed[:count])
        for logged, rows in pairs:
            if logged.function is None:
                logged.array[span] = rows[:count]
                logged.array[failed] = 0.0  # As the writer made it.
        self._is_logged[span] = ~has_failed[:count]
        if len(failed):
            self._flag_failures(failed)
        return count

    def is_logged(self, step: int) -> bool:
        return bool(self._is_logged[step])

    def first_difference(self, step: int, values: list[Floats], within: float) -> str | None:
        """The name of a variable for which these values would log another row than the step has."""
        for logged, row in zip(self.variables, values, strict=True):
            try:
                own = row if logged.function is None else logged.function(row)
            except Exception:
                own = 0.0  # The writer leaves such a row as it made it.
            if not np.allclose(own, logged.array[step], rtol=1e-5, atol=within, equal_nan=True):
                return f"{logged.table}.{logged.variable}"
        return None

    def _flag_failures(self, steps: Ints) -> None:
        """What the writer's `save_results` does for each of the steps at these positions.

        It puts NaN in a column for each variable. For that it takes a step's position as a label,
        and so adds a row wherever no step has that label.
        """
        output = self._writer.output
        flags, names = output["Parameters"], [call.__name__ for call in self._writer.output_list]
        if names and (added := [at for at in steps.tolist() if at not in flags.index]):
            flags = flags.reindex(flags.index.append(pd.Index(added)))
        for name in names:
            if name not in flags:
                flags[name] = np.nan
        flags.iloc[steps, flags.columns.get_loc("powerflow_failed")] = True
        output["Parameters"] = flags

    def dump_if_due(self, step: Any) -> None:
        writer, interval = self._writer, self._writer.write_time
        writer.time_step = step
        if interval is not None and perf_counter() - writer.cur_realtime > interval:
            writer.dump(self._net)

    def _save_step(self, *_: Any) -> None:
        writer = self._writer
        step = writer.time_step_lookup[writer.time_step]
        if not (self.is_direct and writer.output_list is self._calls and self._save_direct(step)):
            self._writer_save()
        for logged in self._batch_read:
            logged.log_from(self._net, step)
        self._is_logged[step] = True

    def _save_direct(self, step: int) -> bool:
        """False on an error, which pandapower then meets again and reports itself."""
        for logged in self._direct:
            try:
                logged.log_from(self._net, step)
            except Exception:
                try:
                    logged.writer_call()
                except Exception:
                    return False
        return True

    def _get_batch_outputs(self, *_: Any) -> None:
        writer = self._writer
        for logged in self._batch_read:
            frame = _batch_read_frame(self._net, logged, self._is_logged, writer.time_steps)
            writer.output[f"{logged.table}.{logged.variable}"] = frame
        writer.output_list = [(logged.table, logged.variable) for logged in self._batch_read]
