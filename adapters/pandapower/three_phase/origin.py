"""A net that was read in three phases."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ciflow.adapters.pandapower.origin import NetOrigin
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.three_phase.feeder import read_three_phase
from ciflow.adapters.pandapower.three_phase.results import COLUMNS, PhaseSolution
from ciflow.compiled.arrays import Array
from ciflow.errors import CaseError
from ciflow.grid.admittance import Wiring


class PhaseOrigin(NetOrigin):
    def result_index(self, table: str, column: str) -> Any:
        name = table.removeprefix("res_").removesuffix("_3ph")
        if name not in COLUMNS or not table.endswith("_3ph"):
            known = ", ".join(f"res_{name}_3ph" for name in COLUMNS)
            raise CaseError(f"runpp_3ph writes no table {table}, but {known}")
        if column not in COLUMNS[name]:
            raise CaseError(f"{table} has no {column}, but {', '.join(COLUMNS[name])}")
        element = self.model.elements.get(name)
        return element.table.index if element else pd.Index([], np.int64)

    def results(self, solved: Any, wanted: Sequence[tuple[str, str]]) -> list[Array]:
        found: list[Array] = []
        with np.errstate(all="ignore"):
            solution = PhaseSolution(self.model, solved)
            for table, column in wanted:
                name = table.removeprefix("res_").removesuffix("_3ph")
                is_there = name in self.model.elements
                found.append(
                    solution.result(name, column) if is_there else np.empty((len(solved), 0))
                )
        return found

    def _read(self, net: dict[str, Any], wiring: Wiring | None) -> tuple[Any, Model]:
        return read_three_phase(net, self._options, whole=True)
