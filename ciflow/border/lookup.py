"""From the ids in a control to the engine's indices, with errors that name the control."""

from collections.abc import Iterable
from math import isfinite
from numbers import Real

import numpy as np

from ciflow.compiled.arrays import Ints
from ciflow.errors import CaseError, ControlError
from ciflow.grid.labels import Rows
from ciflow.grid.network import Network


def require(condition: bool | np.bool_, control: object, cause: str) -> None:
    if not condition:
        raise ControlError(f"{control}: {cause}").of(control)


def require_finite(control: object, **values: float | None) -> None:
    for name, value in values.items():
        fits = value is None or (isinstance(value, float | int | Real) and isfinite(value))
        require(fits, control, f"{name} must be a finite number")


def _find(control: object, rows: Rows, key: object, default: str | None = None) -> int:
    try:
        return rows.find(key, default)
    except CaseError as error:
        raise CaseError(f"{control}: {error}") from None


def find_bus(network: Network, control: object, key: object) -> int:
    bus = _find(control, network.labels.bus, key)
    require(bus >= 0 and network.island[bus] >= 0, control, f"bus {key} is not energised")
    return bus


def find_branch(network: Network, control: object, key: object, default: str | None = None) -> int:
    branch = _find(control, network.labels.branch, key, default)
    if not network.live_branches[branch]:
        require(False, control, f"{network.describe_branch(branch)} is not energised")
    return branch


def find_gens(network: Network, control: object, keys: Iterable[object]) -> Ints:
    is_list = isinstance(keys, Iterable) and not isinstance(keys, str)
    require(is_list, control, "gens must be a list")
    gens = []
    for key in keys:
        gen = _find(control, network.labels.gen, key)
        require(gen >= 0 and network.live_gens[gen], control, f"gen {key} is not in service")
        require(network.gens.slack_share[gen] == 0, control, f"gen {key} is the slack")
        gens.append(gen)
    require(len(gens) > 0, control, "it has no generators")
    return np.array(gens)
