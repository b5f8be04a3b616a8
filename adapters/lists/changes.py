"""An outage's change of values."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from ciflow.adapters.matpower.origin import AT_BUSES, STATUS, CaseOrigin
from ciflow.adapters.profiles.given import Given
from ciflow.adapters.profiles.injections import Injections
from ciflow.errors import CaseError, NoSlack
from ciflow.grid.labels import Elements, Rows
from ciflow.grid.network import Network
from ciflow.studies.rows.description import Cell, Outage
from ciflow.studies.rows.variants import cells_of

_DEMANDS = {
    *("load", "sgen", "storage", "motor", "ward", "xward", "load_dc"),
    *("asymmetric_load", "asymmetric_sgen"),
}
_STATES = STATUS, "closed"


class Change:
    """New values for one element, as a part of an outage: `Change("switch", 14, closed=True)`.

    The tables, ids and columns are those that `profiles` takes. A case or a PSS/E file also has
    `"shunt"`, by its bus's number, with `p_mw` and `q_mvar` at 1 pu; a capacitor's is positive.
    The values replace those of the source, and of a profile.
    """

    def __init__(self, element: str, index: Hashable, **values: Any) -> None:
        self.element, self.index, self.values = element, index, values

    def __repr__(self) -> str:
        values = "".join(f", {name}={_plain(value)!r}" for name, value in self.values.items())
        return f"Change({self.element!r}, {_plain(self.index)!r}{values})"

    def __str__(self) -> str:
        values = (
            f"{name}={value:.10g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in self.values.items()
        )
        return f"{self.element} {self.index} ({', '.join(values)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Change) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.element, self.index))


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def takes_out(change: Change) -> bool:
    """Whether it is also the plain outage of its element. A demand's would count as lost load."""
    value = change.values.get(_state_column(change))
    return change.element not in _DEMANDS and isinstance(value, Real | np.bool_) and not value


def _state_column(change: Change) -> str:
    return "closed" if "closed" in change.values and change.element == "switch" else STATUS


def changed_cells(network: Network, change: Change) -> tuple[Cell, ...]:
    """All but that which `takes_out` stands for, checked."""
    if not isinstance(change.element, str):
        raise CaseError('its first argument must name a table, such as "load"')
    if isinstance(change.index, bool | np.bool_):
        raise CaseError("its index must be an id")
    if not change.values:
        raise CaseError("it gives no value")
    left_out = _state_column(change) if takes_out(change) else None
    cells = tuple(
        _cell(
            network, Given(f"{table}.{column}", table=table, column=column, values=x), change.index
        )
        for column, x in change.values.items()
        if column != left_out
        for table in _tables(network, change.element, column)
    )
    if isinstance(network.origin, CaseOrigin):
        with suppress(NoSlack):  # The row will say so itself.
            network.origin.varied(network, cells_of(Outage(others=cells)))
    elif of_grid := cells_of(Outage(others=tuple(cell for cell in cells if not cell.input))):
        network.origin.check_effect(network, of_grid)
    return cells


def _tables(network: Network, element: str, column: str) -> Iterator[str]:
    """A file's three-winding transformer is switched by its windings."""
    is_split = element == "trafo3w" and column == STATUS and isinstance(network.origin, CaseOrigin)
    kinds = (table.kind for table in network.labels.branch.tables if is_split)
    yield from [kind for kind in kinds if kind.startswith("trafo3w_")] or [element]


def _cell(network: Network, given: Given, id_: Hashable) -> Cell:
    injections = Injections(network)
    is_injection = bool(injections.arrange([given])[0])
    table = injections.table(given) if is_injection else _elements(network, given)
    rows = Rows((table._replace(position=np.arange(len(table.ids))),), table.kind)
    row = rows.find_one((table.kind, id_))
    return Cell(
        table=given.table,
        column=given.column,
        row=row,
        value=_value(given, may_be_text=not is_injection and _may_be_text(network, given)),
        sets_demand=given.table in _DEMANDS,
        input=injections.input_at(given, row) if is_injection else None,
    )


def _elements(network: Network, given: Given) -> Elements:
    if not (isinstance(network.origin, CaseOrigin) and given.table in AT_BUSES):
        return network.origin.elements(network, given.table, given.column)
    if given.column not in ("p_mw", "q_mvar"):
        raise CaseError(f"a {given.table} of this source has p_mw and q_mvar, not {given.column}")
    return network.labels.bus.tables[0]


def _may_be_text(network: Network, given: Given) -> bool:
    if isinstance(network.origin, CaseOrigin) or given.column in _STATES:
        return False
    try:
        own = network.origin.values(network, given.table, given.column)
    except CaseError:  # The net need not have an optional column.
        return True
    return own.dtype.kind not in "fb" or (own.dtype.kind == "f" and bool(np.isnan(own).all()))


def _value(given: Given, may_be_text: bool) -> float | str:
    value, column = given.values, given.column
    if may_be_text and isinstance(value, str):
        return str(value)
    if not (isinstance(value, Real | np.bool_) and np.isfinite(number := float(value))):
        wanted = "True or False" if column in _STATES else "a finite number"
        raise CaseError(f"{column} must be {wanted}")
    if column in _STATES and number not in (0, 1):
        raise CaseError(f"{column} must be True or False")
    if column == "vm_pu" and number <= 0:
        raise CaseError("vm_pu must be above 0")
    return number
