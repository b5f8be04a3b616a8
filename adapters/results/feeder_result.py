"""The solution of an unbalanced grid, in the source's own names and units."""

from functools import cached_property
from typing import Any

import numpy as np

from ciflow.adapters.results.feeder_tables import FEEDER_TABLES
from ciflow.adapters.results.result import Result
from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Array, Floats
from ciflow.methods.iteration import Record
from ciflow.multiphase import flows
from ciflow.multiphase.limits import FeederLimits, node_names
from ciflow.multiphase.solving import Outcome
from ciflow.multiphase.states import FeederStates
from ciflow.studies.limits import NORMAL, Limits


class FeederResult(Result):
    """`voltage` has an entry for each row of `node`, and `mismatch_history` is of the currents."""

    new_slacks = ()

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._feeder = outcome, outcome.feeder
        self.algorithm, self.start = "ci_nr", outcome.start
        self.damped, self.low_voltage = False, outcome.low_voltage
        self.voltage = self._by_bus(outcome.voltage)

    def __repr__(self) -> str:
        return f"<Result: ci_nr, {self.iterations} iterations, {len(self.voltage)} nodes>"

    @cached_property
    def node(self) -> Any:
        """vm_pu, va_degree and v_kv to the ground, and whether the node is `floating`."""
        return self._table("node")

    @cached_property
    def bus(self) -> Any:
        """min_vm_pu and max_vm_pu of its phases, unbalance_percent, and distance_km."""
        return self._table("bus")

    @cached_property
    def conductor(self) -> Any:
        """By element, terminal and conductor: the node, and the current and the power into it."""
        return self._table("conductor")

    @cached_property
    def de_energised(self) -> Array:
        """The names of the nodes that no source supplies."""
        return node_names(self._feeder)[np.isnan(self.voltage)]

    @cached_property
    def _states(self) -> FeederStates:
        return FeederStates.of(self._outcome)

    def _monitored(self) -> tuple[Limits, Floats]:
        limits = FeederLimits(self._feeder, NORMAL)
        return limits, limits.values(self._states)

    def _record(self) -> Record:
        return self._outcome.record

    def _settings(self) -> list[Setting]:
        return self._outcome.settings

    def _table(self, name: str) -> Any:
        if name not in FEEDER_TABLES:
            raise AttributeError(f"{name} is for balanced grids")
        return FEEDER_TABLES[name].frame(self._feeder, self._states)

    def _by_bus(self, values: Array) -> Array:
        return flows.at_nodes(self._feeder, values).copy()
