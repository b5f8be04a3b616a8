"""Solving one grid again and again, with new values and a new start, without a Python step."""

from typing import NamedTuple

import numpy as np

from ciflow.border.limit_rules import Watch, begin, watch_over
from ciflow.border.protocol import NO_BANDS, Bands
from ciflow.compiled.arrays import Array, Complexes, Floats, copy_into
from ciflow.compiled.jit import kernel
from ciflow.compiled.ref import ref
from ciflow.controls.q_limits import limits_among, under_q_limits
from ciflow.formulations.state import State
from ciflow.grid.network import Network
from ciflow.solving.one_call import (
    FAILED,
    SOLVED,
    SUSPECT,
    Call,
    solve_in_one_call,
)
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.solving.starts import hold_set_points
from ciflow.studies.inputs import CURRENT_P, V_SET, Entries, Inputs

# What Q limits changed: the kinds, the limits, the schedule, and the units' power after and before.
Limited = tuple[Array, Array, Complexes, Complexes, Complexes]


class _Base(NamedTuple):
    kind: Array
    scheduled: Complexes
    zip_load: Complexes
    gen_power: Complexes
    va: Floats
    entries: Entries


def can_repeat(search: StartSearch, options: Options, inputs: Inputs) -> bool:
    """Whether a Repeater gives what the search would, with all controls but Q limits at rest."""
    if search.algorithm.formulation is None or search.network.devices:
        return False
    return not (limits_among(options.controls) and inputs.moves_on_curves(search.network))


class Repeater:
    """One attempt with full steps, run again and again. Each run overwrites `state` and `log`.

    Controls with unknowns rest, as long as the voltages stay within `bands`.
    """

    def __init__(
        self, search: StartSearch, options: Options, inputs: Inputs, bands: Bands = NO_BANDS
    ) -> None:
        network, entries = inputs.linearised(search.network, bool(limits_among(options.controls)))
        search = StartSearch(network, search.algorithm.name, search.workspace)
        start = "given", np.ones(len(network.island), np.complex128)
        self.attempt = attempt = search.attempt(options, start)
        self.state = state = attempt.state
        state.v_set, state.zip_load = state.v_set.copy(), state.zip_load.copy()
        self._watch = None
        if attempt.q_limits:
            self._watch = attempt.q_limits.watch = watch_over(state, attempt.q_limits.watch.rules)
        self._call, self._gen_power = attempt.prepare_call(bands), state.gen_power.copy()
        self.log, equations = self._call.log, state.network.equations
        schedule = equations.kind, equations.scheduled, equations.zip_load, self._gen_power
        self._base = ref(_Base(*schedule, network.buses.va, entries))

    def run(self, start: Complexes, values: Floats, is_ready: bool = False) -> int:
        """SOLVED only at an operating point. A start that `is_ready` has the set-points."""
        if not _restart(self._base, self._call, self._watch, start, values, is_ready):
            return FAILED
        outcome = solve_in_one_call(self._call, self._watch)
        if outcome != SUSPECT:
            return outcome
        self.attempt.take_factors(self._call)
        self.attempt.converged = True
        return SOLVED if self.attempt.is_operating_point() else FAILED

    def limited(self) -> Limited:
        s = self.state
        changed = s.kind.copy(), s.at_limit.copy(), s.scheduled.copy(), s.gen_power.copy()
        return *changed, self._gen_power


def solved_state(
    network: Network, inputs: Inputs, values: Floats, voltage: Complexes, limited: Limited | None
) -> State:
    """The whole state of a solution, from the little that was kept of it."""
    network = inputs.network_at(network, values) if len(values) else network
    state = State(under_q_limits(network) if limited else network, voltage)
    if limited:
        state.kind, state.at_limit, state.scheduled, after, before = limited
        state.gen_power = state.gen_power.real + (after - before.real)
        state.q_limited = True
    state.evaluate()
    return state


@kernel
def _restart(
    base: _Base, call: Call, watch: Watch | None, start: Complexes, values: Floats, is_ready: bool
) -> bool:
    """False if a value or the start is unusable."""
    copy_into(call.kind, base.kind)
    copy_into(call.scheduled, base.scheduled)
    copy_into(call.voltage, start)
    for i in range(len(base.zip_load)):
        call.zip_load[i, 0], call.zip_load[i, 1] = base.zip_load[i, 0], base.zip_load[i, 1]
    if watch is not None:
        copy_into(watch.power, base.gen_power)
        begin(watch)
    e, is_usable = base.entries, True
    for k in range(len(e.bus)):
        value, bus, quantity = values[e.column[k]], e.bus[k], e.quantity[k]
        is_usable &= abs(value) < np.inf and (value > 0 or quantity != V_SET)
        value = e.weight[k] * min(max(value, e.low[k]), e.high[k])
        if quantity < V_SET:
            call.scheduled[bus] += complex(0.0, value) if quantity else complex(value, 0.0)
        elif quantity == V_SET:
            call.v_set[bus] = value
        else:
            part, is_q = divmod(quantity - CURRENT_P, 2)
            call.zip_load[bus, part] += complex(0.0, value) if is_q else complex(value, 0.0)
    return is_usable and (is_ready or hold_set_points(call.kind, call.v_set, base.va, call.voltage))
