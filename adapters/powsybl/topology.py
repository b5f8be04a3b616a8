"""The engine's buses, from the nodes and the switches."""

import numpy as np

from ciflow.adapters.powsybl.tables import SIDES, Snapshot
from ciflow.compiled.arrays import Bools, Floats, Ints
from ciflow.grid.topology import roots_of

_TERMINALS = [(kind, side) for kind, sides in SIDES.items() for side in sides]


class Topology:
    """Those of the bus view come first. A terminal that is not connected has a bus of its own.

    Where a change splits a bus of the view, `position` has its largest part, and `parts` [row, bus]
    the others.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        node, attached, row, kv = (
            np.concatenate([snapshot[kind][f"{column}{side}"] for kind, side in _TERMINALS])
            for column in ("node", "attached", "bus", "kv")
        )
        is_faulted = _faulted_nodes(snapshot)
        attached &= ~is_faulted[node]
        own = snapshot.nodes + np.arange(len(node))
        group = np.where(attached, _joined_nodes(snapshot, is_faulted)[node], own)
        group = np.unique(group, return_inverse=True)[1]
        largest, parts = _parts(row, group, attached, len(snapshot["bus"]))
        order = np.concatenate((largest[largest >= 0], group))
        first = np.unique(order, return_index=True)[1]
        number = np.argsort(np.argsort(first))
        self.position: Ints = np.where(largest >= 0, number[largest], -1)
        self.parts: Ints = np.array((parts[0], number[parts[1]]))
        self.kv: Floats = np.zeros(len(first))
        self.kv[number[group]] = kv
        self._snapshot = snapshot
        ends = np.cumsum([len(snapshot[kind]) for kind, _ in _TERMINALS])[:-1]
        self._bus = dict(zip(_TERMINALS, np.split(number[group], ends), strict=True))
        self._attached = dict(zip(_TERMINALS, np.split(attached, ends), strict=True))

    def __len__(self) -> int:
        return len(self.kv)

    def bus(self, kind: str, side: str = "") -> Ints:
        return self._bus[kind, side]

    def attached(self, kind: str, side: str = "") -> Bools:
        return self._attached[kind, side]

    def bus_of(self, id_: str, row: int) -> int:
        """That of an element's terminal at a row of the view, which counts if that is split."""
        for kind, side in _TERMINALS if row in self.parts[0] else ():
            table = self._snapshot[kind]
            k = table.row_of.get(id_)
            if k is not None and table[f"bus{side}"][k] == row and self._attached[kind, side][k]:
                return int(self._bus[kind, side][k])
        return int(self.position[row])

    def add_inner_buses(self, kv: Floats) -> Ints:
        """Star points and boundary nodes."""
        first, self.kv = len(self), np.append(self.kv, kv)
        return np.arange(first, len(self))


def _joined_nodes(snapshot: Snapshot, is_cut: Bools, is_open: Bools | bool = False) -> Ints:
    switches = snapshot["switch"]
    ends = np.hstack(((switches["node1"], switches["node2"]), snapshot.wires))
    closed = np.append(~(switches["open"] | is_open), np.ones(len(snapshot.wires.T), bool))
    return roots_of(snapshot.nodes, ends[0], ends[1], closed & ~is_cut[ends].any(axis=0))


def _faulted_nodes(snapshot: Snapshot) -> Bools:
    """A busbar section that is out takes all with it that no breaker parts from it."""
    sections, switches = snapshot["busbar_section"], snapshot["switch"]
    none = np.zeros(snapshot.nodes, bool)
    if sections["attached"].all():
        return none
    zone = _joined_nodes(snapshot, none, (switches["kind"] == "BREAKER") & ~switches["fictitious"])
    return np.isin(zone, zone[sections["node"][~sections["attached"]]])


def _parts(row: Ints, group: Ints, attached: Bools, rows: int) -> tuple[Ints, Ints]:
    """For each row of the view the group with most of its terminals, and [row, group] the others.

    A lone terminal that has been parted from the rest is an open end, and cannot stand for the bus.
    """
    size, of_row = np.bincount(group), np.bincount(row[row >= 0], minlength=rows + 1)
    may_stand = attached & ((size[group] > 1) | (of_row[row] == 1))
    keys, pair = np.unique((row * len(size) + group)[row >= 0], return_inverse=True)
    counts = np.bincount(pair, may_stand[row >= 0], len(keys))
    order = np.argsort(-counts, kind="stable")
    pairs = np.array(np.divmod(keys[order], max(len(size), 1)))
    first = np.unique(pairs[0, counts[order] > 0], return_index=True)[1]
    largest = np.full(rows, -1)
    largest[pairs[0, first]] = pairs[1, first]
    return largest, np.delete(pairs, first, axis=1)
