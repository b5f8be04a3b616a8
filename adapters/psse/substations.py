"""Node-breaker data. Each bus is taken whole, so one that open switches split is refused."""

import numpy as np

from ciflow.adapters.psse.records import GridFile, Records
from ciflow.compiled.arrays import Ints, frozen
from ciflow.grid.topology import roots_of


def refuse_split_buses(file: GridFile) -> None:
    """A part of a bus counts if it has a terminal of any equipment."""
    nodes, switches, terminals = (_filled(file[name]) for name in ("subnode", "subswd", "subterm"))
    if not (len(nodes) and len(terminals)):
        return
    keys = zip(nodes.codes("isub").tolist(), nodes.codes("inode").tolist(), strict=True)
    row_of = {key: row for row, key in enumerate(keys)}

    def rows(records: Records, name: str) -> Ints:
        keys = zip(records.codes("isub").tolist(), records.codes(name).tolist(), strict=True)
        found = np.array([row_of.get(key, -1) for key in keys], np.int64)
        records.refuse(found < 0, name, "is not among its substation's nodes")
        return found

    near, far, is_on = rows(switches, "inode"), rows(switches, "jnode"), nodes.codes("stat", 1) != 0
    closed = (switches.codes("stat", 1) != 0) & is_on[near] & is_on[far]
    part, bus = roots_of(len(nodes), frozen(near), frozen(far), closed), nodes.codes("ibus")
    used, first = rows(terminals, "inode"), dict[int, int]()
    for node in used[is_on[used]].tolist():
        other = first.setdefault(int(bus[node]), node)
        if part[other] != part[node]:
            pair = " and ".join(map(str, nodes.codes("inode")[[other, node]]))
            raise nodes.error(
                node,
                "inode",
                f"open switches split bus {bus[node]} between its nodes {pair}, and ciflow takes "
                "each bus whole. Save the case as a bus-branch model, or close a switch there",
            )


def _filled(records: Records) -> Records:
    """A .rawx table without records can have one that is empty."""
    return records if any(map(any, records.rows)) else Records()
