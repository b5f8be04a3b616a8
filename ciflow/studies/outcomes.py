"""How each row ended, and what its outage cut off."""

from typing import Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Bytes, Floats
from ciflow.statuses import NO_SLACK, SOLVED, SPLIT
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.input_map import demands_in_use, demands_of
from ciflow.studies.solutions import Part, Solutions
from ciflow.studies.study import Study


class Outcomes(NamedTuple):
    status: Bytes  # With SPLIT for a solved row whose outage cuts buses off.
    load_lost_mw: Floats  # NaN where the grid that is left has no solution.
    new_slacks: dict[int, tuple[int, ...]]  # The units that took a slack's role, by row.


def outcomes_of(study: Study, solutions: Solutions) -> Outcomes:
    status, lost = solutions.status.copy(), np.full(len(solutions.status), np.nan)
    new_slacks = {}
    for part, grid in study.grids(solutions):
        lost[part.at] = 0.0
        if part.rows.outages is None:
            continue
        for span, states in study.solver.states(grid, part.rows, part.chunk):
            at = part.at[span]
            is_split, lost[at] = _cut_off(study, part, span, states)
            status[at[is_split & (status[at] == SOLVED)]] = SPLIT
        for row, controlled in part.chunk.controlled.items():
            if controlled.new_slacks:
                new_slacks[int(part.at[row])] = controlled.new_slacks
    lost[~np.isin(status, (SOLVED, SPLIT, NO_SLACK))] = np.nan
    return Outcomes(status=status, load_lost_mw=lost, new_slacks=new_slacks)


def _cut_off(study: Study, part: Part, span: slice, states: Any) -> tuple[Bools, Floats]:
    """Whether these rows have lost a bus, and how many MW of load, beside their grid intact."""
    grid, supplied = states.network, states.supplied
    if not part.outage_cells:
        own = grid.all_buses.position
        own = own[(own >= 0) & grid.supplied[own]]
        is_split = ~supplied.all(axis=1)
        is_split[is_split] = ~supplied[is_split][:, own].all(axis=1)
        return is_split, states.load_lost() * grid.base_mva
    intact = study.variants.with_cells(part.cells[: -part.outage_cells])
    before = intact.all_buses.gather(intact.supplied, False)
    now = grid.all_buses.gather(supplied, False)
    taken = Applier(intact, part.rows.inputs).demand_power(part.rows.values[span]).real
    is_kept = demands_in_use(grid) & supplied[:, demands_of(grid).bus]
    lost = np.where(demands_in_use(intact) & ~is_kept, np.fmax(taken, 0.0), 0.0).sum(axis=1)
    return (before & ~now).any(axis=1), lost * grid.base_mva
