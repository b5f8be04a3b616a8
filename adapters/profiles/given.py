"""Profiles as users hand them in: by keyword, or by a table and a column of the source."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

import numpy as np

from ciflow.errors import CaseError
from ciflow.grid.origin import NEW_UNITS

# The table and the column that each keyword stands for.
KEYWORDS = {
    "load_p": ("load", "p_mw"),
    "sgen_p": ("sgen", "p_mw"),
    "storage_p": ("storage", "p_mw"),
    "load_dc_p": ("load_dc", "p_dc_mw"),
    "asymmetric_load_p": ("asymmetric_load", "p_mw"),
    "asymmetric_sgen_p": ("asymmetric_sgen", "p_mw"),
    "load_q": ("load", "q_mvar"),
    "sgen_q": ("sgen", "q_mvar"),
    "storage_q": ("storage", "q_mvar"),
    "asymmetric_load_q": ("asymmetric_load", "q_mvar"),
    "asymmetric_sgen_q": ("asymmetric_sgen", "q_mvar"),
    "gen_p": ("gen", "p_mw"),
    "gen_vm": ("gen", "vm_pu"),
    "ext_grid_vm": ("ext_grid", "vm_pu"),
}
INJECTIONS = {*KEYWORDS.values(), (NEW_UNITS, "p_mw"), (NEW_UNITS, "q_mvar")}


class ProfileKeywords(TypedDict, total=False):
    load_p: Any
    load_q: Any
    sgen_p: Any
    sgen_q: Any
    storage_p: Any
    storage_q: Any
    load_dc_p: Any
    asymmetric_load_p: Any
    asymmetric_load_q: Any
    asymmetric_sgen_p: Any
    asymmetric_sgen_q: Any
    gen_p: Any
    gen_vm: Any
    ext_grid_vm: Any
    profiles: Mapping[tuple[str, str], Any] | None


class Given(NamedTuple):
    """One profile. `name` is how messages call it."""

    name: str
    table: str
    column: str
    values: Any


def gather(keywords: Mapping[str, Any]) -> list[Given]:
    """From the keywords of ProfileKeywords."""
    found = [
        Given(name=name, table=table, column=column, values=keywords[name])
        for name, (table, column) in KEYWORDS.items()
        if keywords.get(name) is not None
    ]
    by_column = keywords.get("profiles")
    if by_column is not None and not isinstance(by_column, Mapping):
        raise TypeError('profiles must be a dict, such as {("trafo", "tap_pos"): frame}')
    for key, values in (by_column or {}).items():
        if not (isinstance(key, tuple) and len(key) == 2 and all(isinstance(x, str) for x in key)):
            raise CaseError(f'a key of profiles is {key!r}, not a pair such as ("load", "p_mw")')
        for other in (each for each in found if (each.table, each.column) == key):
            raise CaseError(f"{other.name} and profiles[{key}] are the same; give one of them")
        if values is not None:
            found.append(Given(name=".".join(key), table=key[0], column=key[1], values=values))
    # SimBench gives a table without rows a frame without columns, or steps.
    return [each for each in found if getattr(each.values, "shape", ())[1:] != (0,)] or found


def at_step(given: list[Given], step: int) -> dict[tuple[str, str], Any]:
    """As the `profiles` of one solve."""
    return {
        (each.table, each.column): getattr(each.values, "iloc", each.values)[step : step + 1]
        for each in given
    }


def as_one_step(given: list[Given], by_phase: bool = False) -> list[Given]:
    """Values for one solve, as profiles of one row."""
    return [each._replace(values=_one_row(each, by_phase)) for each in given]


def _one_row(given: Given, by_phase: bool) -> Any:
    values = given.values
    if hasattr(values, "keys") and not hasattr(values, "columns"):
        import pandas as pd

        values = pd.DataFrame([dict(values)])
    elif not hasattr(values, "columns"):
        has_phases = by_phase and np.ndim(values) == 2 and np.shape(values)[1] == 3
        values = np.asarray(values)[None] if has_phases else np.atleast_2d(values)
    if len(values) != 1:
        raise CaseError(
            f"{given.name} must have one value for each element, not a row for each step"
        )
    return values
