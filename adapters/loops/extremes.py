"""The highest and lowest results over the outages, kept as `run_contingency` keeps them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.studies.limits import Band

OutageKey = tuple[str, Any]  # The table and the id of an outage.
Results = dict[str, dict[str, Any]]
LOADING = "loading_percent"


def limit_column(frame: Any) -> str:
    special = "max_loading_percent_nminus1"
    return special if special in frame else "max_loading_percent"


class OutageExtremes:
    """Updates `run_contingency`'s dict, in which pandapower has entered one outage already."""

    def __init__(self, net: Net, results: Results, includes_outaged: bool) -> None:
        """With `includes_outaged`, an element out of service counts wherever it is not NaN."""
        self._results, self._includes_outaged = results, includes_outaged
        self._tables = {name: Table(name, net[name]) for name in results}
        self._limits = {
            name: self._tables[name].optional(limit_column(net[name]))
            for name in results
            if name != "bus"
        }

    def overloads(self, tables: Mapping[tuple[str, str], Floats], count: int) -> Bools:
        found = np.zeros(count, bool)
        for name, limit in self._limits.items():
            band = Band(np.full((1, len(limit)), -np.inf), limit[None].copy())
            found[band.outside(np.ascontiguousarray(tables[name, LOADING]))[0]] = True
        return found

    def update(
        self, cases: Sequence[OutageKey], tables: Mapping[tuple[str, str], Floats], overloads: Bools
    ) -> None:
        kinds, ids = np.array([kind for kind, _ in cases], object), np.array([i for _, i in cases])
        rows = {
            name: np.where(kinds == name, table.rows_of(ids.astype(np.int64)), -1)
            for name, table in self._tables.items()
        }
        for name in self._limits:
            outaged = rows[name][overloads]
            self._results[name]["causes_overloading"][outaged[outaged >= 0]] = True
        for (name, variable), values in tables.items():
            found, counted = self._results[name], self._tables[name].flags("in_service", True)
            cause = _update_extremes(
                values=values,
                counted=counted | self._includes_outaged,
                left_out=np.full(len(cases), -1) if self._includes_outaged else rows[name],
                highest=found[f"max_{variable}"],
                lowest=found[f"min_{variable}"],
            )
            if variable == LOADING:
                is_new = cause >= 0
                found["cause_index"][is_new] = ids[cause[is_new]]
                found["cause_element"][is_new] = kinds[cause[is_new]]


@kernel
def _update_extremes(
    values: Floats, counted: Bools, left_out: Ints, highest: Floats, lowest: Floats
) -> Ints:
    """Returns for each element the last row that was above its highest so far, or -1."""
    width = values.shape[1]
    if not (len(counted) == len(highest) == len(lowest) == width) or len(left_out) != len(values):
        raise TypeError("the rows and their extremes differ in size")
    cause = np.full(width, -1)
    for row in range(len(values)):
        out = left_out[row]
        for k in range(width):
            value, high, low = values[row, k], highest[k], lowest[k]
            cause[k] = row if value > high else cause[k]
            is_counted = counted[k] & (k != out) & (value == value)
            highest[k] = value if is_counted & (not value <= high) else high
            lowest[k] = value if is_counted & (not value >= low) else low
    return cause
