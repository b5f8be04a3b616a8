"""A solution in the source's own rows, ids and units."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ciflow.adapters.results.balanced_tables import BALANCED_TABLES
from ciflow.adapters.results.tables import unit_keys
from ciflow.adapters.results.violations import violation_table
from ciflow.border.binding import settings_of
from ciflow.border.protocol import Setting
from ciflow.compiled.arrays import Array, Complexes, Floats
from ciflow.formulations.state import State
from ciflow.grid.network import Network
from ciflow.methods.iteration import Record
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.states import OneState
from ciflow.studies.limits import NORMAL, Limits, NetworkLimits

SETTING_COLUMNS = "control", "setting", "unit", "target", "value", "at_limit"


class Solved(Protocol):
    """What is kept of a solve. The methods may have work to do."""

    network: Network
    algorithm: str
    start: str
    low_voltage: bool
    voltage: Complexes

    def state(self) -> State: ...
    def record(self) -> Record: ...
    def settings(self) -> list[Setting]: ...


class KeptAttempt:
    """Not the attempt itself, which would keep the factors in memory."""

    def __init__(self, attempt: StartAttempt) -> None:
        self.network, self.voltage = attempt.state.network, attempt.state.voltage
        self.algorithm, self.start = attempt.algorithm.name, attempt.start
        self.low_voltage = attempt.low_voltage
        self._state, self._record = attempt.state, attempt.record
        self._loops, self._order = attempt.loops, attempt.setting_order

    def state(self) -> State:
        return self._state

    def record(self) -> Record:
        return self._record

    def settings(self) -> list[Setting]:
        return settings_of(self._loops, self._order)


class Result:
    """What `solve` returns. Tables are made when first read.

    Attributes:
        voltage: complex pu for each bus; NaN where it is de-energised.
        algorithm: the algorithm's name.
        start: the start that led here: "stored", "estimate", "flat", "dc" or "given".
        damped: whether it took the short steps of a continuation.
        low_voltage: the equations hold, but past the nose: this is no operating point.
    """

    voltage: Complexes

    def __init__(self, solved: Solved, ratings: str | None = None) -> None:
        self._solved, self._network, self._ratings = solved, solved.network, ratings
        self.algorithm, self.start = solved.algorithm, solved.start
        self.damped, self.low_voltage = solved.start == "continuation", solved.low_voltage
        self.voltage = self._by_bus(solved.voltage)

    def __repr__(self) -> str:
        return (
            f"<Result: {self.algorithm}, {self.iterations} iterations from start {self.start!r}, "
            f"{len(self.voltage)} buses>"
        )

    @cached_property
    def iterations(self) -> int:
        """The steps from the start, over all rounds of limits and controls."""
        return self._record().iterations

    @cached_property
    def mismatch_history(self) -> Floats:
        """The largest mismatch of P or Q in pu, from the start on."""
        return np.array(self._record().mismatches)

    @cached_property
    def iterates(self) -> Complexes:
        """The complex pu [iterate, bus] that belong to `mismatch_history`."""
        if (iterates := self._record().iterates) is None:
            raise AttributeError("the iterates were not kept: solve with keep_iterates=True")
        return self._by_bus(np.array(iterates or [self._state.voltage]))

    @cached_property
    def de_energised(self) -> Array:
        """The ids of the buses that no slack supplies."""
        return self._network.labels.bus.tables[0].ids[np.isnan(self.voltage)]

    @cached_property
    def new_slacks(self) -> tuple[Any, ...]:
        """The units that `new_slack` has made slacks, as `gen` names them."""
        return unit_keys(self._network, self._network.new_slacks)

    @cached_property
    def losses_mw(self) -> float:
        """The MW that all branches take."""
        return float(self._states.flows_mva().real.sum())

    @cached_property
    def bus(self) -> Any:
        """vm_pu, va_degree, and generation less load as p_injected_mw and q_injected_mvar.

        Of buses that closed switches fuse, the first has the power of all.
        """
        return self._table("bus")

    @cached_property
    def gen(self) -> Any:
        """bus, p_mw, q_mvar, and q_limit, which is +1 or -1 at a Q limit, and else 0."""
        return self._table("gen")

    @cached_property
    def branch(self) -> Any:
        """The buses, the power into each end, loss_mw, and loading_percent (NaN if unrated)."""
        return self._table("branch")

    @cached_property
    def bus_dc(self) -> Any:
        """vm_pu, negative on a negative pole, and p_injected_mw. The DC lines are in `branch`."""
        return self._table("bus_dc")

    @cached_property
    def vsc(self) -> Any:
        """The converters' buses, the p_mw, q_mvar and p_dc_mw that they take, and loss_mw."""
        return self._table("vsc")

    @cached_property
    def controls(self) -> Any:
        """A row for each control, in the order given, then for the grid's own devices.

        The final `setting` in its `unit`, the `target`, the `value` reached, and `at_limit`.
        Some controls add columns of their own.
        """
        import pandas as pd

        rows = [setting_cells(setting) for setting in self._settings()]
        return pd.DataFrame(rows, columns=None if rows else list(SETTING_COLUMNS))

    @cached_property
    def node(self) -> Any:
        """In three phases, vm_pu, va_degree and v_kv to the ground, and whether it floats."""
        raise _not_in_phases("node")

    @cached_property
    def conductor(self) -> Any:
        """In three phases, i_ka, p_mw and q_mvar into each element, by terminal and conductor."""
        raise _not_in_phases("conductor")

    @cached_property
    def violations(self) -> Any:
        """Overloads in percent and voltages in pu that are past their limits, the worst first."""
        limits, values = self._monitored()
        found = limits.violations(values, limits.band())
        return violation_table(limits, found, with_base=False).drop(columns="row")

    def _monitored(self) -> tuple[Limits, Floats]:
        limits, states = NetworkLimits(self._network, self._ratings or NORMAL), self._states
        values = limits.values(states)
        has_voltage = self._network.all_buses.gather(states.supplied, False)
        values[:, limits.branches :][~has_voltage | (self.algorithm == "dc")] = np.nan
        return limits, values

    @cached_property
    def _state(self) -> State:
        return self._solved.state()

    @cached_property
    def _states(self) -> Any:
        return OneState(self._state)

    def _record(self) -> Record:
        return self._solved.record()

    def _settings(self) -> list[Setting]:
        return self._solved.settings()

    def _table(self, name: str) -> Any:
        return BALANCED_TABLES[name].frame(self._state.network, self._states)

    def _by_bus(self, values: Array) -> Array:
        network, supplied = self._network, values.copy()
        if not network.is_whole:
            supplied[..., ~network.supplied] = np.nan
        return network.labels.bus.gather(supplied, np.nan)


def setting_cells(setting: Setting) -> dict[str, object]:
    return {name: getattr(setting, name) for name in SETTING_COLUMNS} | (setting.details or {})


def _not_in_phases(name: str) -> AttributeError:
    return AttributeError(f"{name} is for a solve in three phases; a net takes three_phase=True")
