"""The checks that a network passes once, when it is made. What takes no part is not checked."""

from collections.abc import Callable

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Floats
from ciflow.compiled.jit import kernel
from ciflow.errors import CaseError, NoSlack
from ciflow.grid.elements import PQ, SLACK
from ciflow.grid.equations import Equations
from ciflow.grid.tables import Tables


def looks_sound(tables: Tables, equations: Equations) -> bool:
    """A quick screen: whatever `check_tables` refuses leaves a trace in the equations."""
    return _looks_sound(
        kind=equations.kind,
        row_norm=equations.row_norm,
        scheduled=equations.scheduled,
        zip_load=equations.zip_load,
        va=tables.buses.va,
        ratio=tables.branches.ratio,
        v_set=tables.gens.v_set,
    )


@kernel
def _looks_sound(
    kind: Array,
    row_norm: Floats,
    scheduled: Complexes,
    zip_load: Complexes,
    va: Floats,
    ratio: Floats,
    v_set: Floats,
) -> bool:
    total, has_slack, positive = 0j, False, True
    for bus in range(len(kind)):
        total += scheduled[bus] + row_norm[bus] + (va[bus] if kind[bus] == SLACK else 0.0)
        has_slack |= kind[bus] == SLACK
    for bus in range(len(zip_load)):
        total += zip_load[bus, 0] + zip_load[bus, 1]
    for k in range(len(ratio)):
        positive &= 0 < ratio[k] < np.inf
    for k in range(len(v_set)):
        positive &= 0 < v_set[k] < np.inf
    return bool(has_slack and positive and np.isfinite(total.real + total.imag))


def check_tables(tables: Tables, supplied: Bools, live_branches: Bools, live_gens: Bools) -> None:
    """Raise a CaseError for the first element that takes part and cannot be modelled."""
    if not supplied.any():
        for bus in np.flatnonzero(tables.buses.kind == SLACK)[:1].tolist():
            raise NoSlack(f"{tables.describe_bus(bus)}: this slack bus has no generator in service")
        raise NoSlack("there is no slack bus: give type 3 to a bus with a generator in service")
    _check_buses(tables, supplied)
    _check_branches(tables, live_branches)
    _check_gens(tables, live_gens)


def refuse(bad: Bools, describe: Callable[[int], str], cause: str) -> None:
    """Raise a CaseError for the first element that is `bad`, if any is."""
    if np.count_nonzero(bad):
        rows = np.flatnonzero(bad)
        others = f" (as for {len(rows) - 1} more)" if len(rows) > 1 else ""
        raise CaseError(f"{describe(int(rows[0]))}: {cause}{others}") from None


def _refuse_non_finite(
    columns: dict[str, Array], used: Bools, describe: Callable[[int], str]
) -> None:
    for name, values in columns.items():
        finite = np.isfinite(values)
        if not finite.all():
            bad = ~finite.reshape(-1, len(used)).all(axis=0)
            refuse(bad & used, describe, f"its {name} is NaN or infinite")


def _check_buses(tables: Tables, supplied: Bools) -> None:
    buses, describe = tables.buses, tables.describe_bus
    columns = {"load": buses.load, "load's ZIP share": buses.zip_load.T, "shunt": buses.shunt}
    _refuse_non_finite(columns, supplied, describe)
    _refuse_non_finite({"slack angle": buses.va}, supplied & (buses.kind == SLACK), describe)


def _check_branches(tables: Tables, used: Bools) -> None:
    branches, describe = tables.branches, tables.describe_branch
    zero = branches.impedance == 0
    cause = "it has zero impedance; give it a small reactance, or merge its buses"
    refuse(used & (zero[0] | zero[1]), describe, cause)
    columns = {
        "impedance": branches.impedance,
        "charging": branches.charging,
        "ratio": branches.ratio,
        "phase shift": branches.shift,
    }
    _refuse_non_finite(columns, used, describe)
    refuse(used & (branches.ratio <= 0), describe, "its ratio is not above 0")


def _check_gens(tables: Tables, used: Bools) -> None:
    gens, describe = tables.gens, tables.describe_gen
    regulating = used & (tables.buses.kind[gens.bus] != PQ)
    _refuse_non_finite({"power": gens.power}, used, describe)
    _refuse_non_finite({"voltage set-point": gens.v_set}, regulating, describe)
    refuse(regulating & (gens.v_set <= 0), describe, "its voltage set-point is not above 0")
