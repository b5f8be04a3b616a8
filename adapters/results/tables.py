"""The source's rows as pandas objects. pandas is imported only when one is asked for."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ciflow.compiled.arrays import Array, Ints
from ciflow.grid.labels import Rows
from ciflow.grid.network import Network
from ciflow.multiphase.limits import node_names
from ciflow.multiphase.model.feeder import Feeder

CONVERTER_POWERS = "p_mw", "q_mvar", "p_dc_mw"


def index_of(rows: Rows) -> Any:
    """The ids; with the kind of element as the first level where the source has several."""
    import pandas as pd

    if len(rows.tables) == 1:
        return pd.Index(rows.tables[0].ids, name=rows.default, copy=True)
    kinds = np.repeat([t.kind for t in rows.tables], [len(t.ids) for t in rows.tables])
    ids = np.concatenate([table.ids for table in rows.tables])
    return pd.MultiIndex.from_arrays((kinds, ids), names=("element", "index"))


def chosen_rows(rows: Rows, name: str, keys: Iterable[Hashable] | None) -> Ints:
    """Those that an argument of this `name` lists; by default all."""
    if keys is None:
        return np.arange(len(rows.position))
    if isinstance(keys, str) or not isinstance(keys, Iterable):
        raise TypeError(f"{name} must be a list of ids")
    return np.array([rows.row(key) for key in keys], np.int64)


def unit_keys(network: Network, units: Iterable[int]) -> tuple[Hashable, ...]:
    """As the index of `Result.gen` names them."""
    rows = network.labels.gen
    return tuple(rows.keys[rows.position.tolist().index(unit)] for unit in units)


def names_of(rows: Rows) -> list[str | None] | None:
    """None if the source has no name for any."""
    names = [
        name if isinstance(name, str) else None
        for table in rows.tables
        for name in ([None] * len(table.ids) if table.names is None else table.names)
    ]
    return names if any(names) else None


def source_ids(rows: Rows, size: int) -> Array:
    """For each of the engine's indices, the id of the first row there; -1 for none."""
    ids, position = rows.tables[0].ids[::-1], rows.position[::-1]
    result = np.full(size, -1, ids.dtype)
    result[position[position >= 0]] = ids[position >= 0]
    return result


def dc_bus_rows(network: Network) -> Rows:
    buses = network.dc_buses
    return Rows((buses.rows,), "bus_dc") if buses else Rows.numbered("bus_dc", 0)


def converter_rows(network: Network) -> Rows:
    return network.converters.rows if network.converters else Rows.numbered("vsc", 0)


def node_index(feeder: Feeder) -> Any:
    """OpenDSS's names; for a net, the bus and the phase."""
    import pandas as pd

    if not feeder.nodes.lettered:
        return pd.Index(node_names(feeder), name="node")
    ids = feeder.labels.bus.tables[0].ids
    return pd.MultiIndex.from_product((ids, list("abc")), names=("bus", "phase"))
