"""What a writer logs, taken from a study's tables and from the values that went into it."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from ciflow.adapters.loops.evaluation import cannot_reach_the_net
from ciflow.adapters.loops.log import Entry
from ciflow.adapters.loops.net_studies import SolvedNet, ppc_voltage, result_arrays
from ciflow.adapters.loops.positions import NetValues, Written
from ciflow.adapters.loops.ways import NoBatch
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.compiled.arrays import Floats, Ints
from ciflow.errors import CaseError

_OF_VOLTAGES: dict[str, Any] = {"vm": np.abs, "va": lambda voltage: np.angle(voltage, deg=True)}


class LoggedTables:
    def __init__(self, net: Net, solved: SolvedNet, entries: Sequence[Entry]) -> None:
        self._entries, self._net = entries, net
        self._rows = [self._rows_of(entry, solved) for entry in entries]
        of_results = (entry for entry in entries if entry.table.startswith("res_"))
        self._wanted = list({(e.table, column): 0 for e in of_results for column in e.columns})

    def _rows_of(self, entry: Entry, solved: SolvedNet) -> Ints | slice:
        name, index = f"{entry.table}.{entry.variable}", None
        if not cannot_reach_the_net(entry.function):
            raise NoBatch(f"the eval_function of {name} may read the net")
        if entry.table == "ppc_bus" and entry.variable in _OF_VOLTAGES and solved.is_balanced:
            return slice(None)
        if entry.table.startswith("res_"):
            try:
                for column in entry.columns:
                    index = solved.grid.origin.result_index(entry.table, column)
            except CaseError:
                index = None
        elif hasattr(frame := self._net.get(entry.table), "columns") and entry.variable in frame:
            dtype = frame[entry.variable].dtype
            index = frame.index if isinstance(dtype, np.dtype) and dtype.kind in "fiub" else None
        if index is None or (rows := entry.rows_in(index)) is None:
            raise NoBatch(f"the writer logs {name}, or a row of it, that no study has")
        return slice(None) if np.array_equal(rows, np.arange(len(index))) else rows

    def values(self, result: BatchResult, written: NetValues) -> list[Floats]:
        """For each entry, [step, id]."""
        arrays = result_arrays(result, self._wanted) if self._wanted else []
        tables = dict(zip(self._wanted, arrays, strict=True))
        found, voltage = [], None
        for entry, rows in zip(self._entries, self._rows, strict=True):
            if entry.table == "ppc_bus":
                voltage = ppc_voltage(result, len(entry.ids)) if voltage is None else voltage
                whole = _OF_VOLTAGES[entry.variable](voltage)
            elif entry.table.startswith("res_"):
                whole = reduce(
                    np.maximum, [tables[entry.table, column] for column in entry.columns]
                )
            else:
                whole = self._given(entry, written.get((entry.table, entry.variable)), len(result))
            found.append(whole[:, rows])
        return found

    def _given(self, entry: Entry, written: Written | None, count: int) -> Any:
        whole = np.tile(self._net[entry.table][entry.variable].to_numpy(float), (count, 1))
        if written:
            whole[:, written.rows] = written.values
        return whole
