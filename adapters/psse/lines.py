"""Lines and switching devices, and what all branches have in common."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ciflow.adapters.psse.buses import BusTable, pairs
from ciflow.adapters.psse.records import GridFile, Records
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints

# The reactance that stands for none, in pu. The branch then keeps its flow, and can be an outage.
NO_IMPEDANCE = 1e-7j


@dataclass
class BranchTable:
    """Branches of one kind. `ground` is each end's admittance to ground, outside any ratio."""

    kind: str
    ids: Array
    names: list[str]
    ends: Ints
    impedance: Complexes
    charging: Floats | float
    ground: Complexes
    in_service: Bools
    rating_mva: Floats  # [A, B or C, branch]
    rated_by_current: bool
    ratio: Floats | float = 1.0
    shift: Floats | float = 0.0
    is_corrected: Bools | bool = False  # By a table, at its ratio or its shift.
    # For windings: the fields of their tap changers, with ratios in pu of the bus's base voltage.
    taps: dict[str, Any] = field(default_factory=dict)


def lines(file: GridFile, buses: BusTable, section: str) -> BranchTable:
    records, kind = file[section], "line" if section == "acline" else "switch"
    ends = [buses.find(records, end) for end in ("ibus", "jbus")]
    impedance = records.numbers("rpu", 0.0) + 1j * records.numbers(
        "xpu", np.nan if kind == "line" else 0.0
    )
    is_none = (impedance.real == 0) & (np.abs(impedance.imag) <= file.threshold)
    return BranchTable(
        kind=kind,
        ids=buses.element_ids(kind, ends, records.texts("ckt", "1")),
        names=records.texts("name"),
        ends=np.array(ends),
        impedance=np.where(is_none, NO_IMPEDANCE, impedance),
        charging=records.numbers("bpu", 0.0),
        ground=np.array((pairs(records, "gi", "bi"), pairs(records, "gj", "bj"))),
        in_service=records.codes("stat", 1, (0, 1) if kind == "line" else (0, 1, 2)) > 0,
        rating_mva=np.array([_ratings(file, records, f"rate{k}") for k in "123"]),
        rated_by_current=bool(file["caseid"].numbers("nxfrat", 0.0)[0] > 0),
    )


def _ratings(file: GridFile, records: Records, name: str) -> Floats:
    """From version 36 on, a switching device names a set of them."""
    sets = file["swdratset"]
    rating = dict(zip(sets.texts("rsetnam"), sets.numbers(name, 0.0).tolist(), strict=True))
    named = [rating.get(own, 0.0) for own in records.texts("rsetnam")] if rating else 0.0
    return records.numbers(name, np.array(named))
