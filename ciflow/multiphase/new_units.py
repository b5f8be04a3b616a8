"""A feeder with one more generator, of no power, at each of some buses."""

from itertools import chain

import numpy as np

from ciflow.compiled.arrays import Array, Ints
from ciflow.grid.labels import Elements, Rows
from ciflow.grid.origin import NEW_UNITS
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.loads import CONSTANT, Loads, zip_curve


def with_new_feeder_units(feeder: Feeder, bus_rows: Ints) -> Feeder:
    """Each is numbered from 0, and shares a constant power equally among its bus's phases."""
    pairs = [_connections(feeder, row) for row in bus_rows.tolist()]
    ends, sizes = np.array(list(chain(*pairs)), np.int64), np.array([2 * len(own) for own in pairs])
    old, terms, own = feeder.primitives, feeder.terms, np.arange(len(pairs))
    table = Elements(kind=NEW_UNITS, ids=own, position=len(old.width) + own)

    def more(column: Array, value: object, count: int = ends.size) -> Array:
        return np.append(column, np.full(count, value, column.dtype))

    return feeder.with_fields(
        primitives=old._replace(
            first=np.append(old.first, old.first[-1] + np.cumsum(sizes)),
            width=np.append(old.width, sizes),
            node=np.append(old.node, ends),
            source=more(old.source, 0),
            rating=more(old.rating, np.nan),
        ),
        terms=terms._replace(begin=more(terms.begin, 0), end=more(terms.end, 0)),
        loads=_loads(feeder, ends),
        consumers=Rows((*feeder.consumers.tables, table), feeder.consumers.default),
        length_km=more(feeder.length_km, 0.0, len(own)),
        max_loading=more(feeder.max_loading, 100.0, len(own)),
        rated_by_power=more(feeder.rated_by_power, False, len(own)),
        stored_percent=None,
    )


def _connections(feeder: Feeder, bus_row: int) -> list[tuple[int, int]]:
    """To the neutral that the bus's loads use, else to ground; without either, between phases."""
    nodes, ground = feeder.nodes, feeder.size
    own = slice(*np.searchsorted(nodes.bus, (bus_row, bus_row + 1)))
    position, number = nodes.position[own], nodes.number[own]
    phases = position[(number <= 3) & (position >= 0) & feeder.live[position]].tolist()
    for neutral in position[number > 3].tolist():
        if neutral in feeder.load_nodes[1] and phases:
            return [(phase, neutral) for phase in phases]
    if phases and feeder.section[phases[0]] >= 0:
        pairs = list(zip(phases, (*phases[1:], phases[0]), strict=True))
        return pairs[: 3 if len(phases) == 3 else len(phases) - 1] or [(ground, ground)]
    return [(phase, ground) for phase in phases or [ground]]


def _loads(feeder: Feeder, ends: Ints) -> Loads:
    old, plus = feeder.loads, len(feeder.primitives.node) + 2 * np.arange(len(ends))
    is_between_phases = np.isin(ends[:, 1], feeder.nodes.position[feeder.nodes.number <= 3])
    return Loads(
        plus=np.append(old.plus, plus),
        minus=np.append(old.minus, plus + 1),
        power=np.append(old.power, np.zeros(len(ends))),
        factor=np.append(old.factor, (ends[:, 0] != ends[:, 1]) / -feeder.base_mva),
        rated=np.append(old.rated, np.where(is_between_phases, np.sqrt(3), 1.0)),
        curve=np.append(old.curve, np.full(len(ends), len(old.curves))),
        curves=np.vstack((old.curves, zip_curve(CONSTANT, CONSTANT))),
    )
