"""Overloads and voltages outside their limits, as a table with the worst first."""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.results.tables import node_names
from ciflow.compiled.arrays import Array, Floats, Ints
from ciflow.grid.labels import Elements
from ciflow.grid.network import Network
from ciflow.grid.ratings import find_outside, with_default_limits
from ciflow.multiphase.model.feeder import Feeder

OVERLOAD, UNDERVOLTAGE, OVERVOLTAGE = range(3)
_KINDS = np.array(["overload", "undervoltage", "overvoltage"], object)


class Found(NamedTuple):
    """Violations. `place` counts the branches of the judge, and then its buses."""

    judge: "Judge"
    row: Ints
    place: Ints
    value: Floats


class Judge:
    """A grid's limits: the highest loading of each branch, then the band of each bus's voltage."""

    def __init__(self, tables: Sequence[Elements], most: Floats, low: Floats, high: Floats) -> None:
        self._tables, self.branches = tables, len(most)
        self.low, self.high = np.append(np.full(len(most), -np.inf), low), np.append(most, high)

    def find(self, rows: Ints, loading: Floats, vm: Floats) -> Found:
        """Among these rows' loadings and magnitudes."""
        count = self.branches
        over_at, over = find_outside(loading, self.low[:count], self.high[:count])
        off_at, off = find_outside(vm, self.low[count:], self.high[count:])
        return Found(
            judge=self,
            row=rows[np.concatenate((over_at, off_at))],
            place=np.concatenate((over, off + count)),
            value=np.concatenate((loading[over_at, over], vm[off_at, off])),
        )

    def nothing(self) -> Found:
        none = np.empty(0, np.int64)
        return Found(judge=self, row=none, place=none, value=np.empty(0))

    def columns(self, place: Ints, value: Floats) -> dict[str, Array]:
        """Those of the table that say what is violated, and how far."""
        tables, is_low = self._tables, value < self.low[place]
        elements = np.array([t.kind for t in tables], object).repeat([len(t.ids) for t in tables])
        limit = np.where(is_low, self.low[place], self.high[place])
        kind = np.where(place < self.branches, OVERLOAD, OVERVOLTAGE - is_low)
        with np.errstate(divide="ignore"):
            excess = 100 * np.abs(value / limit - 1)
        return {
            "kind": _KINDS[kind],
            "element": elements[place],
            "index": np.concatenate([table.ids for table in tables])[place],
            "value": value,
            "limit": limit,
            "excess_percent": excess,
        }


def network_judge(network: Network) -> Judge:
    of_dc = [network.dc_buses.limits] if network.dc_buses else []
    low, high = with_default_limits(np.hstack((network.voltage_limits, *of_dc)))
    branches = network.labels.branch
    tables = *branches.tables, *network.all_buses.tables
    return Judge(tables, branches.gather(network.branches.max_loading), low, high)


def feeder_judge(feeder: Feeder) -> Judge:
    branches, (low, high) = feeder.labels.branch, feeder.voltage_limits[:, feeder.nodes.bus]
    nodes = Elements(kind="node", ids=node_names(feeder), position=feeder.nodes.position)
    return Judge((*branches.tables, nodes), feeder.max_loading[branches.position], low, high)


def violation_table(found: Sequence[Found], labels: Sequence[Any], first_row: int) -> Any:
    """`found` must have an entry, if only an empty one."""
    import pandas as pd

    parts, rows, places = [], [], []
    for judge, group in groupby(found, attrgetter("judge")):
        own = list(group)
        rows += [each.row for each in own]
        places.append(np.concatenate([each.place for each in own]))
        parts.append(judge.columns(places[-1], np.concatenate([each.value for each in own])))
    row, place = np.concatenate(rows), np.concatenate(places)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(row * (place.max(initial=0) + 1) + place, kind="stable")
    order = order[np.argsort(-columns["excess_percent"][order], kind="stable")]
    table = {"row": row[order] + first_row, "label": pd.Index(labels)[row[order]]}
    return pd.DataFrame(table | {name: x[order] for name, x in columns.items()}, copy=False)
