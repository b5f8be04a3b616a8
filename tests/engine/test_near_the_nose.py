"""Every route finds an operating point wherever a search of all limit states does."""

import numpy as np
import pytest

import ciflow
from ciflow.errors import held_warnings
from tests.grids import two_buses
from tests.limit_states import Grid, LimitStates, near_the_nose


def solved_voltage(grid, **keywords):
    try:
        return ciflow.solve(grid.case, controls=grid.controls, **keywords).voltage
    except (ciflow.ConvergenceError, ciflow.CaseError):
        return None


def faults_of(seed, keyword):
    """(route, what is wrong). Units that are never released need only converge."""
    grid, outage = near_the_nose(seed)
    oracle, limits = LimitStates(grid.without(outage)), {keyword: True}
    is_solvable = oracle.operating_point() is not None
    others = [other for other in grid.outages() if other != outage]
    rows = ciflow.solve_contingencies(
        grid.case, outages=[others[0], outage, others[-1]], controls=grid.controls, **limits
    )
    voltages = {
        "outage": solved_voltage(grid, outage=outage, **limits),
        "by hand": solved_voltage(grid.without(outage), **limits),
        "row": rows.voltage[1] if np.isfinite(rows.voltage[1]).all() else None,
    }
    status, releases = rows.status[1], keyword == "release_q_limits"
    for route, voltage in voltages.items():
        if voltage is None:
            if is_solvable:
                yield route, "misses the operating point"
            elif route == "row" and not (status == "no solution" and rows.solved_share[1] < 1):
                yield route, f"{status}, but met no nose"
        elif releases and (is_solvable or route == "row") and (why := oracle.objection(voltage)):
            yield route, why + (f" ({status})" if route == "row" else "")


def failing_seeds(seeds):
    """(seed, keyword, route, what is wrong) for each fault."""
    with held_warnings():
        return [
            (seed, keyword, *fault)
            for seed in seeds
            for keyword in ("release_q_limits", "q_limits")
            for fault in faults_of(seed, keyword)
        ]


def test_the_search_of_limit_states_finds_the_nose_of_two_buses():
    data = two_buses()
    data["bus"][1, 1], data["gen"] = 2, data["gen"].repeat(2, axis=0)
    data["gen"][1, [0, 1, 3, 4]] = 2, 0, 0, 0
    assert LimitStates(Grid(data)).nose() == pytest.approx(0.5 / (0.1 + 0.05**0.5), abs=1e-5)


@pytest.mark.parametrize(
    "seeds", [range(40), pytest.param(range(40, 240), marks=pytest.mark.slow)], ids=["40", "200"]
)
def test_near_the_nose_each_route_finds_the_operating_point_or_meets_a_nose(seeds):
    assert failing_seeds(seeds) == []
