"""How each row ended, and what its outage cut off."""

from typing import Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Bytes, Floats, Ints
from ciflow.statuses import NO_SLACK, SOLVED, SPLIT
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.input_map import demands_in_use, demands_of
from ciflow.studies.solutions import Part, Solutions
from ciflow.studies.study import Study

_IDLE_PU = 1e-6


class Outcomes(NamedTuple):
    """What is lost counts at 1 pu, and is NaN where the grid that is left has no solution."""

    status: Bytes  # With SPLIT for a solved row whose outage cuts buses off.
    load_lost_mw: Floats
    is_blackout: Bools  # Whether that is most of the load.
    infeed_lost_mw: Floats  # Of the demands that give power, such as sgens.
    lost_units: list[tuple[Ints, Ints]]  # Rows, each with a generator that it loses.
    new_slacks: dict[int, tuple[int, ...]]  # The units that took a slack's role, by row.

    def generation_lost_mw(self, intact_mw: Floats, step: Ints) -> Floats:
        """`intact_mw` [step, unit] is what the generators give without the outage."""
        lost = self.infeed_lost_mw.copy()
        for rows, units in self.lost_units:
            np.add.at(lost, rows, np.maximum(intact_mw[step[rows], units], 0.0))
        return lost


def outcomes_of(study: Study, solutions: Solutions) -> Outcomes:
    count = len(solutions.status)
    found = Outcomes(
        status=solutions.status.copy(),
        load_lost_mw=np.full(count, np.nan),
        is_blackout=solutions.status == NO_SLACK,
        infeed_lost_mw=np.full(count, np.nan),
        lost_units=[],
        new_slacks={},
    )
    for part, grid in study.grids(solutions):
        found.load_lost_mw[part.at] = found.infeed_lost_mw[part.at] = 0.0
        if part.rows.outages is None:
            continue
        for row, controlled in part.chunk.controlled.items():
            if controlled.new_slacks:
                found.new_slacks[int(part.at[row])] = controlled.new_slacks
        for span, states in study.solver.states(grid, part.rows, part.chunk):
            _note_cut_off(study, part, span, states, found)
            _note_stranded_slacks(part.at[span], states, found)
    has_failed = ~np.isin(found.status, (SOLVED, SPLIT, NO_SLACK))
    found.load_lost_mw[has_failed] = found.infeed_lost_mw[has_failed] = np.nan
    found.is_blackout[has_failed] = False
    return found


def _note_cut_off(study: Study, part: Part, span: slice, states: Any, found: Outcomes) -> None:
    """What these rows have lost, beside their grid intact. No unit offsets a load."""
    intact = grid = states.network
    at, supplied, values = part.at[span], states.supplied, part.rows.values[span]
    if part.outage_cells:
        intact = study.variants.with_cells(part.cells[: -part.outage_cells])
    rows, units = np.nonzero(intact.live_gens & ~states.live_gens)
    found.lost_units.append((at[rows], units))
    if not part.outage_cells:
        is_cut = (supplied != grid.supplied).any(axis=1)
        at, supplied, values = at[is_cut], supplied[is_cut], values[is_cut]
    if not len(at):
        return
    before = intact.all_buses.gather(intact.supplied, False)
    is_split = (before & ~grid.all_buses.gather(supplied, False)).any(axis=1)
    found.status[at[is_split & (found.status[at] == SOLVED)]] = SPLIT
    taken = Applier(intact, part.rows.inputs).demand_power(values).real * grid.base_mva
    taken = np.where(demands_in_use(intact), taken, 0.0)
    is_kept = demands_in_use(grid) & supplied.take(demands_of(grid).bus, axis=1)
    lost = np.where(is_kept, 0.0, taken)
    found.load_lost_mw[at] = np.fmax(lost, 0.0).sum(axis=1)
    found.infeed_lost_mw[at] = np.fmax(-lost, 0.0).sum(axis=1)
    found.is_blackout[at] |= 2 * found.load_lost_mw[at] > np.fmax(taken, 0.0).sum(axis=1)


def _note_stranded_slacks(at: Ints, states: Any, found: Outcomes) -> None:
    """A slack that is left without any load is in service still, but lost to the grid."""
    is_cut = found.is_blackout[at]
    if found.new_slacks:
        is_cut = is_cut | np.isin(at, list(found.new_slacks))
    if is_cut.any():
        is_slack = states.live_gens & (states.network.gens.slack_share > 0)
        is_idle = np.abs(states.outputs().real) < _IDLE_PU
        rows, units = np.nonzero(is_cut[:, None] & is_slack & is_idle)
        found.lost_units.append((at[rows], units))
