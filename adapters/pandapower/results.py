"""The one place that writes a solution into a pandapower net."""

import numpy as np

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reader import Model
from ciflow.adapters.pandapower.reading import frames
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.formulations.state import State

_TABLES = [(name, f"res_{name}") for name in internals.RESULT_TABLES]


def write_tables(net: Net, model: Model, state: State) -> None:
    """Each table is a new one, so that none that the user has kept ever changes."""
    with np.errstate(all="ignore"):
        solution = Solution(model.draft, state)
        for name, element in model.elements.items():
            values = np.ascontiguousarray(element.results(solution))
            net[f"res_{name}"] = frames.join(values, element.table.index, element.result_columns)
    for name, result in _TABLES:
        if name not in model.elements and (_has_rows(net, name) or _has_rows(net, result)):
            internals.clear_result(net, name)


def _has_rows(net: Net, name: str) -> bool:
    return name in net and len(net[name].index) > 0


def clear_tables(net: Net) -> None:
    for name, _ in _TABLES:
        if name in net:
            internals.clear_result(net, name)
