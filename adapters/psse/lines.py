"""Lines and switching devices, and what all branches have in common."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ciflow.adapters.psse.buses import BusTable, pairs
from ciflow.adapters.psse.records import GridFile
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
    rating_mva: Floats
    rated_by_current: bool
    ratio: Floats | float = 1.0
    shift: Floats | float = 0.0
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
        kind,
        buses.element_ids(kind, ends, records.texts("ckt", "1")),
        records.texts("name"),
        np.array(ends),
        np.where(is_none, NO_IMPEDANCE, impedance),
        records.numbers("bpu", 0.0),
        np.array((pairs(records, "gi", "bi"), pairs(records, "gj", "bj"))),
        records.codes("stat", 1, (0, 1) if kind == "line" else (0, 1, 2)) > 0,  # 2: stuck closed.
        records.numbers("rate1", 0.0),
        bool(file["caseid"].numbers("nxfrat", 0.0)[0] > 0),
    )
