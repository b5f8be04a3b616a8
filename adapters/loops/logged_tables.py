"""What a writer logs, taken from a study's tables and from the values that went into it."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from ciflow.adapters.loops.cells import CellValues, NetValues
from ciflow.adapters.loops.eval_functions import is_known_reduction
from ciflow.adapters.loops.fallback import NoBatch
from ciflow.adapters.loops.net_studies import SolvedNet, ppc_voltage, result_arrays
from ciflow.adapters.loops.writer_log import LogVariable
from ciflow.adapters.pandapower.internals import RESULT_TABLES, Net
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.compiled.arrays import Floats, Ints
from ciflow.errors import CaseError

_OF_VOLTAGES: dict[str, Any] = {"vm": np.abs, "va": lambda voltage: np.angle(voltage, deg=True)}


class LoggedTables:
    def __init__(self, net: Net, solved: SolvedNet, variables: Sequence[LogVariable]) -> None:
        self._variables, self._net = variables, net
        # runpp_3ph leaves the balanced results as they are, and the writer logs some by default.
        self._unwritten = set() if solved.is_balanced else {f"res_{x}" for x in RESULT_TABLES}
        self._rows = [self._rows_of(logged, solved) for logged in variables]
        of_results = filter(self._is_result, variables)
        self._wanted = list({(e.table, column): 0 for e in of_results for column in e.columns})

    def _is_result(self, logged: LogVariable) -> bool:
        return logged.table.startswith("res_") and logged.table not in self._unwritten

    def _rows_of(self, logged: LogVariable, solved: SolvedNet) -> Ints | slice | None:
        """None for an unwritten table that lacks the rows, where the writer keeps its zeros."""
        name, index = f"{logged.table}.{logged.variable}", None
        if logged.function is not None and not is_known_reduction(logged.function):
            raise NoBatch(f"the eval_function of {name} may read the net")
        if logged.table == "ppc_bus" and logged.variable in _OF_VOLTAGES and solved.is_balanced:
            return slice(None)
        is_unwritten = logged.table in self._unwritten and logged.function is None
        if is_unwritten and logged.rows_in(self._net[logged.table].index) is None:
            return None
        if self._is_result(logged):
            try:
                for column in logged.columns:
                    index = solved.grid.origin.result_index(logged.table, column)
            except CaseError:
                index = None
        elif hasattr(frame := self._net.get(logged.table), "columns") and logged.variable in frame:
            dtype = frame[logged.variable].dtype
            index = frame.index if isinstance(dtype, np.dtype) and dtype.kind in "fiub" else None
        if index is None or (rows := logged.rows_in(index)) is None:
            raise NoBatch(f"the writer logs {name}, or a row of it, that no study has")
        return slice(None) if np.array_equal(rows, np.arange(len(index))) else rows

    def values(self, result: BatchResult, cell_values: NetValues) -> list[Floats]:
        """For each log variable, its values [step, element]."""
        arrays = result_arrays(result, self._wanted) if self._wanted else []
        tables = dict(zip(self._wanted, arrays, strict=True))
        found, voltage = [], None
        for logged, rows in zip(self._variables, self._rows, strict=True):
            if rows is None:
                whole, rows = np.zeros((len(result), len(logged.ids))), slice(None)
            elif logged.table == "ppc_bus":
                voltage = ppc_voltage(result, len(logged.ids)) if voltage is None else voltage
                whole = _OF_VOLTAGES[logged.variable](voltage)
            elif self._is_result(logged):
                whole = reduce(np.maximum, [tables[logged.table, name] for name in logged.columns])
            else:
                changed = cell_values.get((logged.table, logged.variable))
                whole = self._input_column(logged, changed, len(result))
            found.append(whole[:, rows])
        return found

    def _input_column(self, logged: LogVariable, changed: CellValues | None, count: int) -> Any:
        whole = np.tile(self._net[logged.table][logged.variable].to_numpy(float), (count, 1))
        if changed:
            whole[:, changed.rows] = changed.values
        return whole
