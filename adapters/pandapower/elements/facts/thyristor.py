"""A thyristor-controlled reactor beside a capacitor, as in an svc and a tcsc."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Bools, Floats


class Thyristors:
    """In per unit and radians. The capacitor's reactance is negative."""

    def __init__(self, table: Table, base_ohm: Floats) -> None:
        self.base_ohm = base_ohm
        self.reactor = table.numbers("x_l_ohm") / base_ohm
        self.capacitor = table.numbers("x_cvar_ohm") / base_ohm
        self.angle = np.radians(table.numbers("thyristor_firing_angle_degree"))
        self.susceptance = _susceptance(self.angle, self.reactor, self.capacitor)

    def angles(self, susceptance: Floats, moved: Bools) -> Floats:
        """The one angle that gives each; like pandapower, it minds no min_angle or max_angle."""
        angles = np.tile(self.angle, (len(moved), 1))
        for row, k in np.argwhere(moved).tolist():
            angles[row, k] = _angle(susceptance[row, k], self.reactor[k], self.capacitor[k])
        return angles


def _susceptance(angle: Any, reactor: Any, capacitor: Any) -> Any:
    conducting = (2 * (np.pi - angle) + np.sin(2 * angle)) / np.pi
    return -conducting / reactor - 1 / capacitor


def _angle(susceptance: float, reactor: float, capacitor: float) -> float:
    near = np.pi * (1 + (susceptance + 1 / capacitor) * reactor / 2)

    def error(angle: float) -> float:
        return float(_susceptance(angle, reactor, capacitor) - susceptance)

    return float(brentq(error, near - 1, near + 1, xtol=1e-14))
