"""Fuses, relays and reclosers. None ever opens here; users are told of those that would."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Complexes


class Protection(NamedTuple):
    """It watches the `conductors` of some phases, and picks up past any of these values."""

    name: str
    conductors: range
    phase_amps: float = inf
    ground_amps: float = inf
    over_volts: float = inf
    under_volts: float = 0.0
    reverse_watts: float = inf


def picked_up(devices: Sequence[Protection], volts: Complexes, amps: Complexes) -> list[str]:
    """In any row. The columns are the conductors of one device after another."""
    first = np.cumsum([0, *(len(device.conductors) for device in devices[:-1])])

    def setting(name: str) -> Sequence[float]:
        return [getattr(device, name) for device in devices]

    def over(values: Complexes, name: str) -> np.ndarray:
        return np.asarray(values > setting(name))

    lowest = np.minimum.reduceat(np.abs(volts), first, axis=1)
    picks = over(np.maximum.reduceat(np.abs(amps), first, axis=1), "phase_amps")
    picks |= over(np.abs(np.add.reduceat(amps, first, axis=1)), "ground_amps")
    picks |= over(np.maximum.reduceat(np.abs(volts), first, axis=1), "over_volts")
    picks |= over(-np.add.reduceat(volts * amps.conj(), first, axis=1).real, "reverse_watts")
    picks |= lowest < setting("under_volts")
    return [devices[k].name for k in np.flatnonzero(picks.any(axis=0)).tolist()]
