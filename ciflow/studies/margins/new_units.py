"""A balanced grid with one more static generator, of no power, at each of some buses."""

from dataclasses import replace

import numpy as np

from ciflow.compiled.arrays import Array, Ints
from ciflow.grid.labels import Elements, Rows
from ciflow.grid.network import Network
from ciflow.grid.origin import NEW_UNITS
from ciflow.studies.rows.input_map import demands_of


def with_new_units(network: Network, bus_rows: Ints) -> Network:
    """The units are numbered from 0. As a net's sgens do, they take their bus's ZIP shares."""
    old, count = demands_of(network), len(bus_rows)
    bus, own = network.labels.bus.position[bus_rows], np.arange(count)
    zip_share = old.zip_share
    if len(zip_share):
        of_bus = np.zeros((len(network.island), 2), np.complex128)
        if network.origin.loaded_with("per_load_zip") is False:
            of_bus[old.bus] = zip_share
        zip_share = np.concatenate((zip_share, of_bus[bus]))

    def more(column: Array, value: object) -> Array:
        return np.append(column, np.full(count, value, column.dtype))

    capability = old.capability and old.capability._replace(
        stated_p=more(old.capability.stated_p, 0.0),
        p_min=more(old.capability.p_min, -np.inf),
        p_max=more(old.capability.p_max, np.inf),
    )
    table = Elements(kind=NEW_UNITS, ids=own, position=len(old.bus) + own)
    demands = replace(
        old,
        rows=Rows((*old.rows.tables, table), old.rows.default),
        bus=np.append(old.bus, np.maximum(bus, 0)),
        power=more(old.power, 0),
        factor=more(old.factor, -1.0 * (bus >= 0)),
        zip_share=zip_share,
        q_min=more(old.q_min, -np.inf),
        q_max=more(old.q_max, np.inf),
        generates=more(old.generates, True),
        capability=capability,
        sign=None if old.sign is None else more(old.sign, -1.0 * (bus >= 0)),
    )
    return network.with_demands(demands)
