"""Overloads and voltages outside their limits, as a table with the worst first."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ciflow.studies.limits import Limits, Violations, worst_first


def violation_table(
    limits: Limits, found: Violations, with_base: bool, steps: Sequence[Any] | None = None
) -> Any:
    """Of equal ones, the first row comes first, and in it the first element."""
    import pandas as pd

    order = np.argsort(found.row * len(limits.low) + found.monitored, kind="stable")
    found = found.take(order[np.argsort(worst_first(found.excess_percent[order]), kind="stable")])
    element, index = limits.names(found.monitored)
    columns = {
        "row": found.row,
        "kind": limits.kinds(found.monitored, found.value < found.limit),
        "element": element,
        "index": index,
        "value": found.value,
        "limit": found.limit,
        "excess_percent": found.excess_percent,
    }
    if with_base:
        columns["base_value"] = found.base_value
    if steps is not None:
        columns |= {"step": pd.Index(steps)[found.step], "steps": found.steps}
    return pd.DataFrame(columns, copy=False)
