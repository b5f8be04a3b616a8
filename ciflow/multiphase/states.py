"""Solutions of one feeder side by side: all that a result is made from."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Ints, sum_by_row
from ciflow.compiled.checks import require_shape
from ciflow.compiled.jit import kernel
from ciflow.compiled.ref import ref
from ciflow.formulations.mismatch import squared
from ciflow.multiphase.curves import as_pairs, with_outputs
from ciflow.multiphase.flows import BranchFlows, admittances, branch_flows
from ciflow.multiphase.model.feeder import Feeder
from ciflow.multiphase.model.holders import TURNS
from ciflow.multiphase.model.loads import load_admittance, with_latched
from ciflow.multiphase.solving import Outcome


class FeederStates:
    """Solutions with the controls at the same `positions`. Arrays are [row, node or conductor]."""

    def __init__(
        self,
        feeder: Feeder,
        voltage: Complexes,
        given: Callable[[], Floats],
        positions: list[float],
        latched: Ints,
        q_limited: bool,
        stored_percent: Floats | None = None,
    ) -> None:
        require_shape("the voltages", voltage, (len(voltage), feeder.size + 1))
        self.feeder, self.voltage, self._make_given = feeder, voltage, given
        self.stored_percent = feeder.stored_percent if stored_percent is None else stored_percent
        self._positions, self._latched, self._q_limited = positions, latched, q_limited

    @classmethod
    def of(cls, outcome: Outcome) -> "FeederStates":
        return cls(
            outcome.feeder,
            voltage=outcome.voltage[None],
            given=outcome.given[None].copy,
            positions=[state.position for state in outcome.control_states],
            latched=outcome.latched,
            q_limited=bool(outcome.options.q_limits),
        )

    def __len__(self) -> int:
        return len(self.voltage)

    @cached_property
    def branch_flows(self) -> BranchFlows:
        return branch_flows(self.feeder, self._y, self.voltage)

    def flows_mva(self) -> Complexes:
        return np.array((self.branch_flows.s_from, self.branch_flows.s_to))

    def loadings(self) -> Floats:
        return self.branch_flows.loading_percent

    @cached_property
    def load_powers(self) -> Complexes:
        return self._across * self._load_currents.conj()

    @cached_property
    def currents(self) -> Complexes:
        """Into the element, for each conductor."""
        feeder, taken = self.feeder, self._load_currents
        primitives, loads, holders = feeder.primitives, feeder.loads, feeder.holders
        count = len(primitives.node)
        currents: Complexes = feeder.terms.currents(self._y, np.arange(count), self.voltage)
        currents -= primitives.source
        currents += sum_by_row(
            np.append(loads.plus, loads.minus), np.hstack((taken, -taken)), count
        )
        conductors = primitives.first[holders.element, None] + np.arange(3)
        for row, voltage in enumerate(self.voltage if len(holders.p) else ()):
            p = self._given[row, 2 * len(loads.power) + holders.target.size :][: len(holders.p)]
            given = holders.unit_currents(voltage, p, self._q_limited)
            currents[row, conductors] -= given[:, None] * TURNS
        return currents

    @cached_property
    def _y(self) -> Complexes:
        return admittances(self.feeder, self._positions)

    @cached_property
    def _given(self) -> Floats:
        """With the inverters' true outputs."""
        given, feeder = self._make_given(), self.feeder
        if not feeder.inverters:
            return given
        return with_outputs(ref(feeder.packed_inverters), given, as_pairs(self.voltage))

    @cached_property
    def _across(self) -> Complexes:
        plus, minus = self.feeder.load_nodes
        across: Complexes = self.voltage.take(plus, axis=1) - self.voltage.take(minus, axis=1)
        return across

    @cached_property
    def _load_currents(self) -> Complexes:
        loads, curve = self.feeder.loads, self.feeder.loads.curve.copy()
        curve[self._latched] += len(loads.curves)
        return _load_currents(
            with_latched(loads.curves), curve, loads.rated, self._given, self._across
        )


@kernel
def _load_currents(
    curves: Floats, curve: Ints, rated: Floats, given: Floats, across: Complexes
) -> Complexes:
    currents = np.empty_like(across)
    for row in range(len(across)):
        for k in range(len(curve)):
            per, u = 1 / rated[k] ** 2, across[row, k]
            p, q = given[row, 2 * k] * per, given[row, 2 * k + 1] * per
            currents[row, k] = load_admittance(curves, curve[k], p, q, squared(u) * per)[0] * u
    return currents
