"""The columns of results that have derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.results.tables import dc_bus_rows
from ciflow.compiled.arrays import Bools, Ints
from ciflow.errors import CaseError, warn
from ciflow.grid.labels import Elements, Rows
from ciflow.grid.network import Network
from ciflow.studies.derivatives import output_partials as outputs
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.output_partials import ACTIVE, REACTIVE
from ciflow.studies.derivatives.partials import SparsePartials

LOSSES = "losses"
_NET_TABLES = {
    "res_bus": "bus",
    "res_bus_dc": "bus_dc",
    "res_line": "branch",
    "res_trafo": "branch",
    "res_impedance": "branch",
    "res_gen": "gen",
    "res_ext_grid": "gen",
}
_SYNONYMS = {"pl_mw": "loss_mw", "ql_mvar": "loss_mvar"}
_NOT_IN_DC = "vm_pu", "_mvar", "loss_mw", LOSSES


class _OutputColumn(NamedTuple):
    """`scale` leads from per unit to its own; None stands for the base power."""

    partials: Callable[[OperatingPoint, Ints], SparsePartials]
    scale: float | None = None


def _all_losses(point: OperatingPoint, chosen: Ints) -> SparsePartials:
    """Each output that is chosen is the same sum over all branches."""
    branches, numbers = np.indices((len(point.network.two_ports), len(chosen))).reshape(2, -1)
    return outputs.loss(point, branches, ACTIVE).renumbered(numbers)


_COLUMNS = {
    "bus": {
        "vm_pu": _OutputColumn(outputs.magnitude, 1.0),
        "va_degree": _OutputColumn(outputs.angle, 180 / np.pi),
    },
    "branch": {
        "p_from_mw": _OutputColumn(partial(outputs.flow, end=0, weight=ACTIVE)),
        "q_from_mvar": _OutputColumn(partial(outputs.flow, end=0, weight=REACTIVE)),
        "p_to_mw": _OutputColumn(partial(outputs.flow, end=1, weight=ACTIVE)),
        "q_to_mvar": _OutputColumn(partial(outputs.flow, end=1, weight=REACTIVE)),
        "loss_mw": _OutputColumn(partial(outputs.loss, part=ACTIVE)),
        "loss_mvar": _OutputColumn(partial(outputs.loss, part=REACTIVE)),
        "i_from_ka": _OutputColumn(partial(outputs.current, end=0)),
        "i_to_ka": _OutputColumn(partial(outputs.current, end=1)),
        "i_ka": _OutputColumn(outputs.larger_current),
        "loading_percent": _OutputColumn(outputs.loading, 100.0),
    },
    "gen": {
        "p_mw": _OutputColumn(partial(outputs.generation, part=ACTIVE)),
        "q_mvar": _OutputColumn(partial(outputs.generation, part=REACTIVE)),
    },
    "bus_dc": {"vm_pu": _OutputColumn(outputs.dc_voltage, 1.0)},
    LOSSES: {LOSSES: _OutputColumn(_all_losses)},
}


class Quantity:
    """A column of a result table, such as ("bus", "vm_pu"), or "losses". It has these `rows`."""

    def __init__(self, network: Network, key: Any) -> None:
        key = (LOSSES, LOSSES) if key in (LOSSES, "losses_mw") else key
        if not (isinstance(key, tuple) and len(key) == 2 and all(isinstance(x, str) for x in key)):
            raise CaseError(
                f'a result is a pair such as ("bus", "vm_pu"), or "losses", not {key!r}'
            )
        (name, column), self._network = key, network
        self._label = LOSSES if name == LOSSES else f"{name}.{column}"
        self._table = str(_NET_TABLES.get(name, name))
        if self._table not in _COLUMNS and f"res_{name}" in _NET_TABLES:
            raise CaseError(f"{name} is a table of inputs; its results are in res_{name}")
        if self._table not in _COLUMNS:
            known = ", ".join((*_COLUMNS, *_NET_TABLES))
            raise CaseError(f"{name} has no derivatives; those that have are {known}")
        self._name = (
            str(_SYNONYMS.get(column, column)).replace("_hv_", "_from_").replace("_lv_", "_to_")
        )
        if self._name not in _COLUMNS[self._table]:
            known = ", ".join(_COLUMNS[self._table])
            raise CaseError(f"{self._label} has no derivative; those that have are {known}")
        self.rows = _rows_of(network, self._table)
        if name in _NET_TABLES:
            self.rows = _net_rows(network, self.rows, name, column)

    def partials(self, point: OperatingPoint, rows: Ints) -> SparsePartials:
        """Numbered as these rows are listed."""
        if point.is_dc and self._name.endswith(_NOT_IN_DC):
            raise CaseError(f"a DC flow has no {self._label}; use an AC algorithm")
        partials, scale = _COLUMNS[self._table][self._name]
        position = self.rows.position[rows]
        kept = np.flatnonzero(position >= 0)
        found = partials(point, position[kept])
        if scale != 1:
            found = found._replace(value=found.value * (scale or point.network.base_mva))
        return found if len(kept) == len(rows) else found.renumbered(kept)

    def warn_if_absent(self) -> None:
        if self.is_blank(np.arange(len(self.rows.position))).all():
            warn(f"no element of this grid has a {self._label}, so that has no derivatives")

    def is_blank(self, rows: Ints) -> Bools:
        """Where the result itself is NaN."""
        network, position = self._network, self.rows.position[rows]
        if self._table in ("bus", "bus_dc"):
            return np.asarray((position < 0) | ~network.supplied[position])
        if self._name == "loading_percent":
            return np.asarray(np.isinf(network.branches.lowest_rating()[position]))
        if self._name.endswith("_ka"):
            return np.asarray(~(network.buses.base_kv[network.branches.from_bus[position]] > 0))
        return np.zeros(len(rows), bool)


def _rows_of(network: Network, table: str) -> Rows:
    if table == LOSSES:
        total = Elements(
            kind="total", ids=np.array(["losses_mw"], object), position=np.zeros(1, np.int64)
        )
        return Rows((total,), "total")
    return dc_bus_rows(network) if table == "bus_dc" else getattr(network.labels, table)


def _net_rows(network: Network, rows: Rows, name: str, column: str) -> Rows:
    network.origin.result_index(name, column)
    kind, none = name.removeprefix("res_"), np.empty(0, np.int64)
    zip_load = network.buses.zip_load
    is_averaged = len(zip_load) and not network.origin.loaded_with("per_load_zip")
    if kind in ("gen", "ext_grid") and is_averaged and zip_load[network.gens.bus].any():
        raise CaseError(
            f'as in pandapower, {name} leaves out ZIP loads; ask for ("gen", "{column}")'
        )
    tables = tuple(table for table in rows.tables if table.kind == kind)
    return Rows(tables or (Elements(kind=kind, ids=none, position=none),), kind)
