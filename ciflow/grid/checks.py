"""The checks that a network passes once, when it is made."""

from collections.abc import Callable

import numpy as np

from ciflow.compiled.arrays import Array, Bools
from ciflow.errors import CaseError
from ciflow.grid.elements import ISOLATED, PQ, SLACK
from ciflow.grid.tables import Tables


def check_network(network: Tables) -> None:
    """Raise a CaseError for the first element in service that cannot be modelled."""
    if not 0 < network.base_mva < np.inf:
        raise CaseError(f"the base power is {network.base_mva} MVA; it must be above 0")
    present = network.buses.kind != ISOLATED
    _check_buses(network, present)
    _check_branches(network, present)
    _check_gens(network, present)


def refuse(bad: Bools, describe: Callable[[int], str], cause: str) -> None:
    """Raise a CaseError for the first element that is `bad`, if any is."""
    if bad.any():
        rows = np.flatnonzero(bad)
        others = f" (as for {len(rows) - 1} more)" if len(rows) > 1 else ""
        raise CaseError(f"{describe(int(rows[0]))}: {cause}{others}")


def _refuse_non_finite(
    columns: dict[str, Array], used: Bools, describe: Callable[[int], str]
) -> None:
    for name, values in columns.items():
        finite = np.isfinite(values)
        if not finite.all():
            bad = ~finite.reshape(-1, len(used)).all(axis=0)
            refuse(bad & used, describe, f"its {name} is NaN or infinite")


def _check_buses(network: Tables, present: Bools) -> None:
    buses, describe = network.buses, network.describe_bus
    columns = {"load": buses.load, "load's ZIP share": buses.zip_load.T, "shunt": buses.shunt}
    _refuse_non_finite(columns, present, describe)
    _refuse_non_finite({"slack angle": buses.va}, buses.kind == SLACK, describe)


def _check_branches(network: Tables, present: Bools) -> None:
    branches, describe = network.branches, network.describe_branch
    used = branches.in_service & present[branches.from_bus] & present[branches.to_bus]
    columns = {
        "impedance": branches.impedance,
        "charging": branches.charging,
        "ratio": branches.ratio,
        "phase shift": branches.shift,
    }
    _refuse_non_finite(columns, used, describe)
    zero = branches.impedance == 0
    cause = "it has zero impedance; give it a small reactance, or merge its buses"
    refuse(used & (zero[0] | zero[1]), describe, cause)
    refuse(used & (branches.ratio <= 0), describe, "its ratio is not above 0")


def _check_gens(network: Tables, present: Bools) -> None:
    gens, describe = network.gens, network.describe_gen
    used = gens.in_service & present[gens.bus]
    kind = network.buses.kind[gens.bus]
    regulating = used & (kind != PQ)
    _refuse_non_finite({"power": gens.power}, used, describe)
    _refuse_non_finite({"voltage set-point": gens.v_set}, regulating, describe)
    refuse(regulating & (gens.v_set <= 0), describe, "its voltage set-point is not above 0")
    if not (used & (kind == SLACK)).any():
        idle = network.buses.kind == SLACK
        refuse(idle, network.describe_bus, "this slack bus has no generator in service")
        raise CaseError("there is no slack bus: give type 3 to a bus with a generator in service")
