"""Users' keywords on what a security check judges, as the engine's."""

from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.api.outage_files import File
from ciflow.adapters.lists.mon import read_monitored
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.studies.monitoring import Interface, Monitoring

_ENDS = {"from": 0, "to": 1}


def monitoring_of(
    network: Network,
    monitored: File | None = None,
    subsystems: File | None = None,
    interfaces: Mapping[str, Any] | None = None,
    max_voltage_change_pu: float | None = None,
    max_load_lost_mw: float | None = None,
) -> Monitoring | None:
    """None if the source's own limits are all."""
    if not (monitored or interfaces) and max_voltage_change_pu is None and max_load_lost_mw is None:
        return None
    found = Monitoring()
    if monitored:
        found = read_monitored(Path(monitored), network, Path(subsystems) if subsystems else None)
    if max_voltage_change_pu is not None:
        _require_limit("max_voltage_change_pu", max_voltage_change_pu)
        change = np.full((2, len(network.labels.bus.position)), float(max_voltage_change_pu))
        own = change if found.voltage_change is None else found.voltage_change
        found = found._replace(voltage_change=np.minimum(change, own))
    if max_load_lost_mw is not None:
        _require_limit("max_load_lost_mw", max_load_lost_mw)
    if not isinstance(interfaces or {}, Mapping):
        raise CaseError("interfaces must be a dict of (branches, MW) by name")
    given = (_interface(network, str(name), entry) for name, entry in (interfaces or {}).items())
    return found._replace(interfaces=(*found.interfaces, *given), max_load_lost_mw=max_load_lost_mw)


def _require_limit(name: str, value: object) -> None:
    if not (isinstance(value, Real) and float(value) >= 0):
        raise CaseError(f"{name} must be a number from 0, not {value!r}")


def _interface(network: Network, name: str, entry: Any) -> Interface:
    if not (isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[0], list)):
        raise CaseError(f"the interface {name!r} must be a list of branches, and its limit in MW")
    members, limit = entry
    _require_limit(f"the limit of the interface {name!r}", limit)
    rows, ends = [], []
    for member in members:
        key, end = (member[:2], member[2]) if _has_end(member) else (member, "from")
        if end not in _ENDS:
            raise CaseError(f'the interface {name!r}: an end is "from" or "to", not {end!r}')
        try:
            rows.append(network.labels.branch.row(key))
        except CaseError as error:
            raise CaseError(f"the interface {name!r}: {error}") from None
        ends.append(_ENDS[end])
    if not rows:
        raise CaseError(f"the interface {name!r} has no branch")
    return Interface(name=name, branches=np.array(rows), ends=np.array(ends), limit_mw=float(limit))


def _has_end(member: object) -> bool:
    return isinstance(member, tuple) and len(member) == 3
