"""The lanes know neither slack ranges nor moving Q limits. Which of their rows hold even so?"""

import numpy as np

from ciflow.compiled.arrays import Bools, Complexes, Floats
from ciflow.controls.moving_limits import moving_units, q_limits_at
from ciflow.controls.q_limits import QLimits
from ciflow.controls.remote_voltage import Regulation
from ciflow.controls.slack_ranges import reach, takes_part
from ciflow.grid.capability import within
from ciflow.grid.elements import PQ
from ciflow.grid.network import Network
from ciflow.solving.dispatch import Dispatch, generator_outputs
from ciflow.studies.batches.chord_state import ChunkArrays
from ciflow.studies.rows.description import SCALING, P
from ciflow.studies.rows.input_map import InputMap

_SAME_PU, _BALANCED_PU = 1e-10, 1e-7


def live_units(network: Network, arrays: ChunkArrays) -> Bools:
    """[row, unit], in the solved rows."""
    gens, out = network.gens, arrays.outages
    live: Bools = ~np.isnan(arrays.voltage.take(gens.bus, axis=1).real) & gens.in_service
    live[np.arange(len(live)).repeat(np.diff(out.gen_ptr)), out.gens] = False
    return live & arrays.solved[:, None]


def scheduled_p(mapping: InputMap, values: Floats) -> Floats:
    """[row, unit]; one row if all agree."""
    own = np.arange(mapping.demands, len(mapping.bus))
    own, p = own[np.argsort(mapping.number[own])], np.ones((1, len(own)))
    for quantity in (P, SCALING):
        factor = mapping.stated[None, own, quantity]
        if (is_given := mapping.column[own, quantity] >= 0).any():
            cells, factor = (own[is_given], quantity), factor.repeat(len(values), axis=0)
            given = within(
                values[:, mapping.column[cells]], mapping.low[cells], mapping.high[cells]
            )
            factor[:, is_given] = given * mapping.scale[cells]
        p = p * factor
    return p


def with_units_at_ends(network: Network, end_p: Floats) -> Network:
    """The units with an `end_p` give that, and take no part in a distributed slack."""
    gens, is_fixed = network.gens, ~np.isnan(end_p)
    if not is_fixed.any():
        return network
    assert gens.slack_range is not None
    columns = {
        "power": np.where(is_fixed, end_p + 1j * gens.power.imag, gens.power),
        "slack_range": np.where(is_fixed, np.nan, gens.slack_range),
    }
    if gens.unscaled_p is not None:
        unscaled = gens.unscaled_p.copy()
        columns["unscaled_p"] = np.divide(end_p, gens.scaling, out=unscaled, where=is_fixed)
    return network.changed(gens=columns)


def keeps_slack_ranges(
    network: Network,
    weight: Floats,
    scheduled: Floats,
    is_fixed: Bools,
    dispatch: Dispatch,
    live: Bools,
) -> Bools:
    """Whether the same units take part as in `network`, and just the fixed ones reach an end."""
    in_lanes, p = takes_part(network, network.gens.power.real), dispatch.power.real
    (low, high), shares = reach(network, scheduled), live & (weight != 0)
    is_free = shares & in_lanes & ~is_fixed
    is_wrong = shares & (takes_part(network, scheduled) != in_lanes)
    is_wrong |= is_free & ((p < low) | (p > high))
    island = network.island[network.gens.bus]
    for number in np.unique(island[is_fixed]):
        own = island == number
        # An outage may have split it, so the fixed units must be at their ends for every part.
        level = np.where(is_free & own, (p - scheduled) / weight, np.nan)
        for extreme in (np.fmin, np.fmax):
            wanted = scheduled + weight * extreme.reduce(level, axis=1, keepdims=True)
            is_wrong |= live & own & is_fixed & ~(np.abs(np.clip(wanted, low, high) - p) < _SAME_PU)
        # A part that has only fixed units was left with an ordinary slack.
        is_wrong |= live & own & (np.abs(dispatch.extra.real) > _BALANCED_PU)
    return np.asarray(~is_wrong.any(axis=1))


def keeps_moving_limits(
    network: Network,
    control: QLimits,
    plants: Regulation,
    voltage: Complexes,
    dispatch: Dispatch,
    live: Bools,
) -> Bools:
    """Whether no unit is at or beyond a limit that is not the one which the lanes used."""
    gens = network.gens
    used = np.array((gens.q_min, gens.q_max))
    used[:, plants.gens] = plants.limits.T
    regulates = dispatch.kind != PQ
    regulates[:, plants.gens] = True
    regulates = (regulates | (dispatch.at_limit != 0)) & live & moving_units(gens)
    output = generator_outputs(network, dispatch, live, limited=True, voltage=voltage)
    low, high = limits = q_limits_at(gens, output.real, voltage)
    differs = ~np.isclose(limits, used[:, None], rtol=0, atol=_SAME_PU) & regulates
    at_lower = (dispatch.at_limit < 0) | (output.imag <= low)
    at_upper = (dispatch.at_limit > 0) | (output.imag >= high)
    is_wrong = (at_lower & differs[0]) | (at_upper & differs[1])
    # Without a range, a unit is at both limits and marked as at neither.
    is_wrong |= differs.any(axis=0) & (used[0] >= used[1])
    if control.release:
        return np.asarray(~is_wrong.any(axis=1))
    # An earlier round may have passed a true limit, where the unit would have stayed.
    had_rounds = np.delete(dispatch.at_limit, plants.gens, axis=1).any(axis=1)
    may_differ = differs.any(axis=(0, 2)) | (regulates & (gens.slack_share > 0)).any(axis=1)
    return np.asarray(~is_wrong.any(axis=1) & ~(had_rounds & may_differ))
