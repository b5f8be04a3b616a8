"""A solution in the source's own rows, ids and units."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ciflow.adapters.results.tables import (
    CONVERTER_POWERS,
    converter_rows,
    dc_bus_rows,
    flow_columns,
    frame,
)
from ciflow.border.binding import settings_of
from ciflow.border.protocol import Loop, Setting
from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.formulations.state import State
from ciflow.grid.ratings import loading_percent
from ciflow.solving.attempt import StartAttempt
from ciflow.solving.dispatch import generator_outputs
from ciflow.solving.one_call import HEAD, ITERATIONS, LENGTH


class Result:
    """What `solve` returns. Tables are made when first read.

    Attributes:
        algorithm: the algorithm's name.
        start: the start that led here: "stored", "estimate", "flat", "dc" or "given".
        damped: whether the steps had to be shortened.
        iterations: the steps from that start, over all rounds of limits and controls.
        mismatch_history: the largest |ΔP| or |ΔQ| in pu, from the start on.
        low_voltage: the equations hold, but past the nose: this is no operating point.
    """

    damped = low_voltage = False
    _iterates: list[Complexes] | None = None
    _controls: tuple[Sequence[Loop], Sequence[Sequence[int]]] = (), ()
    _log: Floats
    _make_state: Callable[[], State]

    def __init__(self, solved: StartAttempt) -> None:
        # Not the attempt itself, which would keep the factors in memory.
        self._state, self._network = solved.state, solved.state.network
        self._voltage, self._iterates = solved.state.voltage, solved.record.iterates
        self._controls = solved.loops, solved.setting_order
        self.algorithm, self.start, self.damped = solved.algorithm.name, solved.start, solved.damped
        self.iterations = solved.record.iterations
        self.mismatch_history = np.array(solved.record.mismatches)
        self.voltage = self._by_bus(self._voltage)
        self.low_voltage = solved.low_voltage

    # A repeated solve sets only the log, the voltages and the way to the state.
    @cached_property
    def iterations(self) -> int:
        return int(self._log[ITERATIONS])

    @cached_property
    def mismatch_history(self) -> Floats:
        return self._log[HEAD : HEAD + int(self._log[LENGTH])].copy()

    @cached_property
    def _state(self) -> State:
        return self._make_state()

    def __repr__(self) -> str:
        return (
            f"<Result: {self.algorithm}, {self.iterations} iterations from start {self.start!r}, "
            f"{len(self.voltage)} buses>"
        )

    def _by_bus(self, values: Array) -> Array:
        supplied = values.copy()
        if not self._network.is_whole:
            supplied[..., self._network.island < 0] = np.nan
        return self._network.labels.bus.gather(supplied, np.nan)

    @cached_property
    def voltage(self) -> Complexes:
        """Complex pu for each bus; NaN where it is de-energised."""
        return self._by_bus(self._voltage)

    @cached_property
    def iterates(self) -> Complexes:
        """The voltages [iterate, bus] that belong to `mismatch_history`."""
        if self._iterates is None:
            raise AttributeError("the iterates were not kept: solve with keep_iterates=True")
        return self._by_bus(np.array(self._iterates or [self._state.voltage]))

    @cached_property
    def de_energised(self) -> Array:
        """The ids of the buses that no slack supplies."""
        return self._network.labels.bus.tables[0].ids[np.isnan(self.voltage)]

    @cached_property
    def losses_mw(self) -> float:
        """The active power that all branches take."""
        return float(self._flows.real.sum()) * self._network.base_mva

    @cached_property
    def _flows(self) -> Complexes:
        return self._state.flows()

    @cached_property
    def bus(self) -> Any:
        """vm_pu, va_degree, and generation less load as p_injected_mw and q_injected_mvar.

        Of buses that closed switches fuse, the first has the power of all.
        """
        rows, state = self._network.labels.bus, self._state
        first = np.zeros(len(rows.position), bool)
        first[np.unique(rows.position, return_index=True)[1]] = True
        power = rows.gather(state.power) * first * self._network.base_mva
        columns = {
            "vm_pu": np.abs(self.voltage),
            "va_degree": self._by_bus(np.degrees(state.angle())),
        }
        return frame(rows, columns | {"p_injected_mw": power.real, "q_injected_mvar": power.imag})

    @cached_property
    def gen(self) -> Any:
        """bus, p_mw, q_mvar, and q_limit: +1 or -1 where Q limits hold the unit, else 0."""
        network, state, rows = self._network, self._state, self._network.labels.gen
        power = rows.gather(generator_outputs(state, -state.mismatch)) * network.base_mva
        bus = rows.gather(self._bus_ids(network.terminals.gen), -1)
        q_limit = rows.gather(state.at_limit[network.gens.bus] * network.live_gens)
        return frame(
            rows, {"bus": bus, "p_mw": power.real, "q_mvar": power.imag, "q_limit": q_limit}
        )

    @cached_property
    def branch(self) -> Any:
        """The buses, the power into each end, loss_mw, and loading_percent (NaN if unrated)."""
        branches, rows = self._network.branches, self._network.labels.branch
        ends = self._network.terminals.branch
        is_joined = self._network.all_buses.position[ends] == (branches.from_bus, branches.to_bus)
        ends = np.where(is_joined, ends, -1)
        s_from, s_to = self._flows * self._network.base_mva
        columns = {
            "from_bus": self._bus_ids(ends[0]),
            "to_bus": self._bus_ids(ends[1]),
            **flow_columns(s_from, s_to),
            "loading_percent": loading_percent(branches, self._flows, self._state.voltage),
        }
        if self._state.temperature is not None:
            columns["temperature_degree_celsius"] = self._state.temperature
        return frame(rows, {name: rows.gather(values) for name, values in columns.items()})

    @cached_property
    def bus_dc(self) -> Any:
        """vm_pu, negative on a negative pole, and p_injected_mw. The DC lines are in `branch`."""
        network, state = self._network, self._state
        rows = dc_bus_rows(network)
        vm = np.where(network.island >= 0, state.voltage.real, np.nan)[rows.position]
        power = state.power.real[rows.position] * network.base_mva
        return frame(rows, {"vm_pu": vm, "p_injected_mw": power})

    @cached_property
    def vsc(self) -> Any:
        """The converters' buses, the p_mw, q_mvar and p_dc_mw that they take, and loss_mw."""
        table, converted = self._network.converters, self._state.converted
        ends = np.empty((2, 0), np.int64) if table is None else table.terminal
        columns = dict(zip(("bus", "bus_dc"), self._bus_ids(ends), strict=True))
        taken = (
            0.0 - (np.empty((3, 0)) if converted is None else converted) * self._network.base_mva
        )
        columns |= dict(zip(CONVERTER_POWERS, taken, strict=True))
        return frame(converter_rows(self._network), columns | {"loss_mw": taken[0] + taken[2]})

    @cached_property
    def controls(self) -> Any:
        """A row for each control, in the order given, then for the grid's own devices.

        The final `setting` in its `unit`, the `target`, the `value` reached, and `at_limit`.
        Some controls add columns of their own.
        """
        import pandas as pd

        settings = self._settings()
        common = ["control", "setting", "unit", "target", "value", "at_limit"]
        rows = [dict(zip(common, s, strict=False)) | (s.details or {}) for s in settings]
        return pd.DataFrame(rows, columns=None if rows else common)

    @cached_property
    def node(self) -> Any:
        raise _not_in_phases("node")

    @cached_property
    def conductor(self) -> Any:
        raise _not_in_phases("conductor")

    @cached_property
    def violations(self) -> Any:
        raise _not_in_phases("violations")

    def _settings(self) -> list[Setting]:
        return settings_of(*self._controls)

    def _bus_ids(self, rows: Ints) -> Array:
        ids = np.concatenate([table.ids for table in self._network.all_buses.tables])
        return np.where(rows >= 0, ids[rows], -1)


def _not_in_phases(name: str) -> AttributeError:
    return AttributeError(f"{name} is for a solve in three phases; a net takes three_phase=True")
