"""Solving one grid again and again, with new values and a new start, without a Python step."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.border.protocol import NO_BANDS, Bands
from ciflow.border.q_limit_rules import begin
from ciflow.border.q_limit_state import QLimitState, limit_state_of
from ciflow.compiled.arrays import Bytes, Complexes, Floats, Sides, copy_into
from ciflow.compiled.jit import inlined, kernel
from ciflow.compiled.ref import ref
from ciflow.controls.moving_limits import has_moving_limits
from ciflow.controls.q_limits import limits_among, under_q_limits
from ciflow.formulations.state import State
from ciflow.solving.one_call import CallArguments, solve_in_one_call
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.solving.starts import hold_set_points
from ciflow.statuses import NO_SOLUTION, SOLVED, SUSPECT
from ciflow.studies.rows.applying import Applier, schedule_rows
from ciflow.studies.rows.description import V_SET, Inputs, P, Q
from ciflow.studies.rows.input_map import (
    CURRENT_P,
    CURRENT_Q,
    IMPEDANCE_P,
    IMPEDANCE_Q,
    InputMap,
    map_inputs,
    moves_on_curves,
)


class QLimitArrays(NamedTuple):
    """The arrays of a state that Q limits change."""

    kind: Bytes
    at_limit: Sides
    scheduled: Complexes
    gen_power: Complexes


class InitialState(NamedTuple):
    """What each run begins with, and one lane to schedule its row in."""

    mapping: InputMap
    kind: Annotated[Bytes, "node"]
    va: Annotated[Floats, "node"]
    live: Annotated[Floats, "gen"]
    buses: Annotated[Floats, "quantity node 1"]
    gen_power: Annotated[Complexes, "1 gen"]  # The state's own.


def can_repeat(search: StartSearch, options: Options, inputs: Inputs) -> bool:
    """Whether a Repeater gives what the search would, with all controls but Q limits fixed."""
    if search.algorithm.formulation is None or search.network.devices:
        return False
    if limits_among(options.controls) is None:
        return True
    return not (has_moving_limits(search.network.gens) or moves_on_curves(search.network, inputs))


class Repeater:
    """One attempt with full steps, run again and again. Each run overwrites `state` and `log`.

    Controls with unknowns stay fixed, as long as the voltages are within their dead `bands`.
    """

    def __init__(
        self,
        search: StartSearch,
        options: Options,
        inputs: Inputs | InputMap,
        bands: Bands = NO_BANDS,
    ) -> None:
        start = "given", np.ones(len(search.network.island), np.complex128)
        self.attempt = attempt = search.attempt(options, start)
        self.state = state = attempt.state
        state.v_set, state.zip_load = state.v_set.copy(), state.zip_load.copy()
        state.admittance = state.admittance.copy()
        self.limit_state = None
        if attempt.q_limits:
            self.limit_state = attempt.q_limits.limit_state = limit_state_of(
                state, attempt.q_limits.limit_state.rules
            )
        self.call, network = attempt.prepare_call(bands), state.network
        self.log = self.call.log
        mapping = (
            map_inputs(network, inputs, state.q_limited) if isinstance(inputs, Inputs) else inputs
        )
        initial = InitialState(
            mapping=mapping,
            kind=network.equations.kind.copy(),
            va=network.buses.va,
            live=network.live_gens.astype(float),
            buses=np.empty((*mapping.base.shape, 1)),
            gen_power=state.gen_power[None],
        )
        self.initial = ref(initial)

    def run(self, start: Complexes, values: Floats, has_set_points: bool = False) -> int:
        """SOLVED only at an operating point. If the start `has_set_points`, they are not put in."""
        if not begin_row(self.initial, self.call, self.limit_state, start, values, has_set_points):
            return NO_SOLUTION
        outcome = solve_in_one_call(self.call, self.limit_state)
        if outcome != SUSPECT:
            return outcome
        self.attempt.take_factors(self.call)
        self.attempt.converged = True
        return SOLVED if self.attempt.is_operating_point() else NO_SOLUTION

    def limited(self) -> QLimitArrays:
        return QLimitArrays(
            kind=self.state.kind.copy(),
            at_limit=self.state.at_limit.copy(),
            scheduled=self.state.scheduled.copy(),
            gen_power=self.state.gen_power.copy(),
        )


def solved_state(
    applier: Applier, values: Floats, voltage: Complexes, limited: QLimitArrays | None
) -> State:
    """The whole state of a solution, from the little that was kept of it."""
    network = applier.network_at(values)
    state = State(under_q_limits(network) if limited else network, voltage)
    if limited:
        state.kind, state.at_limit, state.q_limited = limited.kind, limited.at_limit, True
        state.scheduled, state.gen_power = limited.scheduled, limited.gen_power
    state.evaluate()
    return state


@kernel
def begin_row(
    initial: InitialState,
    call: CallArguments,
    limit_state: QLimitState | None,
    start: Complexes,
    values: Floats,
    has_set_points: bool,
) -> bool:
    """False if a value or the start is unusable."""
    mapping, live, buses = initial.mapping, initial.live, initial.buses
    if len(values) != len(mapping.is_set_point) or len(start) != len(call.voltage):
        raise TypeError("the values or the start are not of this grid's size")
    is_usable = True
    for k in range(len(values)):
        is_usable &= (abs(values[k]) < np.inf) & ((values[k] > 0) | ~mapping.is_set_point[k])
    schedule_rows(mapping, values[None, :], (np.int64(0),), live, buses, initial.gen_power)
    _take_schedule(buses, call)
    copy_into(call.kind, initial.kind)
    copy_into(call.voltage, start)
    if limit_state is not None:
        begin(limit_state)
    if not is_usable:
        return False
    return has_set_points or hold_set_points(call.kind, call.v_set, initial.va, call.voltage)


@inlined
def _take_schedule(buses: Floats, call: CallArguments) -> None:
    for i in range(len(call.v_set)):
        call.scheduled[i] = complex(buses[P, i, 0], buses[Q, i, 0])
        call.v_set[i] = buses[V_SET, i, 0]
    for i in range(len(call.zip_load)):
        call.zip_load[i, 0] = complex(buses[CURRENT_P, i, 0], buses[CURRENT_Q, i, 0])
        call.zip_load[i, 1] = complex(buses[IMPEDANCE_P, i, 0], buses[IMPEDANCE_Q, i, 0])
