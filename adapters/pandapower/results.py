"""The one place that writes a solution into a pandapower net."""

import numpy as np

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading import frames
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.formulations.state import State
from ciflow.solving.states import OneState

_TABLES = [(name, f"res_{name}") for name in internals.RESULT_TABLES]


def write_tables(net: Net, model: Model, state: State) -> None:
    """Each table is a new one, so that none that the user has kept ever changes."""
    with np.errstate(all="ignore"):
        solution = Solution(model.draft, OneState(state))
        for name, element in model.elements.items():
            values = solution.results_of(name)[:, 0].copy()
            net[f"res_{name}"] = frames.join(values, element.table.index, element.result_columns)
    for name, result in _TABLES:
        if name not in model.elements:
            # Rows that have gone since the last solve, or that have no model.
            frame = net.get(result)
            if name in model.draft.idle or (frame is not None and len(frame.index)):
                internals.clear_result(net, name)


def clear_tables(net: Net) -> None:
    for name, _ in _TABLES:
        if name in net:
            internals.clear_result(net, name)
