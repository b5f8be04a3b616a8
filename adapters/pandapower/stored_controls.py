"""Controls as the plain data that `pp.to_json` writes, which opens without ciflow."""

from collections.abc import Iterable
from dataclasses import fields
from types import ModuleType
from typing import Any

import numpy as np

from ciflow.controls.hvdc import Converter, HvdcLink
from ciflow.controls.interchange import AreaInterchange, LineFlow
from ciflow.controls.inverter_curves import VoltVar, VoltWatt
from ciflow.controls.phase_shifter import PhaseShifter
from ciflow.controls.remote_voltage import RemoteVoltage
from ciflow.controls.switched_shunt import SwitchedShunt
from ciflow.controls.tap_changer import TapChanger
from ciflow.errors import CaseError

_KEY = "ciflow_control"
# Saved files hold these names.
_KINDS: dict[str, Any] = {
    "AreaInterchange": AreaInterchange,
    "Converter": Converter,
    "HvdcLink": HvdcLink,
    "LineFlow": LineFlow,
    "PhaseShifter": PhaseShifter,
    "RemoteVoltage": RemoteVoltage,
    "SwitchedShunt": SwitchedShunt,
    "TapChanger": TapChanger,
    "VoltVar": VoltVar,
    "VoltWatt": VoltWatt,
}


def register_encoder(io_utils: ModuleType) -> None:
    register = getattr(getattr(io_utils, "to_serializable", None), "register", None)
    if register is not None:
        for kind in _KINDS.values():
            register(kind, _as_data)


def _as_data(control: Any) -> dict[str, Any] | str:
    name = type(control).__name__
    if _KINDS.get(name) is not type(control):
        return str(control)  # A subclass has code that data cannot hold.
    return {_KEY: name} | {f.name: _plain(getattr(control, f.name)) for f in fields(control)}


def _plain(value: Any) -> Any:
    """Tuples stay, since an id such as ("storage", 0) is one; pandapower keeps them as such."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(map(_plain, value))
    return value


def restored(stored: Any) -> Any:
    """The control that this is the data of. Anything else is returned as it is."""
    if not (isinstance(stored, dict) and _KEY in stored):
        return stored
    name = stored[_KEY]
    if not isinstance(name, str) or name not in _KINDS:
        raise CaseError(f"the net has a stored control {name!r}, which this ciflow does not know")
    settings = {key: restored(value) for key, value in stored.items() if key != _KEY}
    try:
        return _KINDS[name](**settings)
    except TypeError as error:
        raise CaseError(f"the net's stored control {name} cannot be read: {error}") from None
