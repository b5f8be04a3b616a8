"""Loading limits as ratings A, B and C, and the voltage levels' limits."""

import numpy as np

from ciflow.adapters.powsybl.lines import halves_of
from ciflow.adapters.powsybl.tables import BASE_MVA, Snapshot
from ciflow.adapters.powsybl.transformers import KIND_AT
from ciflow.compiled.arrays import Floats, Ints
from ciflow.errors import warn
from ciflow.grid.end_limits import ACTIVE_POWER, APPARENT_POWER, CURRENT, EndLimits
from ciflow.grid.labels import Rows, listing

_QUANTITIES = {"CURRENT": CURRENT, "APPARENT_POWER": APPARENT_POWER, "ACTIVE_POWER": ACTIVE_POWER}
_PERMANENT = -1  # In place of a duration.


def voltage_limits(snapshot: Snapshot) -> Floats:
    buses, levels = snapshot["bus"], snapshot["voltage_level"]
    limits = np.array([levels[f"{end}_voltage_limit"] for end in ("low", "high")])
    return np.asarray(limits[:, buses["level"]] / buses["kv"])


def end_limits(snapshot: Snapshot, branches: Rows, kv: Floats) -> EndLimits:
    """Of the selected groups. A is the permanent limit, B the lowest temporary one, C the highest.

    `kv` is [end, branch].
    """
    limits = snapshot["limit"]
    branch, end = _places(snapshot, branches).T
    quantity = np.array([_QUANTITIES[each] for each in limits["type"]], np.int64)
    value = np.where(limits["value"] < 1e30, limits["value"], np.nan)  # Java's largest is none.
    if (is_void := value <= 0).any():
        ids = np.unique(limits.ids[is_void])
        warn(f"{listing(ids, len(ids))}: a loading limit of 0 is taken for none")
    value = value / BASE_MVA * np.where(quantity == CURRENT, 3**0.5 * kv[end, branch] / 1e3, 1.0)
    keys, entry = np.unique((2 * branch + end) * 3 + quantity, return_inverse=True)
    is_permanent, is_used = limits["acceptable_duration"] == _PERMANENT, (value > 0) & (branch >= 0)
    rating = np.full((3, len(keys)), np.nan)
    for row, chosen, keep in (
        (0, is_permanent, np.fmin),
        (1, ~is_permanent, np.fmin),
        (2, ~is_permanent, np.fmax),
    ):
        keep.at(rating[row], entry[chosen & is_used], value[chosen & is_used])
    is_rated = ~np.isnan(rating[0])
    keys, rating = keys[is_rated], np.fmax(rating, rating[0])[:, is_rated]
    return EndLimits(branch=keys // 6, end=keys // 3 % 2, quantity=keys % 3, rating=rating)


def _places(snapshot: Snapshot, branches: Rows) -> Ints:
    """[limit, branch and end]. A tie line's are those of its halves."""
    place: dict[tuple[str, str], tuple[int, int]] = {}
    positions = {table.kind: table for table in branches.tables}
    sides = [("line", "ONE", 0), ("line", "TWO", 1), ("trafo", "ONE", 0), ("trafo", "TWO", 1)]
    sides += [
        ("boundary_line", "NONE", 0),
        *((kind, name, 0) for name, kind in KIND_AT.items() if name),
    ]
    for kind, side, end in sides:
        table = positions[kind]
        place |= {
            (id_, side): (k, end) for id_, k in zip(table.ids, table.position.tolist(), strict=True)
        }
    for end, halves in enumerate(snapshot["boundary_line"].ids[halves_of(snapshot)]):
        ties = positions["tie_line"].position.tolist()
        place |= {(id_, "NONE"): (k, end) for id_, k in zip(halves, ties, strict=True)}
    limits = snapshot["limit"]
    found = [place.get(key, (-1, 0)) for key in zip(limits.ids, limits["side"], strict=True)]
    return np.array(found, np.int64).reshape(-1, 2)
