"""Filling an OutputWriter's arrays. Its flags, frames and files stay its own work."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import numpy as np
from pandapower.timeseries import OutputWriter

from ciflow.adapters.loops.entries import deferred_entry, deferred_frame, entries_of
from ciflow.adapters.loops.ways import is_stock
from ciflow.adapters.pandapower.internals import Net
from ciflow.compiled.arrays import Floats


class Log:
    """Unless it `is_own`, it takes only what the default writer leaves for the end."""

    def __init__(self, net: Net, recycling: Any, is_own: bool) -> None:
        self._net, self._writer = net, (writer := net["output_writer"].iat[0, 0])
        self.is_own = is_own and is_stock(writer, OutputWriter)
        self._calls, count = writer.output_list, len(writer.time_steps)
        wanted = recycling.get("batch_read") if isinstance(recycling, dict) else None
        self._deferred = [
            deferred_entry(net, table, variable, count) for table, variable in wanted or ()
        ]
        self._own = entries_of(writer) if self.is_own else []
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
            frame = deferred_frame(self._net, entry, self._is_logged, writer.time_steps)
            writer.output[f"{entry.table}.{entry.variable}"] = frame
        writer.output_list = [(entry.table, entry.variable) for entry in self._deferred]
