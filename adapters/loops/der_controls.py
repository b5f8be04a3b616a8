"""pandapower's DERController, run round by round with its Q model and PQV area.

Where it ends depends on its damping and its tolerances, and without a profile its P depends on
the steps before. A curve inside Newton's method would not give the same answer.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pandapower.timeseries import DFData

from ciflow.adapters.loops.cells import ControlledCells
from ciflow.adapters.loops.fallback import NoBatch, describe, is_unmodified
from ciflow.adapters.pandapower.internals import Net
from ciflow.compiled.arrays import Floats

_RELATIVE_TOLERANCE = 1e-5  # numpy.allclose's, which the controller leaves as it is.
_TABLES = "sgen", "storage", "load"


def refuse_user_models(controller: Any) -> None:
    """Only pandapower's own models are known to depend on nothing but their arguments."""
    parts = [controller.q_model, controller.pqv_area]
    for part in (part for part in parts if part is not None):
        is_pandapowers = type(part).__module__.startswith("pandapower.")
        if not (is_pandapowers and is_unmodified(part, type(part))):
            raise NoBatch(f"{describe(controller)} has a {type(part).__name__} of the user's")
        parts += [x for name, x in vars(part).items() if name.endswith(("_curve", "_area"))]
    source, name = controller.data_source, controller.p_profile
    if source is not None and not (is_unmodified(source, DFData) and name is not None):
        raise NoBatch(f"{describe(controller)} has a data source that is no profile of its P")
    if controller.element not in _TABLES:
        raise NoBatch(f"{describe(controller)} is for a {controller.element}")


class DerControls:
    """The DERControllers of one level, as arrays by unit. `cells` is [P or Q, unit]."""

    def __init__(self, net: Net, controllers: Sequence[Any], cells: ControlledCells) -> None:
        self._net, self._controllers = net, controllers
        sizes = [len(each.element_index) for each in controllers]
        self._firsts = np.cumsum([0, *sizes[:-1]])
        self._spans = [slice(at, at + size) for at, size in zip(self._firsts, sizes, strict=True)]
        self._sizes, before = sizes, len(cells)
        self.units = [(each.element, id_) for each in controllers for id_ in each.element_index]
        p_cells = [cells.add(table, "p_mw", id_) for table, id_ in self.units]
        q_cells = [cells.add(table, "q_mvar", id_) for table, id_ in self.units]
        self.cells = np.array([p_cells, q_cells])
        if len(cells) < before + self.cells.size or 0 in sizes:
            raise NoBatch("a DERController has no element, or one that another has too")
        self.buses = [bus for each in controllers for bus in each.bus.tolist()]
        self._rating, self._damping = self._by_unit("sn_mva"), self._by_unit("damping_coef")
        self._max_s = self._by_unit("saturate_sn_mva") / self._rating
        self._is_q_first = self._by_unit("q_prio") != 0
        self._allowed = np.array((self._by_unit("max_p_error"), self._by_unit("max_q_error")))
        self._wanted_p = np.empty(len(self.units))

    def _by_unit(self, name: str) -> Floats:
        pairs = zip(self._controllers, self._sizes, strict=True)
        parts = [np.broadcast_to(np.array(getattr(c, name), float), size) for c, size in pairs]
        return np.concatenate(parts)

    def last_p(self) -> Floats:
        """The P that each unit ended its last time step with."""
        return self._by_unit("p_mw")

    def time_step(self, step: Any, last_p: Floats) -> None:
        """Set the wanted P: the profile's value, or `last_p` where there is no profile."""
        wanted = last_p.copy()
        for each, span in zip(self._controllers, self._spans, strict=True):
            if each.data_source is not None:
                given = each.data_source.get_time_step_value(
                    step, each.p_profile, each.profile_scale
                )
                unit = 1.0 if each.ts_absolute else self._rating[span]
                wanted[span] = each.pq_simultaneity_factor * given * unit
        self._wanted_p = np.maximum(wanted, 0.0) / self._rating

    def control_step(self, vm: Floats, powers: Floats) -> bool:
        """Move the `powers` of the controllers that have not converged. False if all have."""
        change = (self._targets(vm, powers[1]) * self._rating - powers) / self._damping
        is_near = np.abs(change) <= self._allowed + _RELATIVE_TOLERANCE * np.abs(powers)
        if is_near.all():
            return False
        is_converged = np.logical_and.reduceat(is_near[0] & is_near[1], self._firsts)
        powers += change * ~is_converged.repeat(self._sizes)
        return True

    def _targets(self, vm: Floats, q_mvar: Floats) -> Floats:
        """The undamped P and Q that the controllers ask for, in pu of the ratings."""
        p, q = targets = np.array((self._wanted_p, q_mvar / self._rating))
        for each, span in zip(self._controllers, self._spans, strict=True):
            if each.q_model is not None:
                q[span] = each.q_model.step(vm_pu=vm[span], p_pu=p[span].copy())
            if each.pqv_area is not None:
                _keep_in_area(each.pqv_area, p[span], q[span], vm[span])
        if (over := p * p + q * q > self._max_s**2).any():
            max_s, is_q_first = self._max_s[over], self._is_q_first[over]
            kept = np.clip(np.where(is_q_first, q[over], p[over]), -max_s, max_s)
            remaining = np.sqrt(max_s**2 - kept**2)
            p[over] = np.where(is_q_first, remaining, kept)
            q[over] = np.where(is_q_first, kept, remaining * np.sign(q[over]))
        return targets

    def initialize_control(self) -> None:
        for each in self._controllers:
            each.initialize_control(self._net)


def _keep_in_area(area: Any, p: Floats, q: Floats, vm: Floats) -> None:
    if (outside := ~area.in_area(p, q, vm)).any():
        low, high = area.q_flexibility(p_pu=p[outside], vm_pu=vm[outside]).T
        q[outside] = np.minimum(np.maximum(q[outside], low), high)
