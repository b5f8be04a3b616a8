"""What an outage cuts off."""

from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.results.solutions import Part, Solutions
from ciflow.compiled.arrays import Bools, Floats
from ciflow.studies.rows.applying import Applier
from ciflow.studies.rows.input_map import demands_in_use, demands_of


class Losses(NamedTuple):
    is_split: Bools
    load_mw: Floats


def losses_of(solutions: Solutions, part: Part, span: slice, states: Any) -> Losses:
    """Of these rows of a part, beside its grid with nothing out."""
    grid, supplied = states.network, states.supplied
    if not part.out:
        own = grid.all_buses.position
        own = own[(own >= 0) & grid.supplied[own]]
        is_split = ~supplied.all(axis=1)
        is_split[is_split] = ~supplied[is_split][:, own].all(axis=1)
        return Losses(is_split, states.load_lost() * grid.base_mva)
    intact = solutions.variants.with_cells(part.cells[: -part.out])
    before = intact.all_buses.gather(intact.supplied, False)
    now = grid.all_buses.gather(supplied, False)
    taken = Applier(intact, part.rows.inputs).demand_power(part.rows.values[span]).real
    is_kept = demands_in_use(grid) & supplied[:, demands_of(grid).bus]
    lost = np.where(demands_in_use(intact) & ~is_kept, np.fmax(taken, 0.0), 0.0).sum(axis=1)
    return Losses((before & ~now).any(axis=1), lost * grid.base_mva)
