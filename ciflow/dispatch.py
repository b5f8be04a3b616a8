"""What each generator gives at a solution."""

import numpy as np

from ciflow.arrays import Complexes, Floats, Ints, sum_at
from ciflow.elements import PQ, SLACK, Generators
from ciflow.state import State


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


def reactive_shares(gens: Generators, units: Ints, total: Floats) -> Floats:
    """Divide each bus's `total` so that its units stand at the same point of their ranges.

    As in MATPOWER, an infinite limit counts as the sum of the bus's output and finite limits,
    and units without a range take equal parts of what is beyond it.
    """
    buses, size = gens.bus[units], len(total)
    count, output = np.bincount(buses, minlength=size)[buses], total[buses]
    shared = np.flatnonzero(count > 1)
    if len(shared):
        buses, units, count = buses[shared], units[shared], count[shared]
        limits = np.array((gens.q_min[units], gens.q_max[units]))
        finite = np.isfinite(limits)
        sizes = np.abs(limits, where=finite, out=np.zeros_like(limits)).sum(axis=0)
        proxy = sum_at(buses, sizes, size)[buses] + np.abs(total[buses])
        low, high = np.where(finite, limits, np.copysign(proxy, limits))
        span = sum_at(buses, high - low, size)[buses]
        part = np.divide(high - low, span, out=1.0 / count, where=np.abs(span) > 1e-14)
        # From the middle of the ranges: huge symmetric limits then cancel exactly.
        middle = (low + high) / 2
        output[shared] = middle + part * (total - sum_at(buses, middle, size))[buses]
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
