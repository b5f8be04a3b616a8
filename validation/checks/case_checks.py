"""What a solution of a MATPOWER or PYPOWER case is held against."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.case import matrix
from ciflow.adapters.results.result import Result
from ciflow.validation.checks import digest, oracles
from ciflow.validation.checks.answers import Answer, Check, Errors, differences, result_answer
from ciflow.validation.checks.balance import balance_errors
from ciflow.validation.checks.grid import case_grid

_COLUMNS = {"bus": c.VMIN + 1, "gen": c.APF + 1, "branch": c.ANGMAX + 1}


def case_checks(source: Mapping[str, Any], path: Path | None, linear: bool) -> dict[str, Check]:
    """The checks that apply, by name. `path` is the file that the case was read from."""
    case = _float_case(source)
    grid = case_grid(case)
    pandapower = cache(lambda: oracles.pandapower_answer(grid))
    pypower = cache(lambda: oracles.pypower_answer(case, grid, linear))

    def against_live(theirs: Answer, result: Result) -> Errors:
        # The programs divide a bus's output among its units by different rules.
        ours = result_answer(result)
        by_bus = grid.at_buses(grid.gen_bus, ours.generation)
        return differences(ours._replace(generation=by_bus), theirs)

    checks: dict[str, Check] = {"PYPOWER": lambda result: against_live(pypower(), result)}
    if not linear:
        checks["pandapower"] = lambda result: against_live(pandapower(), result)
        if entry := path and path.suffix.lower() == ".m" and digest.find(path):
            checks["MATPOWER"] = lambda result: digest.errors(result_answer(result), entry.plain)
    checks["balance"] = lambda result: balance_errors(grid, result_answer(result), linear)
    return checks


def _float_case(source: Mapping[str, Any]) -> dict[str, Any]:
    """PYPOWER writes its results into the arrays that it gets, integer or not."""
    case = {"baseMVA": source["baseMVA"]}
    for name, width in _COLUMNS.items():
        table = matrix(source, name)[:, :width]
        case[name] = np.pad(table, ((0, 0), (0, width - table.shape[1])))
    return case
