"""Overloads and voltages outside their limits, as a table with the worst first."""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.results.tables import node_names
from ciflow.compiled.arrays import Array, Bools, Floats, Ints
from ciflow.grid.labels import Elements
from ciflow.grid.network import Network
from ciflow.grid.ratings import find_outside, with_default_limits
from ciflow.multiphase.model.feeder import Feeder

_OVERLOAD, _UNDERVOLTAGE, _OVERVOLTAGE = range(3)
_KINDS = np.array(["overload", "undervoltage", "overvoltage"], object)


class Found(NamedTuple):
    """Violations. `place` counts the branches of the judge, and then its buses."""

    judge: "Judge"
    row: Ints
    place: Ints
    value: Floats


class Judge:
    """A grid's limits: the highest loading of each branch, then the band of each bus's voltage."""

    def __init__(
        self,
        tables: Sequence[Elements],
        most: Floats,
        low: Floats,
        high: Floats,
        switches: Elements | None = None,
    ) -> None:
        """Rated `switches` count as the last branches."""
        self._tables, self.branches, self.switches = tables, len(most), switches
        self.low, self.high = np.append(np.full(len(most), -np.inf), low), np.append(most, high)

    def find(self, rows: Ints, pieces: Sequence[Floats]) -> list[Found]:
        """Among these rows' loadings and magnitudes. To join the pieces would cost as much."""
        found, first = [], 0
        for values in pieces:
            span = slice(first, first + values.shape[1])
            at, place = find_outside(values, self.low[span], self.high[span])
            found.append(
                Found(judge=self, row=rows[at], place=first + place, value=values[at, place])
            )
            first = span.stop
        return found

    def names(self, place: Ints) -> tuple[Array, Array]:
        """The kinds of element, and the ids."""
        tables = self._tables
        elements = np.array([t.kind for t in tables], object).repeat([len(t.ids) for t in tables])
        return elements[place], np.concatenate([table.ids for table in tables])[place]

    def kinds(self, place: Ints, is_low: Bools) -> Array:
        """Of the violations at these places."""
        of_bus = np.where(is_low, _UNDERVOLTAGE, _OVERVOLTAGE)
        return np.asarray(_KINDS[np.where(place < self.branches, _OVERLOAD, of_bus)])

    def in_places_of(self, other: "Judge", values: Floats) -> Floats:
        """A variant's values [row, place] at another judge's places; NaN where it has none."""
        keys = [
            [(t.kind, t.ids.tolist()) for t in j._tables if t.kind == "switch"]
            for j in (self, other)
        ]
        if keys[0] == keys[1]:
            return values
        own, its = (zip(*j.names(np.arange(len(j.low))), strict=True) for j in (self, other))
        place = {key: k for k, key in enumerate(own)}
        blank = np.full((len(values), 1), np.nan)
        return np.hstack((values, blank)).take([place.get(key, -1) for key in its], axis=1)

    def limits_in(self, other: "Judge") -> Floats:
        return self.in_places_of(other, np.array((self.low, self.high)))

    def nothing(self) -> Found:
        none = np.empty(0, np.int64)
        return Found(judge=self, row=none, place=none, value=np.empty(0))

    def columns(self, place: Ints, value: Floats) -> dict[str, Array]:
        """Those of the table that say what is violated, and how far."""
        (elements, ids), is_low = self.names(place), value < self.low[place]
        limit = np.where(is_low, self.low[place], self.high[place])
        return {
            "kind": self.kinds(place, is_low),
            "element": elements,
            "index": ids,
            "value": value,
            "limit": limit,
            "excess_percent": excess_percent(value, limit),
        }


def excess_percent(value: Floats, limit: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(100 * np.abs(value / limit - 1))


def check_ratings(network: Network, ratings: str) -> None:
    if ratings not in ("auto", "A", "B", "C"):
        raise ValueError(f'ratings must be "auto", "A", "B" or "C", not {ratings!r}')
    network.origin.limits(network, ratings)


def network_judge(network: Network, ratings: str | None = None) -> Judge:
    """With `ratings`, as an outage study judges: by those, and the switches' currents too."""
    limits, branches = network.origin.limits(network, ratings or "A"), network.labels.branch
    of_dc = [network.dc_buses.limits] if network.dc_buses else []
    low, high = with_default_limits(np.hstack((limits.voltage, *of_dc)))
    switches = network.origin.rated_switches() if ratings else None
    more = [switches] if switches else []
    most = [branches.gather(limits.max_loading), *(np.full(len(t.ids), 100.0) for t in more)]
    tables = *branches.tables, *more, *network.all_buses.tables
    return Judge(tables, np.concatenate(most), low, high, switches)


def feeder_judge(feeder: Feeder) -> Judge:
    branches, (low, high) = feeder.labels.branch, feeder.voltage_limits[:, feeder.nodes.bus]
    nodes = Elements(kind="node", ids=node_names(feeder), position=feeder.nodes.position)
    return Judge((*branches.tables, nodes), feeder.max_loading[branches.position], low, high)


def violation_table(
    found: Sequence[Found], labels: Sequence[Any], first_row: int, base: Floats | None = None
) -> Any:
    """`found` must have an entry, if only an empty one. `base` [1, place] is by its judge."""
    import pandas as pd

    parts, rows, places = [], [], []
    for judge, group in groupby(found, attrgetter("judge")):
        own = list(group)
        rows += [each.row for each in own]
        places.append(np.concatenate([each.place for each in own]))
        parts.append(judge.columns(places[-1], np.concatenate([each.value for each in own])))
        if base is not None:
            parts[-1]["base_value"] = found[0].judge.in_places_of(judge, base)[0, places[-1]]
    row, place = np.concatenate(rows), np.concatenate(places)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(row * (place.max(initial=0) + 1) + place, kind="stable")
    order = order[np.argsort(-columns["excess_percent"][order], kind="stable")]
    table = {"row": row[order] + first_row, "label": pd.Index(labels)[row[order]]}
    return pd.DataFrame(table | {name: x[order] for name, x in columns.items()}, copy=False)
