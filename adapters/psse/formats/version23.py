"""The records of version 23, as the later ones that say the same.

There a bus holds its own load, and a transformer is a branch with a ratio.
"""

import numpy as np

from ciflow.adapters.psse.records import GridFile, Records
from ciflow.compiled.arrays import Array, Floats, Ints

_RATIO, _ANGLE = 1, 3  # What a winding's control moves, as later versions number it.
_LARGEST_RATIO = 2.0


def bring_up_to_date(file: GridFile) -> GridFile:
    buses, branches = file["bus"], file["acline"]
    powers = {name: buses.numbers(name, 0.0) for name in ("pl", "ql")}
    has_load = (powers["pl"] != 0) | (powers["ql"] != 0)
    file.sections["load"] = buses.some(has_load, ibus=buses.codes("ibus"), **powers)
    ratio, angle = branches.numbers("ratio", 0.0), branches.numbers("angle", 0.0)
    is_line = (ratio == 0) & (angle == 0)
    cells = {name: [x or None for x in branches.texts(name)] for name in branches.fields}
    file.sections["acline"] = branches.some(is_line, **cells)
    renamed = {"r1_2": "rpu", "x1_2": "xpu", "mag1": "gi", "mag2": "bi"}
    renamed |= {f"wdg1rate{k}": f"rate{k}" for k in "123"}
    file.sections["transformer"] = branches.some(
        ~is_line,
        **{name: cells[name] for name in ("ibus", "jbus", "ckt", "bpu", "gj", "bj", "stat")},
        **{name: cells[old] for name, old in renamed.items()},
        windv1=np.where(ratio == 0, 1.0, ratio),
        ang1=angle,
        **_controls(file["tapadj"], _adjustment_rows(file["tapadj"], branches), angle),
    )
    return file


def _adjustment_rows(adjustments: Records, branches: Records) -> Ints:
    """For each branch the row that tells how its tap moves, or -1."""

    def keys(records: Records) -> list[tuple[int, int, str]]:
        ends = (np.abs(records.codes(end)).tolist() for end in ("ibus", "jbus"))
        return list(zip(*ends, records.texts("ckt", "1"), strict=True))

    of_adjustments, of_branches = keys(adjustments), keys(branches)
    known, row_of = set(of_branches), {key: row for row, key in enumerate(of_adjustments)}
    is_unknown = np.array([key not in known for key in of_adjustments], bool)
    adjustments.refuse(is_unknown, "jbus", "is not the untapped bus of a branch from this one")
    return np.array([row_of.get(key, -1) for key in of_branches], np.int64)


def _controls(adjustments: Records, rows: Ints, angle: Floats) -> dict[str, Array]:
    defaults = {"cont": 0, "rma": 1.1, "rmi": 0.9, "vma": 1.1, "vmi": 0.9, "step": 0, "tab": 0}
    own = {
        name: np.append(adjustments.numbers(name, default), default)[rows]
        for name, default in defaults.items()
    }
    step = own.pop("step")
    shifts = (rows >= 0) & ((angle != 0) | (own["rmi"] <= 0) | (own["rma"] > _LARGEST_RATIO))
    with np.errstate(all="ignore"):
        own["ntp"] = np.where(step > 0, np.rint((own["rma"] - own["rmi"]) / step) + 1, 33)
    own["cod"] = np.where(shifts, _ANGLE, _RATIO * (own["cont"] != 0))
    return {f"{name}1": values for name, values in own.items()}
