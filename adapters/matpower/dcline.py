"""A case's DC lines as pairs of generators, the model of MATPOWER's toggle_dcline."""

from typing import Any

import numpy as np

from ciflow.adapters.matpower import columns as c
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.errors import CaseError
from ciflow.grid.elements import PQ, PV
from ciflow.grid.labels import Elements, Rows

# Where a quantity has two columns, the second is the to end's.
_BUS, _STATUS, _P, _Q, _V, _Q_MIN, _Q_MAX, _LOSS0, _LOSS1 = 0, 2, 3, 5, 7, 11, 12, 15, 16


def with_dcline_gens(bus: Floats, gen: Floats, dcline: Any) -> tuple[Floats, Floats, Rows]:
    """The tables with a unit for each from end, then for each to end, and the units' rows."""
    try:
        lines = np.atleast_2d(np.asarray(dcline, float))
    except (TypeError, ValueError):
        raise CaseError("the case's 'dcline' is not a matrix of numbers") from None
    if lines.ndim != 2 or lines.shape[1] <= _LOSS1:
        raise CaseError(f"the case's 'dcline' has shape {lines.shape}; it needs 17 columns")
    sent = lines[:, _P]
    ends = np.zeros((2, len(lines), gen.shape[1]))
    for end, power in enumerate((-sent, sent - lines[:, _LOSS0] - lines[:, _LOSS1] * sent)):
        taken = [_BUS + end, _Q + end, _Q_MAX + 2 * end, _Q_MIN + 2 * end, _V + end, _STATUS]
        ends[end][:, [c.GEN_BUS, c.QG, c.QMAX, c.QMIN, c.VG, c.GEN_STATUS]] = lines[:, taken]
        ends[end][:, c.PG] = power
    bus = bus.copy()
    terminals = lines[lines[:, _STATUS] > 0, _BUS : _BUS + 2]
    bus[np.isin(bus[:, c.BUS_I], terminals) & (bus[:, c.BUS_TYPE] == PQ), c.BUS_TYPE] = PV
    units, links = np.arange(len(gen)), np.arange(len(lines))
    tables = (
        Elements(kind="gen", ids=units, position=units),
        Elements(kind="dcline_from", ids=links, position=len(gen) + links),
        Elements(kind="dcline_to", ids=links, position=len(gen) + len(lines) + links),
    )
    return bus, np.vstack((gen, *ends)), Rows(tables, "gen")


def solved_dclines(dcline: Any, output_mva: Complexes) -> Floats:
    """The table with the flows that the lines' generators ended at."""
    lines = np.array(dcline, float, ndmin=2)
    at_from, at_to = output_mva.reshape(2, -1)
    lines[:, _P : _Q + 2] = np.column_stack((-at_from.real, at_to.real, at_from.imag, at_to.imag))
    return lines
