"""What each generator gives at a solution."""

import numpy as np

from ciflow.compiled.arrays import Complexes, Floats, Ints, sum_at
from ciflow.formulations.state import State
from ciflow.grid.elements import PQ, SLACK, Generators
from ciflow.grid.shares import reactive_shares


def generator_outputs(state: State, extra: Complexes) -> Complexes:
    """The units' schedules plus each bus's `extra` power: P at slacks, Q where |V| is held."""
    network, gens, size = state.network, state.network.gens, len(state.voltage)
    output = state.gen_power.copy()
    kind = state.kind[gens.bus]
    units = np.flatnonzero(network.live_gens & (kind == SLACK))
    share = _slack_shares(gens, units, size)
    output.real[units] += share * extra.real[gens.bus[units]]
    if state.linear_flows is not None:
        return output.real.astype(np.complex128)
    regulating = np.flatnonzero(network.live_gens & (kind != PQ))
    total = sum_at(gens.bus[regulating], output.imag[regulating], size) + extra.imag
    output.imag[regulating] = reactive_shares(gens, regulating, total)
    if state.q_limited and not network.matpower_rules:
        _pass_excess_to_slacks(gens, regulating, output.imag, size)
    return output


def _slack_shares(gens: Generators, units: Ints, size: int) -> Floats:
    """The source's shares; at a bus that has taken the slack's role over, all to its first unit."""
    buses, share = gens.bus[units], gens.slack_share[units]
    total = sum_at(buses, share, size)[buses]
    if (total == 0).any():
        first = np.unique(buses, return_index=True)[1]
        share[first[total[first] == 0]] = 1.0
    shares: Floats = share / np.where(total == 0, 1.0, total)
    return shares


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
