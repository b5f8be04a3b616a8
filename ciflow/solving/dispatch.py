"""What each generator gives at a solution."""

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints, sum_at
from ciflow.compiled.jit import kernel
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ, SLACK, Generators
from ciflow.grid.shares import reactive_shares


def generator_outputs(state: State, extra: Complexes) -> Complexes:
    """The units' schedules plus each bus's `extra` power: P at slacks, Q where |V| is held."""
    network, gens = state.network, state.network.gens
    units = gens.bus, network.live_gens, gens.slack_share, gens.q_min, gens.q_max
    output = _outputs(*units, state.kind, state.gen_power, extra)
    if state.linear_flows is not None:
        return output.real.astype(np.complex128)
    if state.q_limited and not network.matpower_rules:
        regulating = np.flatnonzero(network.live_gens & (state.kind[gens.bus] != PQ))
        _pass_excess_to_slacks(gens, regulating, output.imag, len(extra))
    return output


@kernel
def _outputs(
    bus: Ints,
    live: Bools,
    share: Floats,
    q_min: Floats,
    q_max: Floats,
    kind: Array,
    scheduled: Complexes,
    extra: Complexes,
) -> Complexes:
    """At a bus that has taken the slack's role over, its first unit gives all the extra P."""
    shares, total, q = np.zeros(len(kind)), np.zeros(len(kind)), np.empty(len(bus))
    regulating, output = np.empty(len(bus), np.bool_), np.empty_like(scheduled)
    for k in range(len(bus)):
        regulating[k], q[k] = live[k] and kind[bus[k]] != PQ, scheduled[k].imag
        if regulating[k]:
            shares[bus[k]] += share[k]
            total[bus[k]] += q[k]
    for i in range(len(kind)):
        total[i] += extra[i].imag
    reactive_shares(bus, q_min, q_max, regulating, total, q)
    for k in range(len(bus)):
        i, p = bus[k], scheduled[k].real
        if live[k] and kind[i] == SLACK:
            p += extra[i].real * (share[k] / shares[i] if shares[i] else 1.0)
            shares[i] = shares[i] if shares[i] else 1.0
        output[k] = complex(p, q[k])
    return output


def _pass_excess_to_slacks(gens: Generators, units: Ints, q: Floats, size: int) -> None:
    """A slack has no limits, so it takes what the other units at its bus cannot give."""
    is_slack = gens.slack_share[units] > 0
    slacks, others = units[is_slack], units[~is_slack]
    count = np.bincount(gens.bus[slacks], minlength=size)
    others = others[count[gens.bus[others]] > 0]
    within = np.clip(q[others], gens.q_min[others], gens.q_max[others])
    excess = sum_at(gens.bus[others], q[others] - within, size)
    q[others] = within
    q[slacks] += (excess / np.maximum(count, 1))[gens.bus[slacks]]
